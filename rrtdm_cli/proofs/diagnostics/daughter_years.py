"""Bulls' daughters by the year of their first calving, for Interbull's methods II and III."""

import numpy as np

from rrtdm_cli.equations.genetic_prior import plain_pedigree
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.proofs.contemporaries import has_contemporary
from rrtdm_cli.proofs.diagnostics.validation import AddedDaughters, BullYears


def cow_deviations(equations: Equations, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By row of the pedigree, what a cow's records say of her value less her parent average, and the weight of that.

    `weights` make the value from the genetic coefficients. With s the change in her records that goes with one unit
    of it, and ε her records less all but her own Mendelian sampling, the deviation is s′R⁻¹ε / s′R⁻¹s. Unlike a whole
    curve it exists however few her records are. Records without a contemporary are left out.
    """
    design, datum, records = equations.design, equations.datum, equations.datum.records
    families = plain_pedigree(equations.prior, "Interbull's method II").families
    sizes, genetic = design.sizes, design.genetic.of(x)
    function = weights @ design.genetic_loading
    variance = function @ function
    loading = equations.direct_loading.reshape(sizes.own_parities, sizes.traits, sizes.own_terms, -1)
    response = np.einsum("ptk,dk->pdt", loading @ function / variance, design.basis[:, : sizes.own_terms])
    group = equations.structure.model.contemporary_effect
    compared = has_contemporary(equations, group) if group in equations.structure.shared else None
    deviation, weight = np.zeros((2, len(families)))

    def take(part: int, weighted: np.ndarray) -> None:
        first, last = records.cows_of(part)
        node = records.cow_node[first:last]
        cow = np.repeat(np.arange(len(node)), np.diff(records.run_record[records.cow_run[first : last + 1]]))
        point, residual_class = records.cell[records.records_of(part)].T
        parity = np.minimum(records.class_parity[residual_class], sizes.own_parities - 1)
        parents = families.parents[node]
        sampling = genetic[node] - np.einsum("cs,csu->cu", (parents >= 0) / 2, genetic[parents])
        curves = np.einsum("cu,ptku->cptk", sampling, loading)
        own = np.einsum("rtk,rk->rt", curves[cow, parity], design.basis[point, : sizes.own_terms])
        s = response[parity, point]
        if compared is not None:
            s *= compared[datum.record_levels(str(group), part), None]
        s_precision = np.einsum("rt,rtv->rv", s, design.precision[residual_class])
        information = np.bincount(cow, np.sum(s_precision * s, axis=1))
        total = np.bincount(cow, np.sum(s * weighted + s_precision * own, axis=1))
        deviation[node] = np.divide(total, information, out=np.zeros(len(node)), where=information > 0)
        weight[node] = information / (1 + information * variance * families.mendelian_variance[node])

    equations.residual(x, np.empty_like(x), take=take)
    return deviation[families.node], weight[families.node]


def bull_years(
    chosen: np.ndarray, sire: np.ndarray, year: np.ndarray, value: np.ndarray, deviation: np.ndarray, weight: np.ndarray
) -> BullYears:
    """The `chosen` bulls' daughter deviations, on the scale of `value`. All arrays are by row of the pedigree."""
    cows = np.flatnonzero((sire >= 0) & chosen[sire] & (year >= 0) & (weight > 0))
    keys, cell, daughters = np.unique(
        (sire[cows].astype(np.int64) << 32) + year[cows], return_inverse=True, return_counts=True
    )
    mean = np.bincount(cell, weight[cows] * deviation[cows]) / np.bincount(cell, weight[cows])
    return BullYears(keys >> 32, keys & 0xFFFFFFFF, daughters, value[keys >> 32] + 2 * mean)


def added_daughters(
    chosen: np.ndarray, sire: np.ndarray, year: np.ndarray, earlier: np.ndarray, cut: int, years: int
) -> AddedDaughters:
    """`earlier` cows have records up to the year `cut`. One that calved by then but was tested later counts as new."""
    old = (sire >= 0) & chosen[sire] & earlier
    bulls, place, count = np.unique(sire[old], return_inverse=True, return_counts=True)
    dated, total = (np.bincount(place, terms) for terms in (year[old] >= 0, np.maximum(year[old], 0)))
    mean_year = np.divide(total, dated, out=np.zeros(len(bulls)), where=dated > 0)
    new = (year >= 0) & ~earlier & np.isin(sire, bulls)
    cell = np.searchsorted(bulls, sire[new]) * years + np.clip(year[new] - cut - 1, 0, years - 1)
    added = np.bincount(cell, minlength=len(bulls) * years).reshape(len(bulls), years)
    return AddedDaughters(bulls, count, mean_year, added, cut + 1)
