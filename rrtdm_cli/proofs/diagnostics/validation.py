"""Interbull's tests I to IV, and the regression of whole on partial data.

Values come in genetic standard deviations, on the breeding value scale.
"""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.model.schema.validation import Validation
from rrtdm_cli.pedigree.pedigree import Pedigree
from rrtdm_cli.proofs.diagnostics.sampling_error import Bootstrap, Estimate, slope, slope_within, within
from rrtdm_cli.proofs.diagnostics.verdicts import Outcome, Rule, too_few

_LEAST_YEARS = 4
# Added to the gain in reliability, whose inverse weighs a bull: proofs also move when relatives' data grow.
_OTHER_CHANGE = 0.02


@dataclass(frozen=True)
class BullYears:
    """One entry for each bull and year in which daughters of his first calved."""

    bull: np.ndarray
    year: np.ndarray
    daughters: np.ndarray
    deviation: np.ndarray


@dataclass(frozen=True)
class AddedDaughters:
    """One entry for each bull that had daughters in the truncated data."""

    bull: np.ndarray
    earlier: np.ndarray  # the daughters then
    mean_year: np.ndarray  # of their first calvings; 0 if none is known
    added: np.ndarray  # (bulls, years): first calvers in each year since
    first_year: int  # of those


@dataclass(frozen=True)
class Evaluated:
    """By row of the pedigree."""

    pedigree: Pedigree
    year: np.ndarray
    value: np.ndarray  # in genetic standard deviations
    reliability: np.ndarray
    information: np.ndarray  # the precision that its own records and its progeny give


@dataclass(frozen=True)
class YearlyVariances:
    year: np.ndarray
    animals: np.ndarray
    variance: np.ndarray  # as a share of the model's
    standard_error: np.ndarray


def first_lactation_trend(year: np.ndarray, whole: np.ndarray, first: np.ndarray, keys: Validation) -> Outcome:
    """Method I: the trend of bulls' proofs from all lactations, less that from first lactations."""
    recent = (year >= 0) & (year > year.max(initial=0) - keys.birth_years)
    year, difference = year[recent], (whole - first)[recent]
    if len(year) < keys.least_bulls or len(np.unique(year)) < _LEAST_YEARS:
        return too_few("I", len(year), f"{keys.least_bulls} bulls from {_LEAST_YEARS} birth years")
    trend = slope(year - year.mean(), difference - difference.mean(), np.ones(len(year)), np.arange(len(year)))
    return Rule(keys.limits.first_lactation, keys.significance).judge("I", len(year), trend)


def daughter_deviation_trend(cells: BullYears, keys: Validation, scale: float = 1.0) -> Outcome:
    """Method II: the yearly change within bulls of their daughters' deviations. `scale` is that of file 302."""
    _, bull, years = np.unique(cells.bull, return_inverse=True, return_counts=True)
    if (count := int(np.sum(years > 1))) < keys.least_bulls:
        return too_few("II", count, f"{keys.least_bulls} bulls with daughters from two years or more")
    year, deviation = (within(bull, one, cells.daughters) for one in (cells.year, scale * cells.deviation))
    # Bulls return to service on their first daughters' luck, so even a right model's trend is somewhat below 0.
    limit = keys.limits.daughter_deviations
    doubt = "beyond the limit, so a reader of file 302 would fail it, but chance may explain the excess"
    rule = Rule(limit, keys.significance, leeway=limit, doubt=doubt)
    return rule.judge("II", count, slope(year, deviation, cells.daughters, bull))


def added_daughter_effect(
    bulls: AddedDaughters, whole: np.ndarray, partial: np.ndarray, heritability: float, keys: Validation
) -> Outcome:
    """Method III: δ in whole = a + b·partial + δ·t, t being the added daughters' share times their delay in years."""
    dated = bulls.mean_year > 0
    earlier, added, mean_year, whole, partial = (
        one[dated] for one in (bulls.earlier, bulls.added, bulls.mean_year, whole, partial)
    )
    total = earlier + added.sum(axis=1)
    if (count := int(np.sum(total >= earlier + keys.daughters))) < keys.least_bulls:
        return too_few("III", count, f"{keys.least_bulls} proven bulls with {keys.daughters} more daughters since")
    years = bulls.first_year + np.arange(added.shape[1])
    delay = np.sum(added * (years - mean_year[:, None]), axis=1) / total
    ratio = (4 - heritability) / heritability
    weights = 1 / (total / (total + ratio) - earlier / (earlier + ratio) + _OTHER_CHANGE)
    design = np.column_stack([np.ones(len(total)), partial - partial.mean(), delay])

    def effect(copies: np.ndarray) -> float:
        weighted = design.T * (weights * copies)
        return float(np.linalg.lstsq(weighted @ design, weighted @ whole, rcond=None)[0][2])

    generator, size = np.random.default_rng(keys.seed), len(total)
    draws = [effect(np.bincount(generator.integers(size, size=size), minlength=size)) for _ in range(keys.samples)]
    rule = Rule(keys.limits.added_daughters, keys.significance, chance_passes=True)
    return rule.judge("III", count, Bootstrap(effect(np.ones(size)), np.array(draws)))


