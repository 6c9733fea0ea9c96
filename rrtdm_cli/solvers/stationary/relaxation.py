"""The rounds of Gauss-Seidel and of the two steps, and when to stop them.

Their changes from round to round say little of the error that is left, so that is estimated as for conjugate
gradients: from the preconditioned residual and the least eigenvalue, which a run of those finds beforehand.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.solvers.conjugate_gradients import Fit, Iteration, iterate
from rrtdm_cli.solvers.preconditioner.usual import Preconditioner
from rrtdm_cli.solvers.stopping import Round, Stop, estimate_error
from rrtdm_cli.solvers.system import RecordSystem

REMEMBERED = 6  # rounds


class Scheme(Protocol):
    def advance(self, x: np.ndarray, absorbed: np.ndarray, number: int) -> None:
        """Make round `number`, from 1, in place. `absorbed` is (cows, absorbed unknowns)."""


@dataclass
class Relaxation:
    """All that is needed to go on, to the last bit."""

    x: np.ndarray
    absorbed: np.ndarray
    criteria: np.ndarray  # Liu's, (entries of `history`, effects); NaN before the first round
    past: np.ndarray  # (2, rounds, unknowns): the change and the result of the latest rounds, in a ring
    history: list[Round] = field(default_factory=list)

    @staticmethod
    def start(equations: Equations, x: np.ndarray, accelerate: bool = False) -> "Relaxation":
        own_sums = equations.empty_own_sums()
        if x.any():
            equations.residual(x, np.empty_like(x), own_sums=own_sums)
        criteria = np.full((1, len(equations.structure.model.effects)), np.nan)
        return Relaxation(
            x, equations.absorbed_solutions(own_sums), criteria, np.zeros((2, REMEMBERED * accelerate, len(x)))
        )


def relax(
    equations: Equations,
    scheme: Scheme,
    preconditioner: Preconditioner,
    state: Relaxation,
    stop: Stop,
    criterion: float | None,
    accelerate: bool,
    after_round: Callable[[Relaxation], None],
) -> Fit:
    """With a `criterion`, that is the stop. To `accelerate`, a round ends with the coarse space and `_extrapolate`."""
    system = RecordSystem(equations, preconditioner)
    x, history = state.x, state.history
    probe = iterate(system, Iteration.start(system, np.zeros(len(x))), Stop())
    flattest, trusted = min(probe.flattest, stop.flattest), probe.converged
    r, z = np.empty_like(x), probe.x

    def measure() -> Round:
        energy, correction = system.precondition(r, z)
        error = estimate_error(flattest, energy, correction, len(x)) if trusted else np.inf
        return Round(system.relative_residual(r), error, energy, flattest=flattest)

    def is_done() -> bool:
        return stop.is_met(history[-1]) if criterion is None else bool(np.all(state.criteria[-1] <= criterion))

    if not history:
        system.residual(x, r)
        history.append(measure())
    while not is_done() and len(history) <= stop.max_rounds:
        before = x.copy(), state.absorbed.copy()
        scheme.advance(x, state.absorbed, len(history))
        system.residual(x, r)
        if accelerate:
            preconditioner.correct_trends(r, x)
            _extrapolate(state, before[0], len(history))
            own_sums = equations.empty_own_sums()
            equations.residual(x, r, own_sums=own_sums)
            state.absorbed[:] = equations.absorbed_solutions(own_sums)
        state.criteria = np.vstack([state.criteria, liu_criteria(equations, before, (x, state.absorbed))])
        history.append(measure())
        after_round(state)
    return Fit(x, history, is_done())


def _extrapolate(state: Relaxation, before: np.ndarray, number: int) -> None:
    """Anderson's acceleration: x becomes the mean of the latest results whose weights leave the least change."""
    changes, results = state.past[:, : min(number, REMEMBERED)]
    latest = (number - 1) % REMEMBERED
    changes[latest], results[latest] = state.x - before, state.x
    others = np.flatnonzero(np.arange(len(changes)) != latest)
    differences = changes[others] - changes[latest]
    scale = np.maximum(np.linalg.norm(differences, axis=1), 1e-300)
    differences /= scale[:, None]
    weights = np.linalg.lstsq(differences @ differences.T, differences @ changes[latest], rcond=1e-12)[0] / scale
    for other, weight in zip(others, weights, strict=True):
        state.x -= weight * (results[other] - results[latest])


def liu_criteria(
    equations: Equations, before: tuple[np.ndarray, np.ndarray], after: tuple[np.ndarray, np.ndarray]
) -> list[float]:
    """For each effect, Σ(after − before)² / Σ after² in the user's scale. Each pair is x and the absorbed effects."""
    design, criteria = equations.design, []
    for effect in equations.structure.model.effects:
        absorbed, loading = effect in equations.structure.absorbed, design.loading(effect)
        old, new = (own if absorbed else design.block_of(effect).of(x) for x, own in (before, after))
        change, size = (float(np.sum(loading.T @ loading * (rows.T @ rows))) for rows in (new - old, new))
        criteria.append(change / size if size > 0 else float(change > 0))
    return criteria
