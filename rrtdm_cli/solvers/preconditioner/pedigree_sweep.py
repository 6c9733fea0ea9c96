"""The pedigree sweep: an incomplete block factorisation of the animal equations, which drops only the sire-dam fill.

With Ψ a node's data block and d its Mendelian precision, D = (Ψ + dI)⁻¹, and each parent's Ψ gains ¼(dI − d²D).
D is kept as the triangle of F, where F′F = D, in single precision: however F is rounded, D stays positive definite.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rrtdm_cli.cluster.halo import Picked
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.blocks import clear, inverse_root, multiply_transposed, pack, symmetric, triangle, unpack
from rrtdm_cli.kernels.jit import Sizes, inline, prefetch, scratch, scratch_matrix, settle, shaped, sized
from rrtdm_cli.machine.pages import discard
from rrtdm_cli.pedigree.pedigree_prior import PedigreePrior

# The dropped fill doubles what mates' progeny say of the two together. A parent's gain makes up for part of that,
# which halves the largest eigenvalues of a deep pedigree.
_COMPENSATION = 1.4
_AHEAD = 16  # nodes
_LEFT_OUT = -1.0  # in place of a precision


class _Nodes(NamedTuple):
    parents: np.ndarray
    outlets: np.ndarray
    precision: np.ndarray
    roots: np.ndarray  # each one's Ψ, which the factorisation turns into F
    cohort: np.ndarray


class Sweep:
    """Also sums the residuals by cohort and adds the cohorts' corrections, while each node is at hand."""

    def __init__(
        self, pedigree: PedigreePrior, information: np.ndarray, cohort: np.ndarray, left_out: Picked | None = None
    ) -> None:
        """`information` is float32 (nodes, triangle), and is turned into the factors.

        Nodes may be `left_out` if their ancestors are too; `hand_over` must then follow.
        """
        precision = pedigree.precision
        if left_out:
            precision = precision.copy()
            precision[left_out.owned] = _LEFT_OUT
        families, sizes = pedigree.families, ((math.isqrt(8 * information.shape[1] + 1) - 1) // 2,)
        self._families, self._copies = families, pedigree.copies(*sizes)
        self._nodes = _Nodes(families.parents, families.outlets, precision, information, cohort)
        self._cohorts = int(families.halo.ranks.max(cohort.max(initial=0))) + 1
        self._up, self._down = _up_kernel(sizes, pedigree.large), _down_kernel(sizes, pedigree.large)

        factor = _factor_kernel(sizes, pedigree.large)
        core = np.zeros((families.core, information.shape[1]))

        def of_part(part: int) -> np.ndarray:
            own = families.copies.of_part(part)
            copies = np.zeros((own.stop - own.start, information.shape[1]))
            factor(*families.parts[part], self._nodes, core, copies, int(own.start))
            return copies

        for part, copies in enumerate(threads.stream(of_part, range(len(families.parts)))):
            node = families.copy_node[families.copies.of_part(part)]
            core[node[node >= 0]] += copies[node >= 0]
        families.core_halo.hand_in(core)
        factor(0, families.owned_core, self._nodes, core, core, 0)
        discard(information[families.owned_core : families.core])  # the ghosts' blocks are with their owners

    def up(self, r: np.ndarray, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The first half of z = M⁻¹r. Returns r′z as it will be, and the sums of r by cohort."""
        families = self._families

        def sweep(first: int, last: int, ready: int, copies: np.ndarray) -> tuple[float, np.ndarray]:
            sums = np.zeros((self._cohorts, r.shape[1]))
            return self._up(first, last, ready, self._nodes, r, z, copies, sums), sums

        shares = threads.each(lambda part: sweep(*part, part[1], self._copies), families.parts)
        z[: families.core] = 0
        families.copies.collect(self._copies, z)
        families.core_halo.hand_in(z)
        shares.append(sweep(0, families.owned_core, 0, z))
        return sum(share[0] for share in shares), np.sum([share[1] for share in shares], axis=0)

    def down(self, z: np.ndarray, corrections: np.ndarray) -> float:
        """The second half, plus each cohort's correction. Returns the greatest length of a node's z."""
        parts = self._families.parts
        squares = [self._down(0, self._families.owned_core, self._nodes, z, corrections)]
        self._families.core_halo.fetch(z)
        squares += threads.each(lambda part: self._down(*part, self._nodes, z, corrections), parts)
        return float(np.sqrt(max(squares)))

    def solve(self, r: np.ndarray, z: np.ndarray) -> float:
        """Both halves, with no corrections. Returns r′z."""
        energy, sums = self.up(r, z)
        self.down(z, np.zeros_like(sums))
        return energy

    def hand_over(self, left_out: Picked) -> np.ndarray:
        """The Ψ of the nodes that were left out. From now on `up` leaves them with t, and `down` as it finds them."""
        information, (rows, columns) = left_out.take(self._nodes.roots), np.tril_indices(self._copies.shape[1])
        self._nodes.roots[left_out.owned], self._nodes.precision[left_out.owned] = rows == columns, 0
        return information

    def passed_on(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of dI − d²D, the information on a node's expectation: each one's trace, and their sum over those traces."""
        size = self._copies.shape[1]
        traces, total = np.empty(len(nodes)), np.zeros((size, size))
        for piece in threads.spans(len(nodes), 1 << 12):
            chosen = nodes[slice(*piece)]
            d, roots = self._nodes.precision[chosen, None, None], np.tril(symmetric(self._nodes.roots[chosen]))
            information = d * np.eye(size) - d * d * (roots.mT @ roots)
            traces[slice(*piece)] = np.maximum(np.einsum("ijj->i", information), 0)
            total += information.sum(axis=0)
        return traces, total / max(traces.sum(), 1e-300)


@inline
def _times_root(root: np.ndarray, size: int, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(size):
        total = 0.0
        for j in range(i + 1):
            total += root[triangle(i) + j] * x[j]
        out[i] = total


@inline
def _times_root_transposed(root: np.ndarray, size: int, x: np.ndarray, out: np.ndarray) -> None:
    clear(out, size)
    for i in range(size):
        for j in range(i + 1):
            out[j] += root[triangle(i) + j] * x[i]


@sized
def _factor_kernel(known: Sizes) -> Callable[..., None]:
    def factor(
        sizes: Sizes, first: int, last: int, nodes: _Nodes, core: np.ndarray, copies: np.ndarray, first_copy: int
    ) -> None:
        parents, outlets, precision, blocks, _ = nodes
        (size,) = settle(known, sizes)
        matrix, root, gain = scratch_matrix(size, size), scratch_matrix(size, size), scratch(triangle(size))
        for node in range(last - 1, first - 1, -1):
            d, largest = precision[node], 0.0
            for j in range(triangle(size)):
                gain[j] = blocks[node, j] + (core[node, j] if node < len(core) else 0.0)
                largest = max(largest, gain[j])
            if d == _LEFT_OUT:
                for j in range(triangle(size)):
                    blocks[node, j] = gain[j]
                continue
            unpack(gain, size, matrix)
            # Ψ may be singular and is rounded to single precision, so a fixed group, whose d is 0, needs a ridge.
            ridge = max(d, 1e-6 * largest, 1e-6)
            for j in range(size):
                matrix[j, j] += ridge
            inverse_root(matrix, size, ridge, root)
            pack(root, size, blocks[node])
            multiply_transposed(root, root, size, size, size, matrix)
            for i in range(size):
                for j in range(i + 1):
                    gain[triangle(i) + j] = _COMPENSATION * 0.25 * d * ((i == j) - d * matrix[i, j])
            for side in range(2):
                parent, outlet = parents[node, side], outlets[node, side]
                if outlet >= 0:
                    for j in range(triangle(size)):
                        copies[outlet - first_copy, j] += gain[j]
                elif parent >= 0:
                    for j in range(triangle(size)):
                        blocks[parent, j] += gain[j]

    return factor


@sized
def _up_kernel(known: Sizes) -> Callable[..., float]:
    def up(
        sizes: Sizes,
        first: int,
        last: int,
        ready: int,
        nodes: _Nodes,
        r: np.ndarray,
        z: np.ndarray,
        copies: np.ndarray,
        sums: np.ndarray,
    ) -> float:
        """Youngest first: t is r plus the progeny's ½dDt, and z is left with Ft. Returns Σ t′Dt.

        z gathers the progeny's shares. Below `ready` it is cleared just before it is needed, which saves a pass.
        """
        parents, outlets, precision, roots, cohort = nodes
        (size,) = settle(known, sizes)
        t, half, whole = scratch(size), scratch(size), scratch(size)
        r, z, copies, sums = shaped(r, (size,)), shaped(z, (size,)), shaped(copies, (size,)), shaped(sums, (size,))
        parents, outlets, roots = shaped(parents, (2,)), shaped(outlets, (2,)), shaped(roots, (triangle(size),))
        energy = 0.0
        for node in range(last - 1, first - 1, -1):
            prefetch(roots, node - _AHEAD)
            prefetch(roots[:, 32:], node - _AHEAD)
            prefetch(r, node - _AHEAD)
            prefetch(z, ready - _AHEAD)
            prefetch(copies, outlets[max(node - _AHEAD, first), 0])
            needed = parents[node, 1] if outlets[node, 1] < 0 <= parents[node, 1] else node
            while ready > needed:
                ready -= 1
                clear(z[ready], size)
            own, residual, total = z[node], r[node], sums[cohort[node]]
            for j in range(size):
                t[j] = residual[j]
            for j in range(size):
                total[j] += t[j]
            for j in range(size):
                t[j] += own[j]
            _times_root(roots[node], size, t, half)
            _times_root_transposed(roots[node], size, half, whole)
            for j in range(size):
                own[j] = half[j]
                energy += half[j] * half[j]
                whole[j] *= 0.5 * precision[node]
            for side in range(2):
                parent, outlet = parents[node, side], outlets[node, side]
                if parent >= 0:
                    target = copies[outlet] if outlet >= 0 else z[parent]
                    for j in range(size):
                        target[j] += whole[j]
        return energy

    return up


@sized
def _down_kernel(known: Sizes) -> Callable[..., float]:
    def down(sizes: Sizes, first: int, last: int, nodes: _Nodes, z: np.ndarray, corrections: np.ndarray) -> float:
        """Oldest first: z = D(t + ½d(sire + dam)), with the parents' values as they were before their corrections."""
        parents, _, precision, roots, cohort = nodes
        (size,) = settle(known, sizes)
        both, half, whole = scratch(size), scratch(size), scratch(size)
        z, corrections = shaped(z, (size,)), shaped(corrections, (size,))
        parents, roots = shaped(parents, (2,)), shaped(roots, (triangle(size),))
        greatest = 0.0
        for node in range(first, last):
            prefetch(z, parents[min(node + _AHEAD, last - 1), 0])
            clear(both, size)
            for side in range(2):
                parent = parents[node, side]
                if parent >= 0:
                    value, correction = z[parent], corrections[cohort[parent]]
                    for j in range(size):
                        both[j] += value[j] - correction[j]
            _times_root(roots[node], size, both, half)
            own, correction = z[node], corrections[cohort[node]]
            for j in range(size):
                half[j] = own[j] + 0.5 * precision[node] * half[j]
            _times_root_transposed(roots[node], size, half, whole)
            square = 0.0
            for j in range(size):
                whole[j] += correction[j]
                square += whole[j] * whole[j]
            for j in range(size):
                own[j] = whole[j]
            greatest = max(greatest, square)
        return greatest

    return down
