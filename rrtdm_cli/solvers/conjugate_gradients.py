"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from rrtdm_cli.kernels import vectors
from rrtdm_cli.solvers.stopping import PROMISED_ERROR, Round, Stop, estimate_error, least_eigenvalue

# When r′z falls by this in one round, as with a factor, much of the carried residual is that round's rounding. Singular
# equations would blow it up.
_PLUNGE = 1e-6


class System(Protocol):
    def multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        """out = Cx. Returns x′Cx."""

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = b − Cx."""

    def precondition(self, r: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        """z = M⁻¹r. Returns r′z, and the greatest length of an animal's z."""

    def relative_residual(self, r: np.ndarray) -> float: ...


@dataclass
class Iteration:
    """All that is needed to go on, to the last bit."""

    x: np.ndarray
    r: np.ndarray
    direction: np.ndarray
    history: list[Round] = field(default_factory=list)

    @staticmethod
    def start(system: System, x: np.ndarray) -> "Iteration":
        r = np.empty_like(x)
        system.residual(x, r)
        return Iteration(x, r, np.zeros(len(x)))


@dataclass(frozen=True)
class Fit:
    x: np.ndarray
    history: list[Round]  # the state before each round, and then the last one
    converged: bool
    stalled: bool = False  # by `Stop.patience`

    @property
    def rounds(self) -> int:
        return len(self.history) - 1

    @property
    def flattest(self) -> float:
        """As it was when the promise was first kept. Later rounds may meet rounding, which looks flatter still."""
        own = [one for one in self.history if one.rung == self.history[-1].rung]
        return next((one for one in own if one.estimated_error <= PROMISED_ERROR), own[-1]).flattest


def iterate(
    system: System,
    state: Iteration,
    stop: Stop,
    after_round: Callable[[Iteration], None] | None = None,
    equations: int | None = None,
    judge: Callable[[np.ndarray, float], float] | None = None,
) -> Fit:
    """The stop must hold for the residual as recomputed from the records, not only for the one carried along.

    `equations` is their number over all ranks, if x is only a share. A `judge` takes the estimate's place; it is given
    x and the greatest length of an animal's z.
    """
    x, r, direction, history = state.x, state.r, state.direction, state.history
    work = np.empty_like(x)
    first = max((number for number, past in enumerate(history, 1) if past.rung != stop.rung), default=0)
    recomputed = first == len(history)
    if history and recomputed:
        system.residual(x, r)
    while True:
        energy, correction = system.precondition(r, work)
        flattest = least_eigenvalue(history[first:])
        error = estimate_error(min(flattest, stop.flattest), energy, correction, equations or len(x))
        error = judge(x, correction) if judge else error
        now = Round(system.relative_residual(r), error, energy, flattest=flattest, rung=stop.rung)
        if not recomputed and (stop.is_met(now) or energy < _PLUNGE * history[-1].energy):
            system.residual(x, r)
            recomputed = True
            continue
        if stop.is_met(now) or len(history) >= stop.max_rounds or not energy > 0:
            return Fit(x, [*history, now], stop.is_met(now))
        if stop.is_stalled(history[first:]):
            return Fit(x, [*history, now], converged=False, stalled=True)

        memory = 0.0 if recomputed else energy / history[-1].energy
        vectors.scale_and_add(direction, memory, work)
        curvature = system.multiply(direction, work)
        if not curvature > 0:
            return Fit(x, [*history, now], converged=False)
        step = energy / curvature
        vectors.add_multiple(x, step, direction)
        vectors.add_multiple(r, -step, work)
        history.append(now._replace(step=step, memory=memory))
        recomputed = False
        if after_round:
            after_round(state)
