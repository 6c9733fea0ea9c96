"""Who is compared with whom: the contemporary groups, and the mates that each cow meets."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from rrtdm_cli.equations.diagonal import diagonal_blocks
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel, scratch
from rrtdm_cli.solvers.inverses import pseudo_inverses


@dataclass(frozen=True)
class Mates:
    """The other cows that a cow meets in the levels of the effects that are estimated from them."""

    noise: np.ndarray  # float32 (cows, parities): the variance of their mean, as a share of one mate's
    sibs: np.ndarray  # float32 (cows): the share of them that are her sire's daughters


def group_inverses(equations: Equations, effect: str) -> np.ndarray:
    """H⁺ of each level, with nothing absorbed, on the level's unknowns."""
    return pseudo_inverses(diagonal_blocks(equations, equations.design.block_of(effect), absorb=False))


def has_contemporary(equations: Equations, effect: str) -> np.ndarray:
    """For each level, whether it holds records of more than one cow; and last, true for records with no level."""
    datum = equations.datum
    only_cow = np.full(equations.design.block_of(effect).levels + 1, -1, np.int32)
    for part, levels in enumerate(threads.stream(lambda part: datum.record_levels(effect, part), datum.records.parts)):
        first, last = datum.records.cows_of(part)
        _note_cows(levels, datum.records.run_record[datum.records.cow_run[first : last + 1]], first, only_cow)
    only_cow[-1] = -2
    return only_cow == -2


def count_mates(equations: Equations) -> Mates:
    """Over all fixed effects and the contemporary group."""
    structure, records = equations.structure, equations.datum.records
    cows = len(records.cow_node)
    mates = Mates(np.zeros((cows, structure.parities), np.float32), np.zeros(cows, np.float32))
    for effect in structure.shared:
        if structure.model.effects[effect].type == "fixed" or effect == structure.model.contemporary_effect:
            _add_mates(equations, effect, mates)
    return mates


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
    loading = np.vstack([equations.design.loading(effect) for effect in equations.structure.genetic])
    return np.ascontiguousarray(np.linalg.pinv(loading) @ block_diag(*blocks) @ loading)


def _add_mates(equations: Equations, effect: str, mates: Mates) -> None:
    datum, records = equations.datum, equations.datum.records
    by_run, copies = effect in datum.run_effects, datum.copies(effect)
    table = (records.run_copy if by_run else records.record_copy, datum.column(effect), by_run)
    walk = (records.cow_run, records.run_record, records.run_parity, *table)

    def first_copy(part: int) -> int:
        return int(datum.rows(effect).start + copies.of_part(part).start)

    def count(part: int) -> np.ndarray:
        counts = np.zeros((len(copies.level[copies.of_part(part)]), 2), np.int32)
        _enter(np.arange(*records.cows_of(part)), *walk, first_copy(part), 1, counts)
        return counts

    totals = np.zeros((equations.design.block_of(effect).levels + 1, 2), np.int32)
    for part, counts in enumerate(threads.stream(count, records.parts)):
        np.add.at(totals, copies.level[copies.of_part(part)], counts)
    totals[-1] = 2**30  # records without a level have nothing to share
    prior = _prior_in_cows(equations, effect)

    def of_part(part: int) -> None:
        first, last = records.cows_of(part)
        sire = datum.families.parents[records.cow_node[first:last], 0]
        sire[sire < datum.families.groups] = -1
        order, everyone = np.argsort(sire, kind="stable"), totals.take(copies.level[copies.of_part(part)], 0)
        counts = (everyone, np.zeros_like(everyone), prior)
        _meet(first + order, sire[order], *walk, first_copy(part), *counts, mates.noise, mates.sibs)

    threads.each(of_part, records.parts)


