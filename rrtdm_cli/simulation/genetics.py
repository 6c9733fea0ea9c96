"""True breeding values: the parents' average plus Mendelian sampling."""

import numpy as np

from rrtdm_cli.pedigree.pedigree import UNKNOWN
from rrtdm_cli.simulation.design import GENETIC, GROUP_YEARS
from rrtdm_cli.simulation.selection import Matings


def correlated(first_draw: np.ndarray, covariance: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Normal rows with this covariance, whose first element comes from the given standard normal draw."""
    draws = random.standard_normal((len(first_draw), len(covariance)))
    draws[:, 0] = first_draw
    return draws @ np.linalg.cholesky(covariance).T


def breeding_values(
    matings: Matings, mendelian_variance: np.ndarray, cohorts: dict[int, slice], random: np.random.Generator
) -> np.ndarray:
    """Animals × coefficients. An unknown parent is worth the mean of the three cohorts before its group's years."""
    values = np.zeros((len(matings.sire), len(GENETIC)), np.float32)
    group = np.zeros(len(GENETIC), np.float32)
    for year, cohort in cohorts.items():
        if year in GROUP_YEARS[1:] and len(before := values[cohorts[year - 3].start : cohort.start]):
            group = before.mean(axis=0, dtype=np.float64).astype(np.float32)
        own = correlated(matings.mendelian_draw[cohort], GENETIC, random)
        own *= np.sqrt(mendelian_variance[cohort, None])
        for parent in (matings.sire[cohort], matings.dam[cohort]):
            own += 0.5 * np.where(parent[:, None] == UNKNOWN, group, values[parent])
        values[cohort] = own
    return values
