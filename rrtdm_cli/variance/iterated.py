"""Solves and Monte Carlo traces, from the ordinary solver."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rrtdm_cli.errors import NotConvergedError
from rrtdm_cli.model.covariances import Covariances
from rrtdm_cli.solvers.conjugate_gradients import Iteration, iterate
from rrtdm_cli.solvers.preconditioner.usual import Preconditioner
from rrtdm_cli.solvers.stopping import Stop
from rrtdm_cli.solvers.system import RecordSystem
from rrtdm_cli.variance.components import Matrices
from rrtdm_cli.variance.problem import Problem, Solution

# In genetic standard deviations. The information matrix only steers the steps and gives standard errors.
_ERROR, _ROUGH_ERROR = 2e-4, 1e-2


@dataclass(frozen=True)
class Iterating:
    problem: Problem
    max_rounds: int
    samples: int
    seed: int

    def __call__(self, covariances: Covariances) -> "Iterated":
        return Iterated(self, covariances)


class Iterated:
    def __init__(self, settings: Iterating, covariances: Covariances) -> None:
        self._settings, self._problem, self._covariances = settings, settings.problem, covariances
        self._equations = self._problem.equations_for(covariances)
        self.design, self._preconditioner = self._equations.design, Preconditioner(self._equations)

    def solve(self, values: np.ndarray, error: float = _ERROR) -> Solution:
        equations, records = self._equations, self._problem.datum.records
        system = RecordSystem(equations, self._preconditioner, values)
        stop = Stop(self._settings.max_rounds, error=error)
        fit = iterate(system, Iteration.start(system, np.zeros(len(equations))), stop)
        if not fit.converged:
            raise NotConvergedError(f"a solve has not converged after {fit.rounds} rounds; raise `solver.max_rounds`")
        weighted, own_sums = np.empty_like(values), equations.empty_own_sums()

        def take(part: int, own: np.ndarray) -> None:
            weighted[records.records_of(part)] = own

        equations.residual(fit.x, np.empty_like(fit.x), values, own_sums, take)
        return Solution(np.append(fit.x, equations.absorbed_solutions(own_sums)), weighted)

    def solve_roughly(self, many: Iterable[np.ndarray]) -> Iterator[Solution]:
        """The solver's stop is in standard deviations, so any values are first brought to the size of residuals."""
        precision = np.einsum("ctt->ct", self.design.precision)[self._problem.datum.records.cell[:, 1]]
        for values in many:
            size = float(np.sqrt(np.mean(values**2 * precision))) or 1.0
            solution = self.solve(values / size, _ROUGH_ERROR)
            yield Solution(solution.unknowns * size, solution.weighted * size)

    def expected_products(self) -> Matrices:
        """The mean of `Problem.products` over simulated records.

        Every iteration draws the same random numbers, so that the estimates converge and do not wander.
        """
        problem, samples = self._problem, []
        for sample in range(self._settings.samples):
            random = np.random.default_rng([self._settings.seed, sample])
            solution = self.solve(problem.simulate(self._covariances, random).values)
            samples.append(problem.products(self.design, solution, solution))
        return [np.mean(own, axis=0) for own in zip(*samples, strict=True)]
