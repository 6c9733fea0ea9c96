"""Scale the records of each stratum, such as a herd-year, to the population's variance.

Deviations are from the least-squares fit of the fixed effects, and their variance is taken within contemporary groups,
in units of the population's for the same parity and stage. Two shrinkages, each by degrees of freedom d:

    herd = (Σ squares + ν_population) / (d + ν_population)        stratum = (Σ squares + ν_herd · herd) / (d + ν_herd)
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rrtdm_cli.equations.operator import Equations, make_equations
from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.model.covariances import Covariances
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.pedigree.pedigree_prior import PedigreePrior


@dataclass(frozen=True)
class Scales:
    """Each (strata, traits)."""

    scale: np.ndarray
    records: np.ndarray
    degrees: np.ndarray  # of freedom


def least_squares_equations(structure: Structure, datum: Datum) -> Equations:
    """The model with its random effects at 0, and each trait on its own with equal weights."""
    factors = {key: np.zeros((structure.own_size(*names), 1)) for key, names in structure.model.correlated.items()}
    residual = np.tile(np.eye(structure.traits), (1, len(structure.model.residual.breaks or [0]), 1, 1))
    prior = PedigreePrior(datum.families, large=datum.large)
    equations = make_equations(structure, Covariances(factors, residual), datum, prior)
    return equations.varied(design=replace(equations.design, precision=(equations.design.precision > 0).astype(float)))


def deviations(equations: Equations, x: np.ndarray) -> np.ndarray:
    """(records, traits): what the least-squares solution x leaves, and 0 where a trait is missing."""
    records = equations.datum.records
    out = np.empty_like(records.values)
    equations.residual(x, np.empty_like(x), take=lambda part, left: np.copyto(out[records.records_of(part)], left))
    return out


def estimate_scales(
    structure: Structure, datum: Datum, left: np.ndarray, stratum: np.ndarray, herd_of_stratum: np.ndarray
) -> Scales:
    """`left` is from `deviations`; `stratum` is each record's, or -1."""
    keys, strata = structure.model.herd_variance, len(herd_of_stratum)
    assert keys is not None
    sums = np.stack([_sums(structure, datum, left, stratum, strata, trait) for trait in range(structure.traits)], -1)
    squares, degrees, counts = sums
    of_herd = np.zeros((2, herd_of_stratum.max(initial=0) + 1, structure.traits))
    np.add.at(of_herd.swapaxes(0, 1), herd_of_stratum, sums[:2].swapaxes(0, 1))
    variance = ((of_herd[0] + keys.population_degrees) / (of_herd[1] + keys.population_degrees))[herd_of_stratum]
    if len(keys.by) > 1:
        variance = (squares + keys.herd_degrees * variance) / (degrees + keys.herd_degrees)
    return Scales(1 / np.sqrt(variance), counts, degrees)


def stratum_means(datum: Datum, left: np.ndarray, stratum: np.ndarray, strata: int) -> np.ndarray:
    """(strata, traits). They are 0 where fixed contemporary groups lie within the strata."""

    def of_part(part: int) -> np.ndarray:
        return stratum[datum.records.records_of(part)]

    return np.array([_means(datum, left, trait, of_part, stratum, strata)[0][:-1] for trait in range(left.shape[1])]).T


def scale_records(datum: Datum, left: np.ndarray, stratum: np.ndarray, scale: np.ndarray, means: np.ndarray) -> None:
    """In place, about each stratum's mean deviation."""
    records = datum.records
    for trait, (factor, mean) in enumerate(zip(scale.T, means.T, strict=True)):
        for part in records.parts:
            own, used = _used(datum, stratum, part, trait)
            where = stratum[own][used]
            records.values[own, trait][used] += (factor[where] - 1) * (left[own, trait][used] - mean[where])


def _used(datum: Datum, stratum: np.ndarray, part: int, trait: int) -> tuple[slice, np.ndarray]:
    own = datum.records.records_of(part)
    return own, (stratum[own] >= 0) & (datum.records.class_weights[:, trait] > 0)[datum.records.cell[own, 1]]


def _means(
    datum: Datum, left: np.ndarray, trait: int, groups_of: Callable[[int], np.ndarray], stratum: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's mean and size. `groups_of` gives those of a part's records; -1 comes last, with a size of 0."""
    totals, sizes = np.zeros((2, count + 1))
    for part in datum.records.parts:
        own, used = _used(datum, stratum, part, trait)
        group = groups_of(part)[used]
        np.add.at(totals, group, left[own, trait][used])
        np.add.at(sizes, group, 1.0)
    sizes[-1] = 0
    return totals / np.maximum(sizes, 1), sizes


def _sums(
    structure: Structure, datum: Datum, left: np.ndarray, stratum: np.ndarray, strata: int, trait: int
) -> np.ndarray:
    """(3, strata): the standardised squares, their degrees of freedom, and the records."""
    records, name = datum.records, str(structure.model.contemporary_effect)
    effect, parities = structure.model.effects[name], structure.parities_of(name)

    def groups_of(part: int) -> np.ndarray:
        level, parity = datum.record_levels(name, part), records.class_parity[records.cell[records.records_of(part), 1]]
        return np.where(level < 0, -1, level * np.int64(parities) + np.minimum(parity, parities - 1))

    groups = (int(datum.copies(name).level.max()) + 1) * parities
    mean, size = _means(datum, left, trait, groups_of, stratum, groups)
    share = np.maximum(1 - (effect.terms if effect.type == "fixed" else 1) / np.maximum(size, 1), 0)
    kinds, kind_of_class = np.unique([records.class_parity, records.class_stage], axis=1, return_inverse=True)
    kind_of_class = kind_of_class.ravel()  # numpy 2.0.0 keeps the axes
    sums = np.zeros((3, strata * kinds.shape[1]))
    for part in records.parts:
        own, used = _used(datum, stratum, part, trait)
        group = groups_of(part)[used]
        cell = stratum[own][used] * np.int64(kinds.shape[1]) + kind_of_class.ravel()[records.cell[own, 1][used]]
        squares = np.square(left[own, trait][used] - mean[group]) * (share[group] > 0)
        for total, weights in zip(sums, (squares, share[group], 1.0), strict=True):
            np.add.at(total, cell, weights)
    squares, degrees, counts = sums.reshape(3, strata, kinds.shape[1])
    varies = squares.sum(axis=0) > 0
    unit = squares.sum(axis=0)[varies] / degrees.sum(axis=0)[varies]
    return np.array([(squares[:, varies] / unit).sum(axis=1), degrees[:, varies].sum(axis=1), counts.sum(axis=1)])
