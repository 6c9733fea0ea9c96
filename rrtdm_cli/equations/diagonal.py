"""Diagonal blocks of the equations, for an effect's levels and for sums of them.

Two things that the absorbed effects tie together are left out: one parity's coefficients and another's, and a cow's
records in a level before she leaves it and after she returns. With nothing absorbed, the blocks are exact.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rrtdm_cli.equations.absorption import NO_TRIANGLES
from rrtdm_cli.equations.cow_batches import Batches
from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.record_pass import Lookups
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.blocks import clear, clear_matrix, triangle, unpack
from rrtdm_cli.kernels.jit import Sizes, hot_kernel, scratch_numbers, settle, shaped, sized
from rrtdm_cli.kernels.lanes import LANES, add_to, fetch_stretch, gather, in_lanes, lane_scratch, rows

_SLOTS_AHEAD = 16


class _Effect(NamedTuple):
    values: np.ndarray  # (points, terms): its basis
    column: int  # among the run or the record effects
    first_copy: int  # of this part
    places: np.ndarray  # float64 (the part's copies, depths): where each is summed, at each depth


def genetic_information(equations: Equations) -> np.ndarray:
    """Each node's diagonal block of W′MW, as a triangle in single precision."""
    structure, genetic = equations.structure, equations.design.genetic
    lower = np.tril_indices(genetic.size)
    information = np.zeros((genetic.levels, len(lower[0])), np.float32)
    equations.direct_information(information)
    for effect in structure.genetic:
        if effect not in structure.direct:
            (on_curves,), loading = (
                _on_curves(equations, effect, [genetic.levels], (), True),
                equations.design.by_parity(effect),
            )
            for piece in (slice(*span) for span in threads.spans(genetic.levels, 1 << 12)):
                information[piece] += _on_unknowns(on_curves[piece], loading)[:, *lower]
    if equations.foreign:
        bulls, blocks = equations.foreign.own_blocks()
        information[bulls] += blocks[:, *lower]
    equations.datum.families.halo.hand_in(information)
    return information


def diagonal_blocks(equations: Equations, block: Block, absorb: bool = True) -> np.ndarray:
    """Of C, for each level of a fixed or random block."""
    return nested_blocks(equations, block, (), absorb)[0]


def nested_blocks(
    equations: Equations, block: Block, sums: Sequence[np.ndarray], absorb: bool = True
) -> list[np.ndarray]:
    """The same, and then for the sums that each of `sums` puts the levels in; all in one pass."""
    counts, halo = [block.levels, *(int(one.max(initial=-1)) + 1 for one in sums)], equations.datum.halo(block.effects)
    found: list[np.ndarray] = []
    for effect in block.effects:
        loading = equations.design.by_parity(effect)
        own = [_on_unknowns(one, loading) for one in _on_curves(equations, effect, counts, sums, absorb)]
        found = list(map(np.add, found, own)) if found else own
    halo.hand_in(found[0])
    for blocks, sum_of_level in zip(found[1:], sums, strict=True) if halo.ranks.count > 1 else ():
        # A sum is owned with its levels, so one of its ghosts can carry its block to the owner.
        carried = np.zeros((block.levels, block.size, block.size))
        of_ghosts, first = np.unique(sum_of_level[halo.ghosts], return_index=True)
        carried[halo.ghosts[first]] = blocks[of_ghosts]
        halo.hand_in(carried)
        np.add.at(blocks, sum_of_level, carried)
    if block.type == "random":
        for blocks, members in zip(found, (np.ones(1), *map(np.bincount, sums)), strict=True):
            blocks += members[:, None, None] * np.eye(block.size)
    return found


