"""The product with the inverse relationship matrix, which is never stored."""

from collections.abc import Callable

import numpy as np

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import Sizes, prefetch, scratch, settle, shaped, sized
from rrtdm_cli.pedigree.families import Families

_AHEAD = 16  # nodes


class InverseRelationship:
    """A⁻¹ ⊗ I for `size` coefficients a node. A `group_variance` of infinity makes the groups fixed."""

    def __init__(self, families: Families, group_variance: float, size: int, large: bool) -> None:
        self.families, self.size, self.large = families, size, large
        self.precision = 1 / families.halo.local(families.whole.mendelian_variance)  # the d of the papers
        self.precision[families.halo.ghosts] = 0
        self.precision[: families.groups] = 1 / group_variance
        self.copies = np.zeros((len(families.copies), size))  # all 0 between passes
        self._pass = _product((size,), large)

    def multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        """out = A⁻¹x, both (nodes, size). Returns x′A⁻¹x."""
        families = self.families
        arrays = (families.parents, families.outlets, self.precision, x, out)
        energy = self._pass(0, families.core, *arrays, out)
        energy += sum(threads.each(lambda part: self._pass(*part, *arrays, self.copies), families.parts))
        families.copies.collect(self.copies, out)
        return float(energy)


@sized
def _product(known: Sizes) -> Callable[..., float]:
    def product(
        sizes: Sizes,
        first: int,
        last: int,
        parents: np.ndarray,
        outlets: np.ndarray,
        precision: np.ndarray,
        x: np.ndarray,
        out: np.ndarray,
        copies: np.ndarray,
    ) -> float:
        """Oldest first: m = x − ½(sire + dam); the node gets dm, and each parent loses ½dm."""
        (size,) = settle(known, sizes)
        m, squares = scratch(size), scratch(size)
        for j in range(size):
            squares[j] = 0.0
        x, out, copies = shaped(x, (size,)), shaped(out, (size,)), shaped(copies, (size,))
        parents, outlets = shaped(parents, (2,)), shaped(outlets, (2,))
        for node in range(first, last):
            prefetch(x, parents[min(node + _AHEAD, last - 1), 0])
            prefetch(copies, outlets[min(node + _AHEAD, last - 1), 0])
            for j in range(size):
                m[j] = x[node, j]
            for side in range(2):
                parent = parents[node, side]
                if parent >= 0:
                    for j in range(size):
                        m[j] -= 0.5 * x[parent, j]
            d = precision[node]
            for j in range(size):
                squares[j] += d * m[j] * m[j]
                m[j] *= d
                out[node, j] = m[j]
            for side in range(2):
                parent, outlet = parents[node, side], outlets[node, side]
                if parent >= 0:
                    target = copies[outlet] if outlet >= 0 else out[parent]
                    for j in range(size):
                        target[j] -= 0.5 * m[j]
        energy = 0.0
        for j in range(size):
            energy += squares[j]
        return energy

    return product
