"""Who is compared with whom: the contemporary groups, and the mates that each cow meets."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from rrtdm_cli.equations.diagonal import diagonal_blocks
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.packed import Datum, Walk
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel, scratch
from rrtdm_cli.solvers.inverses import pseudo_inverses


class _Levels(NamedTuple):
    """Where a part's runs or records have their copies of an effect."""

    table: np.ndarray
    column: int
    by_run: bool
    first_copy: int


def _levels_of(datum: Datum, effect: str, part: int) -> _Levels:
    by_run, first_copy = (
        effect in datum.run_effects,
        datum.rows(effect).start + datum.copies(effect).of_part(part).start,
    )
    table = datum.records.run_copy if by_run else datum.records.record_copy
    return _Levels(table, datum.column(effect), by_run, int(first_copy))


def group_inverses(equations: Equations, effect: str) -> np.ndarray:
    """H⁺ of each level, with nothing absorbed, on the level's unknowns."""
    return pseudo_inverses(diagonal_blocks(equations, equations.design.block_of(effect), absorb=False))


def has_contemporary(equations: Equations, effect: str) -> np.ndarray:
    """For each level, whether it holds records of more than one cow; and last, true for records with no level."""
    datum, records, copies = equations.datum, equations.datum.records, equations.datum.copies(effect)
    of_copy, only_cow = (
        np.full(count, -1, np.int32) for count in (len(copies), equations.design.block_of(effect).levels + 1)
    )

    def of_part(part: int) -> None:
        _note_cows(*records.cows_of(part), records.walk, _levels_of(datum, effect, part), of_copy[copies.of_part(part)])
        records.release(part)

    threads.each(of_part, records.parts)
    _join_copies(copies.level, of_copy, only_cow)
    only_cow[-1] = -2
    return only_cow == -2


def compared_in(equations: Equations) -> list[str]:
    """The effects whose levels are estimated from a cow's mates: all shared ones but a parent's own."""
    model = equations.structure.model
    parents = [model.effects[name].by for name in equations.structure.genetic]
    return [
        name
        for name in equations.structure.shared
        if model.effects[name].type == "fixed"
        or model.effects[name].by not in parents
        or name == model.contemporary_effect
    ]


def mate_noise(equations: Equations) -> np.ndarray:
    """float32 (cows, parities): the variance of her mates' mean, as a share of one mate's lasting variance."""
    noise = np.zeros((len(equations.datum.records.cow_node), equations.structure.parities), np.float32)
    for effect in compared_in(equations):
        _add_mates(equations, effect, noise)
    return noise


def prior_in_cows(equations: Equations, effect: str) -> float:
    """How many mates a random level's prior is worth; none if it is fixed."""
    if equations.design.block_of(effect).type == "fixed":
        return 0.0
    return (_lasting_variance(equations) + _residual_variance(equations, effect)) / variance_on_records(
        equations, effect
    )


def variance_on_records(equations: Equations, effect: str) -> float:
    """A mean over the days, parities and traits, each trait in residual variances."""
    design = equations.design
    terms = design.basis[:, design.terms[effect]] if effect in design.terms else np.ones((1, 1))
    loading, precision = design.loadings[effect], np.einsum("ctt->ct", design.precision)
    precision = precision[equations.datum.records.cell[equations.datum.records.records_of(_sample(equations)), 1]]
    scale = precision.sum(axis=0) / max(np.count_nonzero(precision), 1) / loading.shape[1]
    return max(
        float(np.einsum("kl,t,tpku,tplu->", terms.T @ terms / len(terms), scale, loading, loading, optimize=True)),
        1e-12,
    )


def _lasting_variance(equations: Equations) -> float:
    structure = equations.structure
    return sum(variance_on_records(equations, name) for name in structure.absorbed + structure.genetic)


def _residual_variance(equations: Equations, effect: str) -> float:
    """Of the mean of a cow's records in one level."""
    records, part = equations.datum.records, _sample(equations)
    first, last = records.cows_of(part)
    level = equations.datum.record_levels(effect, part)
    cow = np.repeat(np.arange(first, last), np.diff(records.run_record[records.cow_run[first : last + 1]]))
    return (1 + np.count_nonzero(np.diff(level) | np.diff(cow))) / max(len(level), 1)


def confounded_with_groups(equations: Equations) -> np.ndarray:
    """Q, on the genetic unknowns: what the contemporary groups take up of a curve that all their cows share.

    A group without a basis takes up the curve's mean. It takes up the shape only as far as its cows are at one stage.
    """
    datum, structure, group = equations.datum, equations.structure, equations.structure.model.contemporary_effect
    if group not in structure.shared or structure.model.effects[group].basis:
        return np.eye(equations.design.genetic.size)
    level = np.unique(datum.record_levels(group, _sample(equations)), return_inverse=True)[1]
    members = np.bincount(level)
    return _taken_up(
        equations, lambda terms: np.column_stack([np.bincount(level, t) / members for t in terms.T])[level]
    )


def confounded_with_fixed(equations: Equations) -> np.ndarray:
    """The same for the fixed effects, and a curve that all cows share."""
    fixed = np.hstack([_terms(equations, name) for name in equations.structure.model.effects_of("fixed")])
    return _taken_up(equations, lambda terms: fixed @ np.linalg.lstsq(fixed, terms)[0])