def _prior_in_cows(equations: Equations, effect: str) -> float:
    """How many mates a random level's prior is worth."""
    design, structure = equations.design, equations.structure

    def variance(name: str) -> float:
        terms = design.basis[:, design.terms[name]] if name in design.terms else np.ones((1, 1))
        loading = design.loadings[name]
        return float(np.einsum("kl,tpku,tplu->", terms.T @ terms / len(terms), loading, loading) / loading.shape[1])

    if design.block_of(effect).type == "fixed":
        return 0.0
    return sum(map(variance, structure.absorbed + structure.direct)) / variance(effect)


@hot_kernel
def _note_cows(levels: np.ndarray, cow_record: np.ndarray, first_cow: int, only_cow: np.ndarray) -> None:
    """-1 until a level has a cow, then that cow, and -2 once it has another."""
    for cow in range(len(cow_record) - 1):
        for record in range(cow_record[cow] - cow_record[0], cow_record[cow + 1] - cow_record[0]):
            known = only_cow[levels[record]]
            only_cow[levels[record]] = first_cow + cow if known == -1 or known == first_cow + cow else -2


@hot_kernel
def _enter(
    cows: np.ndarray,
    cow_run: np.ndarray,
    run_record: np.ndarray,
    run_parity: np.ndarray,
    table: np.ndarray,
    column: int,
    by_run: bool,
    first_copy: int,
    step: int,
    counts: np.ndarray,
) -> None:
    """Add `step` to each level's count of cows, and to its count of those who start a lactation in it."""
    for cow in cows:
        previous, parity = -1, -1
        for run in range(cow_run[cow], cow_run[cow + 1]):
            for row in range(run, run + 1) if by_run else range(run_record[run], run_record[run + 1]):
                copy = table[row, column] - first_copy
                if copy != previous:
                    counts[copy, 0] += step
                    counts[copy, 1] += step * (run_parity[run] != parity)
                previous, parity = copy, int(run_parity[run])


@hot_kernel
def _meet(
    cows: np.ndarray,
    sires: np.ndarray,
    cow_run: np.ndarray,
    run_record: np.ndarray,
    run_parity: np.ndarray,
    table: np.ndarray,
    column: int,
    by_run: bool,
    first_copy: int,
    everyone: np.ndarray,
    family: np.ndarray,
    prior: float,
    noise: np.ndarray,
    sibs: np.ndarray,
) -> None:
    """In a lactation a cow meets those in her first level, and those who start theirs in her later ones.

    `cows` come sire by sire. Each family is entered in `family`, counted in the same way, and taken out again.
    """
    met, related = scratch(noise.shape[1]), scratch(noise.shape[1])
    start = 0
    while start < len(cows):
        stop = start + 1
        while stop < len(cows) and sires[stop] == sires[start] >= 0:
            stop += 1
        _enter(cows[start:stop], cow_run, run_record, run_parity, table, column, by_run, first_copy, 1, family)
        for cow in cows[start:stop]:
            met[:] = -1.0
            previous, parity = -1, -1
            for run in range(cow_run[cow], cow_run[cow + 1]):
                for row in range(run, run + 1) if by_run else range(run_record[run], run_record[run + 1]):
                    copy = table[row, column] - first_copy
                    if run_parity[run] != parity:
                        parity = int(run_parity[run])
                        met[parity], related[parity] = everyone[copy, 0] - 1 + prior, family[copy, 0] - 1
                    elif copy != previous:
                        # Mates who are not new to their lactation may still be new to her, in a level that is larger.
                        met[parity] = max(met[parity] + everyone[copy, 1], everyone[copy, 0] - 1 + prior)
                        related[parity] = max(related[parity] + family[copy, 1], family[copy, 0] - 1)
                    previous = copy
            share, weight = 0.0, 0.0
            for parity in range(len(met)):
                if met[parity] >= 0:
                    noise[cow, parity] += 1 / max(met[parity], 1e-3)
                    share += min(related[parity], met[parity]) / (met[parity] + 1)
                    weight += met[parity] / (met[parity] + 1)
            sibs[cow] = max(sibs[cow], share / max(weight, 1e-300))  # the effects compare much the same cows
        _enter(cows[start:stop], cow_run, run_record, run_parity, table, column, by_run, first_copy, -1, family)
        start = stop
