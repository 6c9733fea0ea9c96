"""Smooth aggregates for a fixed effect that draws its curves in steps, such as year-month of calving × ten-day period.

A smooth change of one such curve is cheap, since the cows' own curves can take it back, and no plain sum of levels is
smooth. So the preconditioner sees the effect a second time, as curves whose terms are those of the cows, averaged over
each step. These are exact combinations of its levels.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.packed import Datum, LevelPlaces
from rrtdm_cli.equations.packing.clustering import components
from rrtdm_cli.equations.packing.rank_shares import SMALL_EFFECT, with_halo
from rrtdm_cli.kernels.private_copies import Copies
from rrtdm_cli.solvers.preconditioner.level_sums import combine


@dataclass(frozen=True)
class Steps:
    curve_of_level: np.ndarray  # levels are on one curve if lactations link them
    point_terms: np.ndarray  # (points, terms)
    spreading: sparse.csr_array  # (levels, curves × terms)

    @property
    def curves(self) -> int:
        return int(self.curve_of_level.max()) + 1

    def add_up(self, rows: np.ndarray) -> np.ndarray:
        """(curves, unknowns × terms) from (levels, unknowns)."""
        totals = (self.spreading.T @ rows).reshape(self.curves, -1, rows.shape[1])
        return np.ascontiguousarray(totals.swapaxes(1, 2)).reshape(self.curves, -1)

    def spread(self, curves: np.ndarray, rows: np.ndarray) -> None:
        """The transpose of `add_up`, added to `rows`."""
        rows += self.spreading @ curves.reshape(self.curves, rows.shape[1], -1).swapaxes(1, 2).reshape(
            -1, rows.shape[1]
        )


def with_curves(equations: Equations) -> tuple[Equations, dict[str, Steps]]:
    """The equations with curves in place of each stepped effect's levels, and those effects."""
    found = {effect: steps for effect in equations.datum.record_effects if (steps := _steps(equations, effect))}
    curved = equations
    for effect, steps in found.items():
        curved = _as_curves(curved, effect, steps)
    return curved, found


def nests(datum: Datum, effect: str) -> np.ndarray:
    """Number a run effect's levels by the finest classes, such as parity × season, that it shares with other curves."""
    levels = len(datum.places[effect])
    classes = [np.zeros(levels, np.int32)]
    for other in datum.run_effects:
        if other != effect and other in datum.places and _spans_herds(datum.places[other]):
            own, theirs = datum.run_levels(effect), datum.run_levels(other)
            both = (own >= 0) & (theirs >= 0)
            count = levels + len(datum.places[other])
            links = np.concatenate(datum.ranks.gather(np.unique(own[both] * np.int64(count) + levels + theirs[both])))
            classes.append(components(*np.divmod(links, count), count)[:levels])
    return combine(*classes)


def _steps(equations: Equations, effect: str) -> Steps | None:
    datum, design, records = equations.datum, equations.design, equations.datum.records
    block, terms = design.block_of(effect), design.sizes.own_terms
    if block.type != "fixed" or terms < 2 or not _spans_herds(datum.places[effect]):
        return None
    first, last = np.full(block.levels + 1, np.inf), np.full(block.levels + 1, -np.inf)
    times, links, broken = np.nan_to_num(records.point_time), [], False
    for part in records.parts:
        level, own = datum.record_levels(effect, part), records.records_of(part)
        np.minimum.at(first, level, times[records.cell[own, 0]])
        np.maximum.at(last, level, times[records.cell[own, 0]])
        starts = records.run_record[slice(*records.cow_run[list(records.cows_of(part))])] - own.start
        opening = np.repeat(level[starts], np.diff(starts, append=len(level)))
        broken |= bool(np.any((opening < 0) != (level < 0)))
        links.append(np.unique((opening * np.int64(block.levels) + level)[level >= 0]))
    if datum.ranks.max(broken):
        return None
    firsts, lasts, shares = zip(*datum.ranks.gather((first, last, np.concatenate(links))), strict=True)
    first, last = np.min(firsts, axis=0), np.max(lasts, axis=0)
    order = np.argsort(first[:-1])
    openings = first[order][np.append(True, first[order][1:] > np.maximum.accumulate(last[order])[:-1])]
    if len(openings) <= terms:
        return None

    step_of_point, step_of_level = (np.searchsorted(openings[1:], at, "right") for at in (times, first[:-1]))
    means = np.zeros((len(openings), terms))
    np.add.at(means, step_of_point, design.basis[:, :terms])
    means /= np.bincount(step_of_point)[:, None]
    curve = components(*np.divmod(np.concatenate(shares), block.levels), block.levels)
    columns = curve[:, None] * terms + np.arange(terms)
    spreading = sparse.csr_array((means[step_of_level].ravel(), columns.ravel(), np.arange(block.levels + 1) * terms))
    return Steps(curve, means[step_of_point], spreading)