def _sample(equations: Equations) -> int:
    return len(equations.datum.records.parts) // 2


def _terms(equations: Equations, effect: str) -> np.ndarray:
    """On the records of one part."""
    design, records = equations.design, equations.datum.records
    point = records.cell[records.records_of(_sample(equations)), 0]
    return design.basis[:, design.terms[effect]][point] if effect in design.terms else np.ones((len(point), 1))


def _taken_up(equations: Equations, fit: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    blocks = []
    for effect in equations.structure.genetic:
        (traits, parities, _), terms = equations.structure.shape(effect), _terms(equations, effect)
        blocks += [np.linalg.pinv(terms.T @ terms, hermitian=True) @ (terms.T @ fit(terms))] * (traits * parities)
    loading = equations.design.genetic_loading
    return np.ascontiguousarray(np.linalg.pinv(loading) @ block_diag(*blocks) @ loading)


def _add_mates(equations: Equations, effect: str, noise: np.ndarray) -> None:
    datum, records = equations.datum, equations.datum.records
    copies = datum.copies(effect)

    def count(part: int) -> np.ndarray:
        counts = np.zeros((len(copies.level[copies.of_part(part)]), 2), np.int32)
        _count(*records.cows_of(part), records.walk, _levels_of(datum, effect, part), counts)
        records.release(part)
        return counts

    totals = np.zeros((equations.design.block_of(effect).levels + 1, 2), np.int32)
    for part, counts in enumerate(threads.stream(count, records.parts)):
        for total, column in zip(totals.T, counts.T, strict=True):
            np.add.at(total, copies.level[copies.of_part(part)], column)  # far faster than for whole rows
    totals[-1] = 2**30  # records without a level have nothing to share

    # The mates' residuals count too. Liu's B has those in the contemporary group already.
    whole = 1 + _residual_variance(equations, effect) / _lasting_variance(equations)
    prior, scale = prior_in_cows(equations, effect), whole
    if effect == equations.structure.model.contemporary_effect:
        prior, scale = prior / whole, 1.0

    def of_part(part: int) -> None:
        everyone = totals.take(copies.level[copies.of_part(part)], 0)
        _meet(*records.cows_of(part), records.walk, _levels_of(datum, effect, part), everyone, prior, scale, noise)
        records.release(part)

    threads.each(of_part, records.parts)


@hot_kernel
def _note_cows(first: int, last: int, walk: Walk, levels: _Levels, only_cow: np.ndarray) -> None:
    """-1 until a copy has a cow, then that cow, and -2 once it has another."""
    for cow in range(first, last):
        runs = walk.cow_run[cow], walk.cow_run[cow + 1]
        start, stop = runs if levels.by_run else (walk.run_record[runs[0]], walk.run_record[runs[1]])
        for row in range(start, stop):
            copy = np.uint32(levels.table[np.uint64(row), levels.column] - levels.first_copy)
            only_cow[copy] = cow if only_cow[copy] == -1 or only_cow[copy] == cow else -2


@hot_kernel
def _join_copies(level: np.ndarray, of_copy: np.ndarray, only_cow: np.ndarray) -> None:
    for copy in range(len(level)):
        cow, known = of_copy[copy], only_cow[level[copy]]
        if cow != -1:
            only_cow[level[copy]] = cow if known == -1 or known == cow else -2


@hot_kernel
def _count(first: int, last: int, walk: Walk, levels: _Levels, counts: np.ndarray) -> None:
    """Each copy's cows, and those of them who start a lactation in it."""
    for cow in range(first, last):
        previous, parity = -1, -1
        for run in range(walk.cow_run[cow], walk.cow_run[cow + 1]):
            for row in range(run, run + 1) if levels.by_run else range(walk.run_record[run], walk.run_record[run + 1]):
                copy = levels.table[row, levels.column] - levels.first_copy
                if copy != previous:
                    counts[copy, 0] += 1
                    counts[copy, 1] += walk.run_parity[run] != parity
                previous, parity = copy, int(walk.run_parity[run])


@hot_kernel
def _meet(
    first: int,
    last: int,
    walk: Walk,
    levels: _Levels,
    counts: np.ndarray,
    prior: float,
    scale: float,
    noise: np.ndarray,
) -> None:
    """In a lactation a cow meets those in her first level, and those who start theirs in her later ones."""
    met = scratch(noise.shape[1])
    for cow in range(first, last):
        met[:] = -1.0
        previous, parity = -1, -1
        for run in range(walk.cow_run[cow], walk.cow_run[cow + 1]):
            for row in range(run, run + 1) if levels.by_run else range(walk.run_record[run], walk.run_record[run + 1]):
                copy = levels.table[row, levels.column] - levels.first_copy
                if walk.run_parity[run] != parity:
                    parity = int(walk.run_parity[run])
                    met[parity] = counts[copy, 0] - 1 + prior
                elif copy != previous:
                    # Mates who are not new to their lactation may still be new to her, in a level that is larger.
                    met[parity] = max(met[parity] + counts[copy, 1], counts[copy, 0] - 1 + prior)
                previous = copy
        for parity in range(len(met)):
            if met[parity] >= 0:
                noise[cow, parity] += scale / max(met[parity], 1e-3)