def _on_unknowns(on_curves: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """Σ L′BL over the parities. `on_curves` may be overwritten."""
    if loading.size == 1:
        return np.multiply(on_curves[:, 0], loading[0] ** 2, out=on_curves[:, 0])
    (width, unknowns), total = loading.shape[1:], np.zeros((len(on_curves), loading.shape[2], loading.shape[2]))
    for parity, factor in enumerate(loading):
        half = (on_curves[:, parity].reshape(-1, width) @ factor).reshape(-1, width, unknowns)
        total += (half.swapaxes(1, 2).reshape(-1, width) @ factor).reshape(total.shape)
    return total


def _on_curves(
    equations: Equations, effect: str, counts: list[int], sums: Sequence[np.ndarray], absorb: bool
) -> list[np.ndarray]:
    """For the levels and each of `sums`, (count, parities, traits × terms, traits × terms)."""
    datum, design, sizes = equations.datum, equations.design, equations.design.sizes
    copies, by_run = datum.copies(effect), effect in datum.run_effects
    values = np.ascontiguousarray(design.basis[:, design.terms[effect]]) if by_run else np.ones((len(design.basis), 1))
    parities, width, _ = design.by_parity(effect).shape
    totals = [np.zeros((count, parities, width, width)) for count in counts]
    if not counts[0]:
        return totals
    shape = (sizes.traits, values.shape[1], sizes.absorbed_terms, sizes.own_parities, by_run, len(counts))
    add_blocks = _diagonal_kernel(shape, datum.large)

    def of_part(part: int) -> tuple[np.ndarray, np.ndarray]:
        own = copies.of_part(part)
        level, places = copies.level[own], np.empty((own.stop - own.start, len(counts)))
        for depth, in_sum in enumerate((level, *(one[level] for one in sums))):
            places[:, depth] = in_sum * parities + copies.parity[own]
        places[level < 0] = -1
        blocks = np.zeros((len(level), len(counts), width * width))
        place = _Effect(values, datum.column(effect), int(datum.rows(effect).start + own.start), places)
        triangles = equations.triangles.of(part) if absorb else NO_TRIANGLES
        add_blocks(equations.batches.of(part), equations.lookups, triangles.entries, place, blocks)
        return places, blocks

    for places, blocks in threads.stream(of_part, datum.records.parts):
        for depth, total in enumerate(totals):
            _add_copies(places, blocks, depth, total.reshape(-1, width * width))
    return totals


@hot_kernel
def _add_copies(places: np.ndarray, blocks: np.ndarray, depth: int, total: np.ndarray) -> None:
    for copy in range(len(places)):
        if places[copy, depth] >= 0:
            for j in range(total.shape[1]):
                total[np.uint64(places[copy, depth]), j] += blocks[copy, depth, j]


@sized
def _diagonal_kernel(known: Sizes) -> Callable[..., None]:
    def add_blocks(
        sizes: Sizes, batches: Batches, lookups: Lookups, absorption: np.ndarray, effect: _Effect, out: np.ndarray
    ) -> None:
        """X′R⁻¹X − VKV′ with V = X′R⁻¹Z, as it grows with each record, or with each run if that is enough.

        At each depth, `earlier` is the V of the cow's records so far in the same place, which v then joins.
        """
        traits, terms, absorbed_terms, parities, by_run, depths = settle(known, sizes)
        width, absorbed_width = traits * terms, traits * absorbed_terms
        most, triangles, at = parities * absorbed_width, in_lanes(absorption), 0
        x, z, weight = (
            lane_scratch(out, (terms,)),
            lane_scratch(out, (absorbed_terms + 3,)),
            lane_scratch(out, (traits**2,)),
        )
        k, cross = lane_scratch(out, (most, most)), lane_scratch(out, (width, width))
        v, v_k = lane_scratch(out, (width, absorbed_width)), lane_scratch(out, (width, most))
        earlier, shares = lane_scratch(out, (depths, width, most)), lane_scratch(out, (depths * width * width,))
        place, before, copy = lane_scratch(out, (depths,)), lane_scratch(out, (depths,)), scratch_numbers(LANES)
        point, residual_class = shaped(batches.point, (LANES,)), shaped(batches.residual_class, (LANES,))
        clear_matrix(k, most, most)
        clear_matrix(cross, width, width)
        clear_matrix(v, width, absorbed_width)
        for batch in range(len(batches.node)):
            if len(triangles):
                count = (int(batches.parity[batches.first_step[batch + 1] - 1]) + 1) * absorbed_width
                unpack(triangles[at:], count, k)
                at += triangle(count)
            clear(before, depths)
            for depth in range(depths):
                clear_matrix(earlier[depth], width, most)
            for step in range(batches.first_step[batch], batches.first_step[batch + 1]):
                first, last_slot = int(batches.parity[step]) * absorbed_width, batches.first_slot[step + 1] - 1
                for slot in range(batches.first_slot[step], last_slot + 1):
                    fetch_stretch(point, slot + _SLOTS_AHEAD, 1)
                    fetch_stretch(batches.record_copy, slot + _SLOTS_AHEAD, 1)
                    gather(rows(shaped(effect.values, (terms,)), point[slot]), terms, x)
                    gather(rows(lookups.basis, point[slot]), (absorbed_terms + 3) & -4, z)
                    gather(rows(shaped(lookups.precision, (traits**2,)), residual_class[slot]), traits**2, weight)
                    for t in range(traits):
                        for a in range(terms):
                            for s in range(traits):
                                factor = x[a] * weight[t * traits + s]
                                for b in range(terms):
                                    cross[t * terms + a, s * terms + b] += factor * x[b]
                                for b in range(absorbed_terms):
                                    v[t * terms + a, s * absorbed_terms + b] += factor * z[b]
                    if by_run and slot < last_slot:
                        continue

                    copies = (
                        batches.run_copy[step, effect.column] if by_run else batches.record_copy[slot, effect.column]
                    )
                    for lane in range(LANES):
                        copy[lane] = copies[lane] - effect.first_copy
                    gather(rows(shaped(effect.places, (depths,)), copy), depths, place)
                    for a in range(width):
                        for j in range(most):
                            total = 0.0
                            for i in range(absorbed_width):
                                total += v[a, i] * k[first + i, j]
                            v_k[a, j] = total
                    for depth in range(depths):
                        own, gap = earlier[depth], place[depth] - before[depth]
                        stays, before[depth] = max(1.0 - gap * gap, 0.0), place[depth]
                        # With half of v in V, the growth of VKV′ is vKV′ and its transpose.
                        for a in range(width):
                            for j in range(most):
                                own[a, j] *= stays
                            for i in range(absorbed_width):
                                own[a, first + i] += 0.5 * v[a, i]
                        for a in range(width):
                            for b in range(a + 1):
                                total = cross[a, b]
                                for j in range(most):
                                    total -= v_k[a, j] * own[b, j] + own[a, j] * v_k[b, j]
                                shares[(depth * width + a) * width + b] = shares[(depth * width + b) * width + a] = (
                                    total
                                )
                        for a in range(width):
                            for i in range(absorbed_width):
                                own[a, first + i] += 0.5 * v[a, i]
                    add_to(rows(shaped(out, (depths, width * width)), copy), depths * width * width, shares)
                    clear_matrix(cross, width, width)
                    clear_matrix(v, width, absorbed_width)

    return add_blocks
