"""The pedigree sweep: an incomplete block factorisation of the animal equations, which drops only the sire-dam fill.

With Ψ a node's data block and d its Mendelian precision, D = (Ψ + dI)⁻¹, and each parent's Ψ gains ¼(dI − d²D).
D is kept as the triangle of F, where F′F = D: however F is rounded, D stays positive definite.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rrtdm_cli.cluster.halo import Picked
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.blocks import clear, inverse_root, symmetric, triangle, unpack
from rrtdm_cli.kernels.jit import Sizes, inline, scratch, scratch_numbers, settle, shaped, sized
from rrtdm_cli.kernels.lanes import (
    LANES,
    add_to,
    fetch_ahead,
    fetch_stretch,
    gather,
    gather_and_add,
    in_lanes,
    lane_scratch,
    pick,
    put,
    rows,
    rows_or,
    spare_rows,
    total_of,
)
from rrtdm_cli.kernels.private_copies import renumber
from rrtdm_cli.pedigree.node_batches import NodeBatches, deal_nodes
from rrtdm_cli.pedigree.pedigree_prior import PedigreePrior

# The dropped fill doubles what mates' progeny say of the two together. A parent's gain makes up for part of that,
# which halves the largest eigenvalues of a deep pedigree.
_COMPENSATION = 1.4
_LARGEST, _LEAST_DIAGONAL = 127, 4  # of a factor in bytes
_AHEAD, _NODES_AHEAD = 3, 48  # batches, and nodes


class _Nodes(NamedTuple):
    parents: np.ndarray
    outlets: np.ndarray
    cohort: np.ndarray


class _Stretch(NamedTuple):
    """The core, or a part."""

    batches: NodeBatches
    precision: np.ndarray  # float32 (batches, lanes); 0 in an empty lane
    scale: np.ndarray  # the same: F over `roots`
    roots: np.ndarray  # float32 or int8 (batches, triangle, lanes), up to `_LARGEST`


class _Totals(NamedTuple):
    """Of a stretch, for `Sweep.projected`: the nodes' Ψ by cohort, and then their gains by their parents' cohorts."""

    row: np.ndarray  # (batches, 2, lanes)
    triangles: np.ndarray


class Sweep:
    """Also sums the residuals by cohort and adds the cohorts' corrections, while each node is at hand."""

    def __init__(
        self,
        pedigree: PedigreePrior,
        information: np.ndarray,
        cohort: np.ndarray,
        left_out: Picked | None = None,
        rough: bool = False,
        projecting: bool = False,
    ) -> None:
        """`information` is float32 (nodes, triangle), and is left with the progeny's gains added.

        Nodes may be `left_out` if their ancestors are too: `up` then leaves them with t, and `down` only corrects them.
        `rough` factors have a byte an entry, in every part where that leaves enough digits.
        Only a `projecting` sweep can be `projected`, and only once.
        """
        families, entries = pedigree.families, information.shape[1]
        sizes = ((math.isqrt(8 * entries + 1) - 1) // 2,)
        self._families, self._copies = families, pedigree.copies(*sizes)
        self._nodes = _Nodes(families.parents, families.outlets, cohort)
        self._cohorts = int(families.halo.ranks.max(cohort.max(initial=0))) + 1
        self._up, self._down = _up_kernel(sizes, pedigree.large), _down_kernel(sizes, pedigree.large)
        factor, is_left_out = _factor_kernel(sizes, pedigree.large), np.zeros(len(families), bool)
        is_left_out[left_out.owned if left_out else []] = True

        self._totals: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

        def factorised(first: int, last: int, gains: np.ndarray, copies: np.ndarray, first_copy: int) -> _Stretch:
            batches = deal_nodes(families.parents, first, last, is_left_out)
            filled = batches.is_filled.astype(np.float32)
            roots = np.empty((len(filled), entries, LANES), np.float32)
            stretch = _Stretch(batches, pedigree.precision[batches.node].astype(np.float32) * filled, filled, roots)
            flattest, (keys, row) = np.zeros(LANES), self._keys(batches.node if projecting else batches.node[:0])
            totals = _Totals(row, np.zeros((len(keys), entries)))
            factor(stretch, self._nodes, information, gains, copies, first_copy, flattest, totals)
            self._totals[first, last] = keys, totals.triangles
            if rough and not len(gains) and flattest.max() * _LEAST_DIAGONAL <= _LARGEST:
                return stretch._replace(roots=np.rint(roots, out=np.empty(roots.shape, np.int8), casting="unsafe"))
            return stretch

        def of_part(part: int) -> tuple[_Stretch, np.ndarray]:
            own = families.copies.of_part(part)
            copies = np.zeros((own.stop - own.start, entries))
            return factorised(*families.parts[part], core[:0], copies, int(own.start)), copies

        core, self._parts = np.zeros((families.core, entries)), list[_Stretch]()
        for part, (stretch, copies) in enumerate(threads.stream(of_part, range(len(families.parts)))):
            node = families.copy_node[families.copies.of_part(part)]
            core[node[node >= 0]] += copies[node >= 0]
            self._parts.append(stretch)
        families.core_halo.hand_in(core)
        self._core = factorised(0, families.owned_core, core, core, 0)
        information[: families.core] += core

    def _keys(self, node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of cohorts that these batches add to, and `_Totals.row`.

        Cohorts count from 2 here: 1 is an unknown parent's, and 0 goes with the node's own.
        """
        cohort, parents, count = self._nodes.cohort, self._nodes.parents[node], self._cohorts + 2
        of_parents = np.where(parents < 0, 1, cohort[parents] + 2)
        pairs = np.stack([cohort[node] + 2, of_parents[..., 0] * count + of_parents[..., 1]], axis=1)
        return renumber(pairs, count**2 if len(node) else 0)

    def projected(self, pedigree: PedigreePrior) -> np.ndarray:
        """W′MW, or a little more, where M is the matrix that the sweep inverts and W spreads over the cohorts.

        z′Mz is z′A⁻¹z, plus each node's z′Ψz, less s′(dI − d²D)s/4 for the sum s of its parents.
        """
        count, size = self._cohorts + 2, self._copies.shape[1]
        blocks = np.zeros((count, count, size, size))
        for keys, triangles in map(self._totals.pop, sorted(self._totals)):
            blocks.reshape(-1, size, size)[keys] += symmetric(triangles)
        own, blocks = blocks[0, 1:], blocks[1:, 1:] / -_COMPENSATION
        blocks = blocks + blocks.swapaxes(0, 1)
        blocks[np.diag_indices(count - 1)] += own + blocks.sum(axis=1)
        matrix = blocks[1:, 1:].swapaxes(1, 2).reshape(self._cohorts * size, -1)
        matrix = matrix + np.kron(pedigree.projected(self._nodes.cohort, self._cohorts), np.eye(size))
        self._families.halo.ranks.add_up(matrix)
        return matrix

    def up(self, r: np.ndarray, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The first half of z = M⁻¹r. Returns r′z as it will be, and the sums of r by cohort."""
        families = self._families
        copies = self._copies.ravel().view(z.dtype)[: self._copies.size].reshape(self._copies.shape)  # all are 0

        def sweep(stretch: _Stretch) -> tuple[float, np.ndarray]:
            sums, is_core = np.zeros((self._cohorts, r.shape[1])), stretch is self._core
            return self._up(stretch, is_core, self._nodes, r, z, z if is_core else copies, sums), sums

        shares = threads.each(sweep, self._parts)
        z[: families.core] = 0
        families.copies.collect(copies, z)
        families.core_halo.hand_in(z)
        shares.append(sweep(self._core))
        return sum(share[0] for share in shares), np.sum([share[1] for share in shares], axis=0)

    def down(self, z: np.ndarray, corrections: np.ndarray, level: np.ndarray | None = None) -> float:
        """The second half, plus each cohort's correction. Returns the greatest length of a node's z less `level`."""
        arrays = (self._nodes, z, corrections.astype(z.dtype), np.zeros(z.shape[1]) if level is None else level)
        self._down(self._core, True, False, *arrays)
        self._families.core_halo.fetch(z)
        squares = threads.each(lambda stretch: self._down(stretch, True, True, *arrays), self._parts)
        return float(np.sqrt(max([*squares, self._down(self._core, False, True, *arrays)])))

    def solve(self, r: np.ndarray, z: np.ndarray) -> float:
        """Both halves, with no corrections. Returns r′z."""
        energy, sums = self.up(r, z)
        self.down(z, np.zeros_like(sums))
        return energy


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
        sizes: Sizes,
        stretch: _Stretch,
        nodes: _Nodes,
        information: np.ndarray,
        gains: np.ndarray,
        copies: np.ndarray,
        first_copy: int,
        flattest: np.ndarray,
        totals: _Totals,
    ) -> None:
        """Youngest first. What goes to the core is summed in double precision, which gives the core's own `gains`.

        `scale` starts as 1 in the filled lanes. `flattest` takes the greatest ratio of an F's entry to its diagonal.
        """
        (size,) = settle(known, sizes)
        entries, roots, scale = triangle(size), in_lanes(stretch.roots), in_lanes(stretch.scale)
        matrix, root = lane_scratch(copies, (size, size)), lane_scratch(copies, (size, size))
        gain, d = lane_scratch(copies, (entries,)), lane_scratch(copies, (1,))
        no_copy, no_dam = spare_rows(copies, entries), spare_rows(information, entries)
        outlet, dam = scratch_numbers(LANES), scratch_numbers(LANES)
        for batch in range(len(roots) - 1, -1, -1):
            node, d[0] = stretch.batches.node[batch], in_lanes(stretch.precision)[batch]
            fetch_stretch(information, node[0] - _NODES_AHEAD, LANES)
            gather(rows(information, node), entries, gain)
            if len(gains):
                gather_and_add(rows(gains, node), entries, gain)
            unpack(gain, size, matrix)
            # Ψ may be singular and is rounded to single precision, so a fixed group, whose d is 0, needs a ridge.
            ridge = max(d[0], 1e-6)
            for j in range(size):
                ridge = max(ridge, 1e-6 * matrix[j, j])
            for j in range(size):
                matrix[j, j] += ridge
            if len(totals.row):
                # Rounding F to bytes adds to M, by about a quarter of `allowed` at most.
                allowed = 0.0 * ridge
                for j in range(size):
                    allowed += matrix[j, j] / (3 * _LARGEST**2 * ridge)
                for i in range(size):
                    for j in range(i + 1):
                        gain[triangle(i) + j] = scale[batch] * (1.0 + allowed) * matrix[i, j]
                    gain[triangle(i) + i] -= d[0]
                add_to(rows(totals.triangles, totals.row[batch, 0]), entries, gain)
            inverse_root(matrix, size, ridge, root)
            largest = 0.0
            for i in range(size):
                for j in range(i + 1):
                    largest = max(largest, root[i, j] * root[i, j])
            largest = np.sqrt(largest)
            for i in range(size):
                in_lanes(flattest)[0] = max(in_lanes(flattest)[0], scale[batch] * largest / root[i, i])
            scale[batch] *= largest * (1 / _LARGEST)
            largest = _LARGEST / largest
            for i in range(size):
                for j in range(i + 1):
                    total = 0.0
                    for m in range(i, size):
                        total += root[m, i] * root[m, j]
                    gain[triangle(i) + j] = _COMPENSATION * 0.25 * d[0] * ((1.0 if i == j else 0.0) - d[0] * total)
                    roots[batch, triangle(i) + j] = root[i, j] * largest
            if len(totals.row):
                add_to(rows(totals.triangles, totals.row[batch, 1]), entries, gain)
            for side in range(2):
                for lane in range(LANES):
                    own = nodes.outlets[node[lane], side]
                    outlet[lane], dam[lane] = own - first_copy, nodes.parents[node[lane], side] if own < 0 else -1
                add_to(rows_or(copies, outlet, no_copy), entries, gain)
            add_to(rows_or(information, dam, no_dam), entries, gain)

    return factor


@sized
def _up_kernel(known: Sizes) -> Callable[..., float]:
    def up(
        sizes: Sizes,
        stretch: _Stretch,
        has_shares: bool,
        nodes: _Nodes,
        r: np.ndarray,
        z: np.ndarray,
        copies: np.ndarray,
        sums: np.ndarray,
    ) -> float:
        """Youngest first: t is r plus the progeny's ½dDt, and z is left with Ft. Returns Σ t′Dt.

        z gathers t. It takes r just before it is needed, which saves a pass, and is overwritten unless it `has_shares`.
        """
        (size,) = settle(known, sizes)
        first, ready, node, lowest = stretch.batches
        t, half, nowhere = lane_scratch(z, (size,)), lane_scratch(z, (size,)), spare_rows(z, size)
        r, z, copies, sums = shaped(r, (size,)), shaped(z, (size,)), shaped(copies, (size,)), shaped(sums, (size,))
        parents, outlets, node = shaped(nodes.parents, (2,)), shaped(nodes.outlets, (2,)), shaped(node, (LANES,))
        roots, precision = shaped(in_lanes(stretch.roots), (triangle(size),)), in_lanes(stretch.precision)
        scale, row, energy = in_lanes(stretch.scale), scratch(size), 0.0
        for batch in range(len(node) - 1, -2, -1):
            while ready > (lowest[batch] if batch >= 0 else first):
                ready -= 1
                fetch_stretch(r, ready - _NODES_AHEAD, 1)
                fetch_stretch(z, ready - _NODES_AHEAD, 1)
                fetch_stretch(parents, ready - _NODES_AHEAD, 1)
                fetch_stretch(outlets, ready - _NODES_AHEAD, 1)
                fetch_stretch(nodes.cohort, ready - _NODES_AHEAD, 1)
                own, residual, total = z[np.uint64(ready)], r[np.uint64(ready)], sums[np.uint32(nodes.cohort[ready])]
                for j in range(size):
                    row[j] = residual[j]
                for j in range(size):
                    total[j] += row[j]
                if has_shares:
                    for j in range(size):
                        row[j] += own[j]
                for j in range(size):
                    own[j] = row[j]
            if batch < 0:
                break
            fetch_stretch(roots, batch - _AHEAD, 1)
            fetch_stretch(node, batch - 4 * _AHEAD, 1)
            fetch_stretch(precision, batch - _AHEAD, 1)
            fetch_stretch(scale, batch - _AHEAD, 1)
            fetch_stretch(lowest, batch - 8 * _AHEAD, 1)
            coming = pick(rows(outlets, node[max(batch - _AHEAD, 0)]), 0)
            for column in (0, size - 1):
                fetch_ahead(rows(copies, coming), column)
            gather(rows(z, node[batch]), size, t)
            _times_root(roots[batch], size, t, half)
            for j in range(size):
                half[j] *= scale[batch]
            put(rows(z, node[batch]), size, half)
            _times_root_transposed(roots[batch], size, half, t)
            squares = 0.0 * precision[batch]
            for j in range(size):
                squares += half[j] * half[j]
                t[j] *= 0.5 * precision[batch] * scale[batch]
            energy += total_of(squares)
            add_to(rows_or(copies, pick(rows(outlets, node[batch]), 0), nowhere), size, t)
            in_family = rows_or(z, pick(rows(parents, node[batch]), 1), nowhere)
            add_to(rows_or(copies, pick(rows(outlets, node[batch]), 1), in_family), size, t)
        return energy

    return up


@sized
def _down_kernel(known: Sizes) -> Callable[..., float]:
    def down(
        sizes: Sizes,
        stretch: _Stretch,
        solving: bool,
        correcting: bool,
        nodes: _Nodes,
        z: np.ndarray,
        corrections: np.ndarray,
        level: np.ndarray,
    ) -> float:
        """Oldest first: z = D(t + ½d(sire + dam)). A node is corrected once its progeny here have read it."""
        (size,) = settle(known, sizes)
        done, _, node, lowest = stretch.batches
        both, half, unknown = lane_scratch(z, (size,)), lane_scratch(z, (size,)), spare_rows(z, size)
        z, corrections = shaped(z, (size,)), shaped(corrections, (size,))
        parents, node = shaped(nodes.parents, (2,)), shaped(node, (LANES,))
        roots, precision = shaped(in_lanes(stretch.roots), (triangle(size),)), in_lanes(stretch.precision)
        scale, row, greatest = in_lanes(stretch.scale), scratch(size), 0.0
        for batch in range(0 if solving else len(node), len(node) + 1):
            while correcting and done < lowest[batch]:
                own, correction = z[np.uint64(done)], corrections[np.uint32(nodes.cohort[done])]
                square = 0.0
                for j in range(size):
                    row[j] = own[j] + correction[j]
                    square += (row[j] - level[j]) ** 2
                for j in range(size):
                    own[j] = row[j]
                greatest, done = max(greatest, square), done + 1
            if batch == len(node):
                break
            nearing = node[batch, 0] + 2 * _NODES_AHEAD
            fetch_stretch(roots, batch + _AHEAD, 1)
            fetch_stretch(node, batch + 4 * _AHEAD, 1)
            fetch_stretch(precision, batch + _AHEAD, 1)
            fetch_stretch(scale, batch + _AHEAD, 1)
            fetch_stretch(z, nearing, 2 * LANES)
            fetch_stretch(parents, nearing, 2 * LANES)
            fetch_stretch(nodes.cohort, nearing, 1)
            coming = pick(rows(parents, node[min(batch + _AHEAD, len(node) - 1)]), 0)
            for column in (0, size - 1):
                fetch_ahead(rows(z, coming), column)
            gather(rows_or(z, pick(rows(parents, node[batch]), 0), unknown), size, both)
            gather_and_add(rows_or(z, pick(rows(parents, node[batch]), 1), unknown), size, both)
            _times_root(roots[batch], size, both, half)
            for j in range(size):
                half[j] *= 0.5 * precision[batch] * scale[batch]
            gather_and_add(rows(z, node[batch]), size, half)
            for j in range(size):
                half[j] *= scale[batch]
            _times_root_transposed(roots[batch], size, half, both)
            put(rows(z, node[batch]), size, both)
        return greatest

    return down