def variances_of(animals: Evaluated, members: np.ndarray, keys: Validation) -> YearlyVariances:
    """Of those `members` whose parents are both known."""
    pedigree, value, unknown = animals.pedigree, animals.value, 1 - animals.reliability
    rows = np.flatnonzero(members & (pedigree.sire >= 0) & (pedigree.dam >= 0))
    sire, dam = pedigree.sire[rows], pedigree.dam[rows]
    sampling, parents_error = value[rows] - (value[sire] + value[dam]) / 2, (unknown[sire] + unknown[dam]) / 4
    prior, information = pedigree.mendelian_variance[rows], animals.information[rows]
    return mendelian_variances(animals.year[rows], sampling, prior, information, parents_error, keys)


def mendelian_variances(
    year: np.ndarray,
    sampling: np.ndarray,
    prior: np.ndarray,
    information: np.ndarray,
    parents_error: np.ndarray,
    keys: Validation,
) -> YearlyVariances:
    """The mean of (m² + PEV(m)) / δ by birth year, for estimated Mendelian `sampling` terms m of `prior` variance δ.

    The animal's records and progeny measure parent average + m with the precision `information`, and the parent
    average has the error variance `parents_error`. So var(m̂) = δ² / (δ + parents_error + 1 / information).
    """
    explained = prior * information / (1 + (prior + parents_error) * information)
    terms = np.square(sampling) / prior + 1 - explained
    years, place, count = np.unique(year, return_inverse=True, return_counts=True)
    mean = np.bincount(place, terms) / count
    error = np.sqrt(np.bincount(place, np.square(terms - mean[place])) / np.maximum(count - 1, 1) / count)
    used = (years >= 0) & (count >= keys.least_a_year)
    used &= years > years[used].max(initial=0) - keys.birth_years
    return YearlyVariances(years[used], count[used], mean[used], error[used])


def variance_trend(test: str, yearly: YearlyVariances, keys: Validation) -> Outcome:
    """Method IV: the slope of the yearly variances, as a share of their mean. Outlying years are only named."""
    from scipy.special import ndtri

    count = int(yearly.animals.sum())
    if len(yearly.year) < _LEAST_YEARS or count < keys.least_bulls:
        return too_few(test, count, f"{_LEAST_YEARS} birth years of {keys.least_a_year} animals with both parents")
    year = yearly.year - np.average(yearly.year, weights=yearly.animals)
    mean = np.average(yearly.variance, weights=yearly.animals)
    leverage = yearly.animals * year / (yearly.animals @ np.square(year)) / mean
    trend, error = float(leverage @ yearly.variance), float(np.linalg.norm(leverage * yearly.standard_error))
    gap = np.abs(yearly.variance - mean * (1 + trend * year))
    # Pooled, since a year whose terms happen to be small also seems to have a small error.
    pooled = np.sqrt(np.sum(np.square(yearly.animals * yearly.standard_error)) / count / yearly.animals)
    outlying = (gap > -ndtri(0.025 / len(year)) * pooled) & (gap > keys.outlier_tolerance * mean)
    note = f"outlying years: {' '.join(map(str, yearly.year[outlying]))}" if outlying.any() else ""
    rule = Rule(keys.limits.variance, keys.significance, chance_passes=True)
    return rule.judge(test, count, Estimate(trend, error), note)


def whole_on_partial(
    year: np.ndarray, sire: np.ndarray, whole: np.ndarray, partial: np.ndarray, keys: Validation
) -> list[Outcome]:
    """Legarra and Reverter's statistics, for animals whose records all came later. Both values are on one base.

    Dispersion and accuracy are within birth years, as the trend would flatter both. Half sibs err together.
    """
    count, ones = len(year), np.ones(len(year))
    cohort, family = (np.unique(one, return_inverse=True)[1] for one in (year, sire))
    before, after = within(cohort, partial, ones), within(cohort, whole, ones)
    if count < keys.least_cows or family.max() + 1 < keys.least_bulls or not before.any():
        need = f"{keys.least_cows} cows by {keys.least_bulls} sires whose first records came later"
        return [too_few(test, count, need) for test in ("bias", "dispersion", "accuracy")]
    bias, dispersion = slope(ones, partial - whole, ones, family), slope_within(cohort, partial, whole, family)
    correlation = float(before @ after / np.linalg.norm(before) / np.linalg.norm(after))
    return [
        Rule(keys.limits.bias, keys.significance).judge("bias", count, bias),
        Rule(keys.limits.dispersion, keys.significance, expected=1.0).judge("dispersion", count, dispersion),
        Outcome("accuracy", count, correlation),
    ]
