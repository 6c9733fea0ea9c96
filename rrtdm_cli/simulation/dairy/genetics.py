"""True breeding values: the parents' average plus Mendelian sampling."""

import numpy as np

from rrtdm_cli.pedigree.inbreeding import inbreeding_coefficients, mendelian_variances
from rrtdm_cli.pedigree.pedigree import UNKNOWN
from rrtdm_cli.simulation.dairy.design import GROUP_YEARS


def correlated(first_draw: np.ndarray, covariance: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Normal rows with this covariance, whose first element comes from the given standard normal draw."""
    draws = random.standard_normal((len(first_draw), len(covariance)))
    draws[:, 0] = first_draw
    return draws @ np.linalg.cholesky(covariance).T


def breeding_values(
    parents: np.ndarray,
    first_draw: np.ndarray,
    covariance: np.ndarray,
    cohorts: dict[int, slice],
    random: np.random.Generator,
) -> np.ndarray:
    """Animals × coefficients. An unknown parent is worth the mean of the three cohorts before its group's years."""
    mendelian_variance = mendelian_variances(parents, inbreeding_coefficients(parents))
    values = np.zeros((len(parents), len(covariance)), np.float32)
    group = np.zeros(len(covariance), np.float32)
    for year, cohort in cohorts.items():
        if year in GROUP_YEARS[1:] and len(before := values[cohorts[year - 3].start : cohort.start]):
            group = before.mean(axis=0, dtype=np.float64).astype(np.float32)
        own = correlated(first_draw[cohort], covariance, random)
        own *= np.sqrt(mendelian_variance[cohort, None])
        for parent in parents[cohort].T:
            own += 0.5 * np.where(parent[:, None] == UNKNOWN, group, values[parent])
        values[cohort] = own
    return values
