"""Diagonal blocks of the equations, for an effect's levels or for sums of them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rrtdm_cli.equations.absorption import NO_TRIANGLES, Triangles
from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.packed import Tables
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.blocks import clear_matrix, unpack
from rrtdm_cli.kernels.jit import Sizes, scratch, scratch_matrix, settle, shaped, sized
from rrtdm_cli.kernels.lanes import LANES
from rrtdm_cli.kernels.private_copies import renumber


class _Effect(NamedTuple):
    values: np.ndarray  # (points, terms): its basis
    column: int  # among the run or the record effects
    first_copy: int  # of this part
    slot_of_copy: np.ndarray


class _Work(NamedTuple):
    entry_of_slot: np.ndarray
    entries: np.ndarray
    links: np.ndarray


def genetic_information(equations: Equations) -> np.ndarray:
    """Each node's diagonal block of W′MW, as a triangle in single precision."""
    structure, genetic = equations.structure, equations.design.genetic
    rows, columns = np.tril_indices(genetic.size)
    information = np.zeros((genetic.levels, len(rows)), np.float32)
    equations.direct_information(information)
    for effect in structure.genetic:
        if effect not in structure.direct:
            for nodes, blocks in diagonal_shares(equations, effect):
                information[nodes] += blocks[:, rows, columns]
    equations.datum.families.halo.hand_in(information)
    return information


def diagonal_blocks(
    equations: Equations, block: Block, sum_of_level: np.ndarray | None = None, absorb: bool = True
) -> np.ndarray:
    """Of C, for each level of a fixed or random block, or for each sum of its levels."""
    members = np.ones(block.levels, np.uint8) if sum_of_level is None else np.bincount(sum_of_level)
    blocks, halo = np.zeros((len(members), block.size, block.size)), equations.datum.halo(block.effects)
    for effect in block.effects:
        for levels, shares in diagonal_shares(equations, effect, sum_of_level, absorb):
            blocks[levels] += shares
    if sum_of_level is None:
        halo.hand_in(blocks)
    elif halo.ranks.count > 1:
        # A sum is owned with its levels, so one of its ghosts can carry its block to the owner.
        carried = np.zeros((block.levels, block.size, block.size))
        sums, first = np.unique(sum_of_level[halo.ghosts], return_index=True)
        carried[halo.ghosts[first]] = blocks[sums]
        halo.hand_in(carried)
        np.add.at(blocks, sum_of_level, carried)
    if block.type == "random":
        blocks += members[:, None, None] * np.eye(block.size)
    return blocks


