"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from rrtdm_cli.kernels import vectors
from rrtdm_cli.solvers.stopping import PROMISED_ERROR, SINGLE_FLATTEST, Round, Stop, estimate_error, least_eigenvalue

# When r′z falls by this in one round, as with a factor, much of the carried residual is that round's rounding. Singular
# equations would blow it up.
_PLUNGE = 1e-6
# In single precision the carried residual drifts. The rounds aim a little below the stop, and start afresh if the true
# residual still misses it. They go on in double precision unless r′z has fallen by `_GAIN` since the start before,
# and also if they would take more than `_PATIENCE`, which rounding may be the cause of.
_AIM, _GAIN, _PATIENCE = 0.85, 1e-3, 140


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
    """All that is needed to go on, to the last bit. The rounds have the precision of its vectors."""

    x: np.ndarray
    r: np.ndarray
    direction: np.ndarray
    history: list[Round] = field(default_factory=list)
    # What rounding has left out of the last entries of x. Fixed effects can be large, and would lose the small steps.
    remainder: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))

    @staticmethod
    def start(system: System, x: np.ndarray) -> "Iteration":
        r = np.empty_like(x)
        system.residual(x, r)
        return Iteration(x, r, np.zeros(len(x), x.dtype))

    @property
    def is_single(self) -> bool:
        return self.x.dtype == np.float32

    def advance(self, step: float) -> None:
        first = len(self.x) - len(self.remainder)
        vectors.add_multiple(self.x[:first], step, self.direction[:first])
        if len(self.remainder):
            vectors.add_multiple_closely(self.x[first:], self.remainder, step, self.direction[first:])

    def widen(self) -> None:
        """To double precision, for rounds that start afresh from x."""
        self.r, self.direction, self.remainder = np.zeros(len(self.x)), np.zeros(len(self.x)), self.remainder[:0]
        self.x = np.nan_to_num(self.x.astype(float), copy=False, posinf=0, neginf=0)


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
    before_widening: Callable[[], None] | None = None,
) -> Fit:
    """The stop must hold for the residual as recomputed from the records, not only for the one carried along.

    `equations` is their number over all ranks, if x is only a share. A `judge` takes the estimate's place; it is given
    x and the greatest length of an animal's z.
    """
    history, work = state.history, np.empty_like(state.x)
    first = max((number for number, past in enumerate(history, 1) if past.rung != stop.rung), default=0)
    recomputed = first == len(history)
    if history and recomputed:
        system.residual(state.x, state.r)
    while True:
        energy, correction = system.precondition(state.r, work)
        flattest = least_eigenvalue(history[first:])
        assumed = min(flattest, stop.flattest, SINGLE_FLATTEST if state.is_single else np.inf)
        error = estimate_error(assumed, energy, correction, equations or len(work))
        error = judge(state.x, correction) if judge else error
        now = Round(system.relative_residual(state.r), error, energy, flattest=flattest, rung=stop.rung)
        aim = replace(stop, error=_AIM * stop.error) if state.is_single else stop
        is_last = len(history) >= stop.max_rounds
        if not recomputed and ((stop if is_last else aim).is_met(now) or energy < _PLUNGE * history[-1].energy):
            del work  # which makes room for the pass in double precision
            system.residual(state.x, state.r)
            work, recomputed = np.empty_like(state.x), True
            continue
        if (recomputed and stop.is_met(now)) or is_last or not (energy > 0 or state.is_single):
            return Fit(state.x, [*history, now], stop.is_met(now))
        if stop.is_stalled(history[first:]):
            return Fit(state.x, [*history, now], converged=False, stalled=True)

        memory, curvature = 0.0 if recomputed else energy / history[-1].energy, 0.0
        starts = [past.energy for past in history[first:] if recomputed and not past.memory]
        is_slow = state.is_single and replace(stop, patience=_PATIENCE).is_stalled(history[first:])
        if not state.is_single or (0 < energy < _GAIN * min(starts, default=np.inf) and not is_slow):
            vectors.scale_and_add(state.direction, memory, work)
            curvature = system.multiply(state.direction, work)
        if state.is_single and not 0 < curvature < np.inf:
            if before_widening:
                before_widening()
            del work
            state.widen()
            work, recomputed = np.empty_like(state.x), True
            system.residual(state.x, state.r)
            continue
        if not curvature > 0:
            return Fit(state.x, [*history, now], converged=False)
        step = energy / curvature
        state.advance(step)
        vectors.add_multiple(state.r, -step, work)
        history.append(now._replace(step=step, memory=memory))
        recomputed = False
        if after_round:
            after_round(state)
