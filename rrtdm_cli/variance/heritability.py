"""Heritability by day, with its uncertainty."""

import numpy as np

from rrtdm_cli.model.variances import variances_by_day
from rrtdm_cli.variance.components import Matrices, with_matrices
from rrtdm_cli.variance.problem import Problem
from rrtdm_cli.variance.reml import Fit


def heritability_errors(problem: Problem, fit: Fit) -> np.ndarray:
    """By the delta method. Its numerator and denominator are linear in the components, so differences are exact."""
    matrices = fit.matrices
    covariances = problem.covariances(matrices)
    at_estimate = variances_by_day(problem.structure, covariances)
    slopes = []
    for component, change in fit.coordinates.directions():
        values, vectors = np.linalg.eigh(change)
        excess = []
        for sign in (1, -1):  # the positive part of the change less the negative, each of which keeps a matrix definite
            matrix = component.of(covariances) + (vectors * np.maximum(sign * values, 0)) @ vectors.T
            table = variances_by_day(problem.structure, with_matrices(covariances, [component], [matrix]))
            excess.append((table["heritability"] - at_estimate["heritability"]) * table["phenotypic"])
        slopes.append((excess[0] - excess[1]) / at_estimate["phenotypic"])
    return fit.standard_errors(np.array(slopes).T)


def heritability_samples(problem: Problem, samples: list[Matrices]) -> np.ndarray:
    """(samples, days)."""
    return np.array([variances_by_day(problem.structure, problem.covariances(one))["heritability"] for one in samples])
