"""The model that the simulated data follow. Its numbers are plausible for Holsteins, but are no estimates."""

from typing import Any

import numpy as np
from numpy.polynomial import legendre

PARITIES = 3
TERMS = 3
FIRST_DIM, LAST_DIM = 5, 305

# Days count from 1970, as in Arrow.
FIRST_YEAR, YEARS = 2014, 11
FIRST_DAY = int(np.datetime64(f"{FIRST_YEAR}-01-01").astype(int))
LAST_DAY = int(np.datetime64(f"{FIRST_YEAR + YEARS - 1}-12-31").astype(int))
FOUNDING_YEAR = 1988
YOUNGEST_CALVING = 670  # days of age
OLDEST_PARENT = 8  # in years of birth
POLYGENIC = 0.2  # the share of the genetic covariance that is not from loci, where there are any

GROUP_YEARS = [FOUNDING_YEAR, 1996, 2001, 2005, 2008, 2011, 2014, 2017, 2020]
SEASON_MONTHS = [1, 5, 9]
PERIOD_YEARS = [2014, 2018, 2022]
LONG_INTERVAL = 400
REGIONS = 2
COWS_FOR_ALL_CLASSES = 20_000

RESIDUAL_BREAKS = [5, 46, 116, 266]
RESIDUAL_VARIANCES = np.array([[7.2, 4.8, 3.7, 3.4], [12.5, 7.7, 5.3, 4.5], [15.0, 9.0, 6.1, 4.9]])  # parity, stage
SCHEME_WEIGHTS = {"monthly": 1.0, "am": 0.92, "pm": 0.90}
MEAN_CURVES = np.array([[25.0, -2.4, -0.9], [29.0, -4.6, -0.7], [31.0, -5.3, -0.8]])  # parity, term

COEFFICIENTS = [f"milk_p{parity + 1}_c{term}" for parity in range(PARITIES) for term in range(TERMS)]


def _correlations(first_second: float, first_third: float, second_third: float) -> np.ndarray:
    return np.array([[1, first_second, first_third], [first_second, 1, second_third], [first_third, second_third, 1]])


def _covariance(deviations: Any, within: np.ndarray, between: list[np.ndarray]) -> np.ndarray:
    """Each Cholesky component of the terms has its own correlations between parities, so the sum is definite."""
    components = np.linalg.cholesky(within).T
    correlation = sum(np.kron(across, np.outer(c, c)) for across, c in zip(between, components, strict=True))
    return np.round(correlation * np.outer(deviations, deviations), 4)


GENETIC = _covariance(
    [2.2, 0.70, 0.45, 2.5, 0.95, 0.55, 2.6, 1.05, 0.60],
    _correlations(0.20, -0.35, -0.10),
    [_correlations(0.85, 0.80, 0.95), _correlations(0.65, 0.58, 0.88), _correlations(0.60, 0.52, 0.80)],
)
PERMANENT = _covariance(
    [2.5, 1.10, 0.70, 3.2, 1.50, 0.95, 3.4, 1.65, 1.05],
    _correlations(-0.05, -0.15, -0.10),
    [_correlations(0.45, 0.35, 0.50), _correlations(0.22, 0.15, 0.28), _correlations(0.14, 0.10, 0.18)],
)


def curve_columns(cows: int) -> list[str]:
    """What the fixed curves are by. A small population could not fill all the classes."""
    finer = ["period", "interval_class", "region"] if cows >= COWS_FOR_ALL_CLASSES else []
    return ["parity", "age_class", "season", *finer]


def basis(dim: np.ndarray) -> np.ndarray:
    """Legendre terms, one row a day."""
    x = 2 * (dim - FIRST_DIM) / (LAST_DIM - FIRST_DIM) - 1
    return legendre.legvander(x, TERMS - 1) * np.sqrt(2 * np.arange(TERMS) + 1)


def lactation_weights() -> np.ndarray:
    """From coefficients to the lactation yield, averaged over the parities."""
    return np.tile(basis(np.arange(FIRST_DIM, LAST_DIM + 1)).sum(axis=0), PARITIES) / PARITIES


def year_of(day: np.ndarray) -> np.ndarray:
    return _by_table(day, "Y") + 1970


def month_of(day: np.ndarray) -> np.ndarray:
    return _by_table(day, "M") % 12 + 1


def _by_table(day: np.ndarray, unit: str) -> np.ndarray:
    days = np.arange(day.max(initial=0) + 1).astype("datetime64[D]")
    return days.astype(f"datetime64[{unit}]").astype(np.int16)[day]


def days_in(year: int, count: int, random: np.random.Generator) -> np.ndarray:
    return int(np.datetime64(f"{year}-01-01").astype(int)) + random.integers(365, size=count, dtype=np.int32)
