"""Who is compared with whom: the contemporary groups, and each cow's and each sire's share in them."""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.equations.diagonal import diagonal_blocks
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.solvers.inverses import pseudo_inverses


@dataclass(frozen=True)
class Shares:
    """Of the weight of her contemporary groups, averaged over a cow's records."""

    own: np.ndarray  # (cows, parities): hers
    sibs: np.ndarray  # (cows): her paternal half sibs', as a share of what is not hers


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


def shares(equations: Equations, effect: str) -> Shares:
    datum, records = equations.datum, equations.datum.records
    class_weight = np.einsum("ctt->c", equations.design.precision)
    total = np.zeros(equations.design.block_of(effect).levels + 1)
    for part, levels in enumerate(threads.stream(lambda part: datum.record_levels(effect, part), records.parts)):
        _add_weights(levels, records.cell[records.records_of(part)], class_weight, total)
    total += _prior_weight(equations, effect)
    total[-1] = np.inf

    own = np.zeros((len(records.cow_node), equations.structure.parities), np.float32)
    sibs = np.zeros(len(own), np.float32)

    def of_part(part: int) -> None:
        first, last = records.cows_of(part)
        sire = datum.families.parents[records.cow_node[first:last], 0]
        sire[sire < datum.families.groups] = -1
        order = np.argsort(sire, kind="stable")
        arrays = (records.cow_run, records.run_record, records.run_parity, records.cell, class_weight)
        scratch = (np.zeros(len(total)), np.empty(own.shape[1]))
        levels = datum.record_levels(effect, part)
        _shares(first + order, sire[order], *arrays, levels, records.records_of(part).start, total, *scratch, own, sibs)

    threads.each(of_part, records.parts)
    return Shares(own, sibs)


def _prior_weight(equations: Equations, effect: str) -> float:
    """A random group's prior, as the weight of records that it is worth."""
    design = equations.design
    if design.block_of(effect).type == "fixed":
        return 0.0
    terms = design.basis[:, design.terms[effect]] if effect in design.terms else np.ones((1, 1))
    variances = np.einsum("kl,tpku,tplu->t", terms.T @ terms / len(terms), *[design.loadings[effect]] * 2)
    return float(np.sum(design.loadings[effect].shape[1] / variances))


@hot_kernel
def _note_cows(levels: np.ndarray, cow_record: np.ndarray, first_cow: int, only_cow: np.ndarray) -> None:
    """-1 until a level has a cow, then that cow, and -2 once it has another."""
    for cow in range(len(cow_record) - 1):
        for record in range(cow_record[cow] - cow_record[0], cow_record[cow + 1] - cow_record[0]):
            known = only_cow[levels[record]]
            only_cow[levels[record]] = first_cow + cow if known == -1 or known == first_cow + cow else -2


@hot_kernel
def _add_weights(levels: np.ndarray, cell: np.ndarray, class_weight: np.ndarray, total: np.ndarray) -> None:
    for record in range(len(levels)):
        total[levels[record]] += class_weight[cell[record, 1]]


@hot_kernel
def _shares(
    cows: np.ndarray,
    sires: np.ndarray,
    cow_run: np.ndarray,
    run_record: np.ndarray,
    run_parity: np.ndarray,
    cell: np.ndarray,
    class_weight: np.ndarray,
    levels: np.ndarray,
    origin: int,
    total: np.ndarray,
    weight_in: np.ndarray,
    parity_weight: np.ndarray,
    own: np.ndarray,
    sibs: np.ndarray,
) -> None:
    """`cows` come sire by sire. A family's weight in each level is built up in `weight_in`, read, and taken down."""
    start = 0
    while start < len(cows):
        stop = start + 1
        while stop < len(cows) and sires[stop] == sires[start] >= 0:
            stop += 1
        for cow in cows[start:stop]:
            for record in range(run_record[cow_run[cow]], run_record[cow_run[cow + 1]]):
                weight_in[levels[record - origin]] += class_weight[cell[record, 1]]
        for cow in cows[start:stop]:
            family = 0.0
            for record in range(run_record[cow_run[cow]], run_record[cow_run[cow + 1]]):
                level = levels[record - origin]
                family += class_weight[cell[record, 1]] * weight_in[level] / total[level]
            sibs[cow] = family
        for cow in cows[start:stop]:
            for record in range(run_record[cow_run[cow]], run_record[cow_run[cow + 1]]):
                weight_in[levels[record - origin]] = 0.0
        for cow in cows[start:stop]:
            records = range(run_record[cow_run[cow]], run_record[cow_run[cow + 1]])
            for record in records:
                weight_in[levels[record - origin]] += class_weight[cell[record, 1]]
            parity_weight[:] = 0.0
            for run in range(cow_run[cow], cow_run[cow + 1]):
                for record in range(run_record[run], run_record[run + 1]):
                    level, weight = levels[record - origin], class_weight[cell[record, 1]]
                    parity_weight[run_parity[run]] += weight
                    own[cow, run_parity[run]] += weight * weight_in[level] / total[level]
            for record in records:
                weight_in[levels[record - origin]] = 0.0
            hers, weight = 0.0, 0.0
            for parity in range(len(parity_weight)):
                hers, weight = hers + own[cow, parity], weight + parity_weight[parity]
                own[cow, parity] /= max(parity_weight[parity], 1e-300)
            sibs[cow] = min(1.0, max(0.0, sibs[cow] - hers) / max(weight - hers, 1e-4 * weight))
        start = stop
