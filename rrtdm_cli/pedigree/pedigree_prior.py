"""The pedigree's prior of the genetic effects. The rounds use its product with A⁻¹, and never store that matrix."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from rrtdm_cli.kernels import threads, vectors
from rrtdm_cli.kernels.jit import Sizes, hot_kernel, prefetch, scratch, settle, shaped, sized
from rrtdm_cli.kernels.lanes import fetch_stretch
from rrtdm_cli.pedigree.families import Families
from rrtdm_cli.pedigree.inheritance import add_parent_averages, inherit

_AHEAD = 16  # nodes


class PedigreePrior:
    """A `GeneticPrior` with K = A, and A⁻¹ = T′DT: T takes each node's parent average from it, and D is `precision`.

    A `group_variance` of infinity makes the groups fixed.
    """

    marker_rows = 0

    def __init__(self, families: Families, group_variance: float = 1.0, large: bool = False) -> None:
        self.families, self.group_variance, self.large = families, group_variance, large
        self.fixed_groups = families.groups if np.isinf(group_variance) else 0
        self.precision = 1 / families.halo.local(families.whole.mendelian_variance)  # the d of the papers
        self.precision[families.halo.ghosts] = 0
        self.precision[: families.groups] = 1 / group_variance
        self._copies: dict[int, np.ndarray] = {}

    @property
    def pedigree(self) -> "PedigreePrior":
        return self

    def copies(self, size: int) -> np.ndarray:
        """Room for what the parts of a pass add to the core. It is all 0 between passes."""
        if size not in self._copies:
            self._copies[size] = np.zeros((len(self.families.copies), size))
        return self._copies[size]

    def multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        families, copies, product = self.families, self.copies(x.shape[1]), _product(x.shape[1:], self.large)
        arrays = (families.parents, families.outlets, self.precision, x, out)
        core = np.zeros((families.core, x.shape[1]))  # sums over many progeny need double precision
        stretches = [(0, families.core, core), *((*part, copies) for part in families.parts)]
        energy = sum(threads.each(lambda one: product(one[0], one[1], *arrays, one[2]), stretches))
        families.copies.collect(copies, core)
        vectors.add_multiple(out[: len(core)].reshape(-1), 1.0, core.reshape(-1))
        return float(energy)

    def cross_products(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return (self._sampling @ one * self.precision[:, None]).T @ (self._sampling @ other)

    def projected(self, sum_of_node: np.ndarray, sums: int) -> np.ndarray:
        def of_span(span: tuple[int, int]) -> np.ndarray:
            out = np.zeros((sums, sums))
            _add_relationships(*span, self.families.parents, self.precision, sum_of_node, out)
            return out

        return sum(threads.stream(of_span, threads.spans(len(self.families))), np.zeros((sums, sums)))

    def diagonal(self) -> np.ndarray:
        sire, dam = self.families.parents.T
        quarters = self.precision / 4 * (1 + (sire == dam))  # one group may stand for both parents
        return self.precision + sum(np.bincount(side + 1, quarters, len(sire) + 1)[1:] for side in (sire, dam))

    def matrix(self) -> sparse.csr_array:
        return (self._sampling.T * self.precision @ self._sampling).tocsr()

    def pattern(self) -> sparse.csr_array:
        return (abs(self._sampling).T @ abs(self._sampling)).astype(bool).tocsr()

    def group_shares(self) -> np.ndarray:
        shares = np.eye(len(self.families), self.fixed_groups)
        inherit(self.families.parents, shares)
        return shares

    def draw(self, values: np.ndarray, group_variance: float | None = None) -> None:
        families, of_groups = self.families, group_variance or (0 if self.fixed_groups else self.group_variance)
        deviation = np.sqrt(families.halo.local(families.whole.mendelian_variance))
        deviation[: families.groups] = np.sqrt(of_groups)
        values *= deviation[:, None]
        add_parent_averages(families, np.ones(len(families), bool), values)

    def log_determinant(self) -> float:
        return float(np.log(self.precision[self.fixed_groups :]).sum())

    def without_groups(self) -> "PedigreePrior":
        return PedigreePrior(self.families.without_groups(), 1.0, self.large)

    @cached_property
    def _sampling(self) -> sparse.csr_array:
        """T."""
        parents = self.families.parents
        node, side = np.nonzero(parents >= 0)
        entries = (np.full(len(node), 0.5), (node.astype(np.int32), parents[node, side]))
        return sparse.eye_array(len(parents), format="csr") - sparse.csr_array(entries, (len(parents),) * 2)


@hot_kernel
def _add_relationships(
    first: int, last: int, parents: np.ndarray, precision: np.ndarray, sum_of_node: np.ndarray, out: np.ndarray
) -> None:
    for node in range(first, last):
        members = (np.int32(node), parents[node, 0], parents[node, 1])
        for i in range(3):
            for j in range(3):
                if members[i] >= 0 and members[j] >= 0:
                    share = (-0.5 if i else 1.0) * (-0.5 if j else 1.0)
                    out[sum_of_node[members[i]], sum_of_node[members[j]]] += share * precision[node]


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
            fetch_stretch(x, node + 2 * _AHEAD, 1)
            fetch_stretch(out, node + 2 * _AHEAD, 1)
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
                if outlet >= 0:
                    for j in range(size):
                        copies[outlet, j] -= 0.5 * m[j]
                elif parent >= 0:
                    for j in range(size):
                        out[parent, j] -= 0.5 * m[j]
        energy = 0.0
        for j in range(size):
            energy += squares[j]
        return energy

    return product
