"""The equations summed into a few hundred, W′CW, in one pass over the cows."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rrtdm_cli.equations.absorption import Triangles
from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.operator import Equations, copy_loading
from rrtdm_cli.equations.packed import Tables
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.blocks import clear, clear_matrix, unpack
from rrtdm_cli.kernels.jit import Sizes, hot_kernel, inline, scratch, scratch_matrix, settle, shaped, sized
from rrtdm_cli.kernels.lanes import LANES
from rrtdm_cli.pedigree.order import stable_order

_MOST_PIECES, _MANY_COLUMNS = 4, 4096  # each piece has a matrix of its own, so there are fewer of large ones
# Like terms round alike, so the error of a long sum grows with its length, and would hide what is exactly dependent.
_COWS_AT_ONCE = 1 << 15
_NEIGHBOURS = 1 << 11
_ENTRIES_A_COW = 256  # of a larger matrix, so that adding it up costs little


class _Layout(NamedTuple):
    """The first column of each copy's and each node's sum, and where each effect has its terms after that."""

    run_column: np.ndarray
    record_column: np.ndarray
    node_column: np.ndarray
    direct_width: int
    positions: np.ndarray


class _Work(NamedTuple):
    use_of_column: np.ndarray
    used: np.ndarray
    first_link: np.ndarray  # the first row of K of each use's parity
    links: np.ndarray
    run_uses: np.ndarray


def project(equations: Equations, sums: dict[Block, np.ndarray]) -> np.ndarray:
    """`sums` gives, for every block, the sum that each level is in. The result is ordered block → sum → unknown."""
    datum = equations.datum
    counts = {block: int(datum.ranks.max(one.max(initial=-1))) + 1 for block, one in sums.items()}
    starts = dict(zip(sums, np.cumsum([0, *(counts[block] * block.size for block in sums)]).tolist(), strict=False))
    matrix = _records_part(equations, sums, counts, starts)
    for block, sum_of_level in sums.items():
        own = slice(starts[block], starts[block] + counts[block] * block.size)
        if block.type == "genetic":
            matrix[own, own] += np.kron(equations.prior.projected(sum_of_level, counts[block]), np.eye(block.size))
            matrix[own, own] += equations.foreign.projected(sum_of_level, counts[block]) if equations.foreign else 0
        elif block.type == "random":
            members = np.bincount(np.delete(sum_of_level, datum.halo(block.effects).ghosts), minlength=counts[block])
            matrix[own, own] += np.diag(np.repeat(members, block.size))
    datum.ranks.add_up(matrix)
    return matrix


def _records_part(
    equations: Equations, sums: dict[Block, np.ndarray], counts: dict[Block, int], starts: dict[Block, int]
) -> np.ndarray:
    """Summed on the effects' curves, where a record touches few columns, and then mapped to the unknowns."""
    datum, design, sizes = equations.datum, equations.design, equations.design.sizes
    records = datum.records
    # Each effect's block, the loading of the curve terms that it uses, and its first column. Last, the direct effects.
    maps: list[tuple[Block, np.ndarray, int]] = []
    columns = 0
    positions = np.full((sizes.run_effects + 1, sizes.traits * sizes.terms), -1, np.int32)

    def add_map(block: Block, loading: np.ndarray, run_effect: int | None) -> tuple[int, int, int]:
        nonlocal columns
        if run_effect is not None:
            used = np.flatnonzero(loading.any(axis=(0, 2)))
            positions[run_effect, used] = np.arange(len(used))
            loading = loading[:, used]
        maps.append((block, loading, columns))
        parities, width, _ = loading.shape
        columns += counts[block] * parities * width
        return maps[-1][2], parities, width

    def first_columns(effects: list[str], by_run: bool) -> np.ndarray:
        firsts = [np.empty(0, np.int32)]
        for number, effect in enumerate(effects):
            block, copies = design.block_of(effect), datum.copies(effect)
            first, parities, width = add_map(block, copy_loading(design, datum, effect), number if by_run else None)
            column = first + (np.append(sums[block], np.int32(0))[copies.level] * parities + copies.parity) * width
            firsts.append(np.where(copies.level < 0, -1, column).astype(np.int32))
        return np.concatenate(firsts)

    run_column, record_column = (
        first_columns(list(datum.run_effects), True),
        first_columns(list(datum.record_effects), False),
    )
    direct = design.on_basis(equations.structure.direct, sizes.own_parities, sizes.terms, sizes.genetic)
    first, parities, direct_width = add_map(design.genetic, direct, sizes.run_effects)
    node_column = (first + sums[design.genetic] * (parities * direct_width)).astype(np.int32)
    add_cows = _projection_kernel(sizes, datum.large)
    equations.triangles.keep()
    most = min(
        columns * parities, equations.most_records_a_cow * (positions.size + sizes.traits * sizes.record_effects)
    )

    at_once = max(_COWS_AT_ONCE, columns**2 // _ENTRIES_A_COW)

    def of_parts(parts: np.ndarray) -> np.ndarray:
        total = np.zeros((columns, columns))
        half = np.zeros_like(total) if at_once < len(records.cow_node) else total
        links, run_uses = (
            np.zeros((most, sizes.traits * sizes.absorbed_terms)),
            np.empty((positions.size, 3), np.uint32),
        )
        used, first_link = np.empty((2, most), np.uint32)
        work = _Work(np.full(columns, -1, np.int32), used, first_link, links, run_uses)
        layout = _Layout(run_column, record_column, node_column, direct_width, positions)
        for part in parts:
            (first, last), triangles = records.cows_of(part), equations.triangles.of(part)
            # Neighbours of one cohort use much the same columns, which then stay in the cache.
            window = np.arange(last - first) // _NEIGHBOURS
            cows = stable_order(window * counts[design.genetic] + sums[design.genetic][records.cow_node[first:last]])
            for start in range(0, len(cows), at_once):
                add_cows(first, cows[start : start + at_once], equations.tables, triangles, layout, work, half)
                if half is not total:
                    _move(half.reshape(-1), total.reshape(-1))
            records.release(part)
        return total

    pieces = min(len(records.parts), _MOST_PIECES if columns <= _MANY_COLUMNS else 2)
    half = functools.reduce(operator.iadd, threads.stream(of_parts, np.array_split(records.parts, pieces)))

    def mapped(matrix: np.ndarray) -> np.ndarray:
        """The transpose, with its rows on the unknowns."""
        out = np.zeros((sum(counts[block] * block.size for block in sums), len(matrix)))
        for block, loading, first in maps:
            count, rows = counts[block], loading.shape[0] * loading.shape[1]
            curves = matrix[:, first : first + count * rows].T.reshape(count, rows, len(matrix))
            own = slice(starts[block], starts[block] + count * block.size)
            out[own] += (loading.reshape(rows, block.size).T @ curves).reshape(count * block.size, len(matrix))
        return out

    half = mapped(mapped(half))
    return half + half.T


@hot_kernel
def _move(source: np.ndarray, total: np.ndarray) -> None:
    for i in range(len(source)):
        total[i] += source[i]
        source[i] = 0.0


@inline
def _enter(column: int, first_use: int, count: int, use_of_column: np.ndarray, used: np.ndarray) -> int:
    """Add a column to the cow's list, unless it is there from `first_use` on. Returns the list's length."""
    if use_of_column[np.uint32(column)] >= first_use:
        return count
    use_of_column[np.uint32(column)], used[count] = count, column
    return count + 1


@sized
def _projection_kernel(known: Sizes) -> Callable[..., None]:
    def add_cows(
        sizes: Sizes,
        first_cow: int,
        cows: np.ndarray,
        tables: Tables,
        triangles: Triangles,
        layout: _Layout,
        work: _Work,
        half: np.ndarray,
    ) -> None:
        """Add X′R⁻¹X − VKV′ so that it is half + half′.

        A cow lists the columns that she uses, anew in each parity. `links` holds their rows of V = X′R⁻¹Z in it.
        """
        walk, basis, precision = tables
        run_column, record_column, node_column, direct_width, positions = layout
        use_of_column, used, first_link, links, run_uses = work
        traits, terms, absorbed_terms, _, parities, _, _, run_effects, record_effects = settle(known, sizes)
        width, absorbed_width = traits * terms, traits * absorbed_terms
        rows = parities * absorbed_width
        k, k_v, cross = scratch_matrix(rows, rows), scratch(rows), scratch_matrix(width, width)
        # Of the records since the last change of a record effect's column: R⁻¹, and R⁻¹ times the terms.
        weights, weighted = scratch_matrix(traits, traits), scratch_matrix(traits, width)
        cell, basis, precision = shaped(walk.cell, (2,)), shaped(basis, (terms,)), shaped(precision, (traits, traits))
        run_uses, positions = shaped(run_uses, (3,)), shaped(positions, (width,))
        links, record_copy = shaped(links, (absorbed_width,)), shaped(walk.record_copy, (record_effects,))
        clear_matrix(k, rows, rows)
        clear_matrix(weights, traits, traits)
        clear_matrix(weighted, traits, width)
        for number in range(len(cows)):
            cow, count, first_use, parity = first_cow + cows[number], 0, 0, 0
            for run in range(walk.cow_run[cow], walk.cow_run[cow + 1]):
                if min(int(walk.run_parity[run]), parities - 1) != parity:
                    parity, first_use = min(int(walk.run_parity[run]), parities - 1), count
                earlier, uses = count, 0  # of this run: each a column, its term of the curve and its place in the list
                for effect in range(run_effects + 1):
                    if effect < run_effects:
                        first = int(run_column[walk.run_copy[run, effect]])
                    else:
                        first = node_column[walk.cow_node[cow]] + parity * direct_width
                    for term in range(width):
                        if first >= 0 and positions[effect, term] >= 0:
                            column = first + positions[effect, term]
                            count = _enter(column, first_use, count, use_of_column, used)
                            run_uses[uses, 0], run_uses[uses, 1] = column, term
                            run_uses[uses, 2], uses = use_of_column[column], uses + 1

                clear_matrix(cross, width, width)
                last = np.uint64(walk.run_record[run + 1] - 1)
                for place in range(walk.run_record[run], walk.run_record[run + 1]):
                    record, following = np.uint64(place), min(np.uint64(place + 1), last)
                    z, weight, goes_on = basis[cell[record, 0]], precision[cell[record, 1]], record < last
                    for t in range(traits):
                        for s in range(traits):
                            weights[t, s] += weight[t, s]
                            for b in range(terms):
                                weighted[t, s * terms + b] += weight[t, s] * z[b]
                                for a in range(terms):
                                    cross[t * terms + a, s * terms + b] += z[a] * (weight[t, s] * z[b])
                    for effect in range(record_effects):
                        own, other = np.uint32(record_copy[record, effect]), np.uint32(record_copy[following, effect])
                        goes_on &= record_column[own] == record_column[other]
                    if goes_on:
                        continue
                    for effect in range(record_effects):
                        first = int(record_column[np.uint32(record_copy[record, effect])])
                        for t in range(traits if first >= 0 else 0):
                            count = _enter(first + t, first_use, count, use_of_column, used)
                            row, link = half[np.uint32(first + t)], links[np.uint32(use_of_column[first + t])]
                            for other_effect in range(record_effects):
                                other_first = record_column[np.uint32(record_copy[record, other_effect])]
                                for s in range(traits if other_first >= 0 else 0):
                                    row[np.uint32(other_first + s)] += 0.5 * weights[t, s]
                            for use in range(uses):
                                row[run_uses[use, 0]] += weighted[t, run_uses[use, 1]]
                            for s in range(traits):
                                for b in range(absorbed_terms):
                                    link[s * absorbed_terms + b] += weighted[t, s * terms + b]
                    clear_matrix(weights, traits, traits)
                    clear_matrix(weighted, traits, width)

                for a in range(uses):
                    row, term_cross = half[run_uses[a, 0]], cross[run_uses[a, 1]]
                    row[run_uses[a, 0]] += 0.5 * term_cross[run_uses[a, 1]]
                    for b in range(a):
                        row[run_uses[b, 0]] += term_cross[run_uses[b, 1]]
                    for s in range(traits):
                        for b in range(absorbed_terms):
                            links[run_uses[a, 2], s * absorbed_terms + b] += term_cross[s * terms + b]
                for a in range(earlier, count):
                    first_link[a] = parity * absorbed_width

            if len(triangles.entries):
                unpack(triangles.entries[triangles.place[cow - first_cow] :: LANES], (parity + 1) * absorbed_width, k)
            for a in range(count - 1, -1, -1):
                clear(k_v, rows)
                for i in range(absorbed_width):
                    for j in range(rows):
                        k_v[j] += links[np.uint64(a), i] * k[first_link[a] + np.uint32(i), j]
                row, lost = half[used[a]], 0.0
                for b in range(a + 1):
                    lost = 0.0
                    for i in range(absorbed_width):
                        lost += k_v[first_link[b] + np.uint32(i)] * links[b, i]
                    row[used[b]] -= lost
                row[used[a]] += 0.5 * lost
                use_of_column[used[a]] = -1
                clear(links[a], absorbed_width)

    return add_cows