def _spans_herds(places: LevelPlaces) -> bool:
    """Such an effect is whole on every rank."""
    return not places.whole.herd.any() and len(places.whole) <= SMALL_EFFECT


def _as_curves(equations: Equations, effect: str, steps: Steps) -> Equations:
    design = equations.design
    traits, parities, _, unknowns = design.loadings[effect].shape
    terms = steps.point_terms.shape[1]
    size, blocks = unknowns * terms, [design.genetic]
    loading = np.kron(design.loading(effect), np.eye(terms)).reshape(traits, parities, terms, size)
    for block in design.blocks:
        shape = (steps.curves, size) if block.effects == (effect,) else (block.levels, block.size)
        blocks.append(Block(block.type, block.effects, blocks[-1].stop, *shape))
    sizes = design.sizes
    design = replace(
        design,
        sizes=sizes._replace(
            terms=sizes.terms + terms, run_effects=sizes.run_effects + 1, record_effects=sizes.record_effects - 1
        ),
        blocks=tuple(blocks[1:]),
        basis=np.hstack([design.basis, steps.point_terms]),
        terms=design.terms | {effect: sizes.terms + np.arange(terms)},
        loadings=design.loadings | {effect: loading},
    )
    datum = _by_run(equations.datum, effect, steps, parities)
    return equations.varied(design=design, datum=datum, absorbing=equations.triangles.whole())


def _by_run(datum: Datum, effect: str, steps: Steps, parities: int) -> Datum:
    records, level = datum.records, datum.run_levels(effect)
    slot = steps.curve_of_level[level] * parities + np.minimum(records.run_parity, parities - 1)
    slot = np.where(level < 0, -1, slot).astype(np.int32)
    copies = Copies.replace(slot, records.cow_run[records.part_cow], steps.curves, parities)
    record_copy = np.ascontiguousarray(np.delete(records.record_copy, datum.column(effect), axis=1))
    record_copy[:, datum.column(effect) :] -= len(datum.copies(effect))
    run_copy = np.column_stack([records.run_copy, slot + sum(map(len, datum.run_effects.values()))])

    old, places = datum.places[effect], np.full((3, steps.curves), 2**31 - 1, np.int32)
    for least, column in zip(places, (old.herd, old.month, old.parity), strict=True):
        np.minimum.at(least, steps.curve_of_level, column)
    closed = datum.closed
    if closed:
        part = np.zeros(steps.curves, np.uint8)
        part[steps.curve_of_level] = closed.of_level[effect]
        closed = replace(closed, of_level=closed.of_level | {effect: part})
    return replace(
        datum,
        closed=closed,
        records=replace(records, run_copy=run_copy, record_copy=record_copy),
        run_effects=datum.run_effects | {effect: copies},
        record_effects={name: one for name, one in datum.record_effects.items() if name != effect},
        places=datum.places | {effect: with_halo(LevelPlaces(*places), old.halo.everywhere(steps.curves))},
    )
