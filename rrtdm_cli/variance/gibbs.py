"""Gibbs sampling in two blocks: every location effect at once, and then each covariance from its inverse Wishart.

The effects come from one perturbed solve. With u and y simulated from the current covariances, u plus the solution for
the real records less y is an exact draw from the effects' joint posterior.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import invwishart

from rrtdm_cli.variance.components import Matrices
from rrtdm_cli.variance.problem import Problem
from rrtdm_cli.variance.reml import Solver


@dataclass(frozen=True)
class InverseWishart:
    degrees_of_freedom: float
    scale: np.ndarray

    @staticmethod
    def with_mean(mean: np.ndarray, degrees_of_freedom: float) -> "InverseWishart":
        return InverseWishart(degrees_of_freedom, (degrees_of_freedom - len(mean) - 1) * mean)


def next_sample(
    problem: Problem, solver: Solver, priors: list[InverseWishart], matrices: Matrices, random: np.random.Generator
) -> Matrices:
    sample = []
    for component, prior, squares in zip(
        problem.free, priors, drawn_squares(problem, solver, matrices, random), strict=True
    ):
        degrees_of_freedom = prior.degrees_of_freedom + problem.count(component)
        sample.append(np.atleast_2d(invwishart.rvs(degrees_of_freedom, prior.scale + squares, random_state=random)))
    return sample


def drawn_squares(problem: Problem, solver: Solver, matrices: Matrices, random: np.random.Generator) -> Matrices:
    """Each free component's sums of squares and products, of effects drawn from their posterior."""
    covariances = problem.covariances(matrices)
    simulated, solving = problem.simulate(covariances, random), solver(covariances)
    solution = solving.solve(problem.datum.records.values - simulated.values)
    found = []
    for component in problem.free:
        if (key := component.key) is None:
            # R·Py is the fitted residual, and for a missing trait its regression on the others.
            own = problem.records_in[component.cell]
            fitted = (solution.weighted[own] * problem.shrink[own]) @ component.of(covariances)
            residuals = simulated.residuals[own] + fitted
            found.append(residuals.T @ residuals)
        else:
            fitted = problem.blocks[key].of(solution.unknowns) @ problem.loading(solving.design, key).T
            effects = (simulated.effects[key] + fitted)[:, list(component.rows)]
            found.append(problem.cross_products(key, effects, effects))
    return found