def diagonal_shares(
    equations: Equations, effect: str, sum_of_level: np.ndarray | None = None, absorb: bool = True
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields distinct levels (or sums), with a share of the block of each, (levels, unknowns, unknowns).

    What ties one parity's coefficients to another's through the absorbed effects is left out.
    """
    datum, design, sizes = equations.datum, equations.design, equations.design.sizes
    records, copies, by_run = datum.records, datum.copies(effect), effect in datum.run_effects
    values = np.ascontiguousarray(design.basis[:, design.terms[effect]]) if by_run else np.ones((len(design.basis), 1))
    loading = design.by_parity(effect)
    parities, width, unknowns = loading.shape
    sums = 0 if sum_of_level is None else int(sum_of_level.max(initial=0)) + 1
    shape = (sizes.traits, values.shape[1], sizes.absorbed_terms, sizes.own_parities, by_run)
    if absorb:
        equations.keep_triangles()
    add_blocks = _diagonal_kernel(shape, datum.large)

    def of_part(part: int) -> list[tuple[np.ndarray, np.ndarray]]:
        own = copies.of_part(part)
        level, parity = copies.level[own], copies.parity[own]
        slot = np.arange(len(level), dtype=np.int32)
        if sum_of_level is not None and sums:
            slots, slot = renumber(np.where(level < 0, -1, sum_of_level[level] * parities + parity), sums * parities)
            level, parity = np.divmod(slots, parities)
        blocks = np.zeros((len(level), width, width))
        most = min(len(level), equations.most_records_a_cow)
        links = np.empty((most, width, sizes.own_parities * sizes.traits * sizes.absorbed_terms))
        place = _Effect(values, datum.column(effect), int(datum.rows(effect).start + own.start), slot)
        work = _Work(np.full(len(level), -1, np.int32), np.empty((most, 3), np.int64), links)
        triangles = equations.triangles(part) if absorb else NO_TRIANGLES
        add_blocks(*records.cows_of(part), equations.tables, triangles, place, work, blocks)

        shares = []
        for number, factor in enumerate(loading):
            chosen = (level >= 0) & (parity == number)
            half = (blocks[chosen].reshape(-1, width) @ factor).reshape(-1, width, unknowns)
            shares.append(
                (level[chosen], (half.swapaxes(1, 2).reshape(-1, width) @ factor).reshape(-1, unknowns, unknowns))
            )
        return shares

    if design.block_of(effect).levels:
        for shares in threads.stream(of_part, records.parts):
            yield from shares


@sized
def _diagonal_kernel(known: Sizes) -> Callable[..., None]:
    def add_blocks(
        sizes: Sizes,
        first_cow: int,
        last_cow: int,
        tables: Tables,
        triangles: Triangles,
        effect: _Effect,
        work: _Work,
        out: np.ndarray,
    ) -> None:
        """X′R⁻¹X − VKV′ for each slot, with V = X′R⁻¹Z in `links`.

        A cow's `entries` are the slots that she is in, each with her first and last parity there.
        """
        walk, basis, precision = tables
        values, column, first_copy, slot_of_copy = effect
        entry_of_slot, entries, links = work
        traits, terms, absorbed_terms, parities, by_run = settle(known, sizes)
        width, absorbed_width = traits * terms, traits * absorbed_terms
        k, v_k = scratch_matrix(parities * absorbed_width, parities * absorbed_width), scratch(absorbed_width)
        cell, values, precision = shaped(walk.cell, (2,)), shaped(values, (terms,)), shaped(precision, (traits, traits))
        out, links = shaped(out, (width, width)), shaped(links, (width, parities * absorbed_width))
        entries = shaped(entries, (3,))
        absorption = triangles.entries
        for cow in range(first_cow, last_cow):
            count, parity = 0, 0
            for run in range(walk.cow_run[cow], walk.cow_run[cow + 1]):
                parity = min(int(walk.run_parity[run]), parities - 1)
                for place in range(walk.run_record[run], walk.run_record[run + 1]):
                    record = np.uint64(place)
                    copy = walk.run_copy[run, column] if by_run else walk.record_copy[record, column]
                    slot = np.uint32(slot_of_copy[np.uint32(copy - first_copy)])
                    if entry_of_slot[slot] < 0:
                        entry_of_slot[slot] = count
                        entries[count, 0], entries[count, 1] = slot, parity
                        clear_matrix(links[count], width, parities * absorbed_width)
                        count += 1
                    entry = np.uint32(entry_of_slot[slot])
                    entries[entry, 2] = parity
                    x, z, weight = (
                        values[cell[record, 0]],
                        basis[cell[record, 0]],
                        precision[cell[record, 1]],
                    )
                    block, link = out[slot], links[entry]
                    for t in range(traits):
                        for a in range(terms):
                            for s in range(traits):
                                factor = x[a] * weight[t, s]
                                for b in range(terms):
                                    block[t * terms + a, s * terms + b] += factor * x[b]
                                for b in range(absorbed_terms):
                                    link[t * terms + a, parity * absorbed_width + s * absorbed_terms + b] += (
                                        factor * z[b]
                                    )
            if len(absorption):
                unpack(absorption[triangles.place[cow - first_cow] :: LANES], (parity + 1) * absorbed_width, k)
            for listed in range(count):
                entry_of_slot[entries[listed, 0]] = -1
                if not len(absorption):
                    continue
                block, link = out[entries[listed, 0]], links[listed]
                for p in range(np.uint64(entries[listed, 1]), np.uint64(entries[listed, 2] + 1)):
                    for q in range(np.uint64(entries[listed, 1]), np.uint64(entries[listed, 2] + 1)):
                        rows, columns = np.int64(np.uint32(p)) * absorbed_width, np.int64(np.uint32(q)) * absorbed_width
                        for a in range(width):
                            for j in range(absorbed_width):
                                v_k[j] = 0.0
                            for i in range(absorbed_width):
                                for j in range(absorbed_width):
                                    v_k[j] += link[a, rows + i] * k[rows + i, columns + j]
                            for b in range(width):
                                total = 0.0
                                for j in range(absorbed_width):
                                    total += v_k[j] * link[b, columns + j]
                                block[a, b] -= total

    return add_blocks
