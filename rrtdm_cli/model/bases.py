"""The values of a basis at given times."""

import numpy as np

from rrtdm_cli.model.schema.bases import AliSchaeffer, Curve, Legendre, Polynomial, Wilmink
from rrtdm_cli.model.structure import Structure

# The time of a whole-lactation record. It is held as its daily mean, so that a constant term stays 1.
WHOLE_LACTATION = np.nan


def curve_values(basis: Curve, times: np.ndarray, time_range: tuple[float, float]) -> np.ndarray:
    """(times, terms)."""
    times = np.asarray(times, float)
    first, last = time_range
    if isinstance(basis, Legendre):
        standardised = 2 * (times - first) / (last - first) - 1
        squares = (2 * np.arange(basis.terms) + 1) / (2 if basis.scaling == "orthonormal" else 1)
        return np.polynomial.legendre.legvander(standardised, basis.terms - 1) * np.sqrt(squares)
    if isinstance(basis, Polynomial):
        return np.vander(times / basis.scale, basis.terms, increasing=True)
    if isinstance(basis, Wilmink):
        return np.column_stack([np.ones_like(times), times, np.exp(-basis.decay * times)])
    if isinstance(basis, AliSchaeffer):
        share = times / last
        return np.column_stack([np.ones_like(times), share, share**2, -np.log(share), np.log(share) ** 2])
    from scipy.interpolate import BSpline

    knots = np.pad(basis.knots, basis.degree, mode="edge")
    return BSpline.design_matrix(times, knots, basis.degree).toarray()


def effect_values(
    structure: Structure, effect: str, times: np.ndarray, covariates: np.ndarray | None = None
) -> np.ndarray:
    """(times, terms) for any effect. `covariates` has a column for each of the model's."""
    basis = structure.model.effects[effect].basis
    if basis is None:
        return np.ones((len(times), 1))
    if basis.type == "columns":
        assert covariates is not None
        return covariates[:, [structure.model.covariates.index(column) for column in basis.columns]]
    assert structure.time_range is not None
    if (lactations := structure.model.lactation_records) is None:
        return curve_values(basis, times, structure.time_range)
    whole, (first, last) = np.isnan(times), lactations.sum
    values = curve_values(basis, np.where(whole, first, times), structure.time_range)
    values[whole] = curve_values(basis, np.arange(first, last + 1), structure.time_range).mean(axis=0)
    return values
