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
# In single precision the residual is recomputed whenever r′z has fallen by this. If r′z then proves to be more than
# `_AGREEMENT` times what was carried along, the rounds go on in double precision.
_REFRESH, _AGREEMENT = 1e-6, 1.5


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

    @staticmethod
    def start(system: System, x: np.ndarray) -> "Iteration":
        r = np.empty_like(x)
        system.residual(x, r)
        return Iteration(x, r, np.zeros(len(x), x.dtype))

    @property
    def is_single(self) -> bool:
        return self.x.dtype == np.float32

    def widen(self) -> None:
        """To double precision, for rounds that start afresh from x."""
        self.r, self.direction = np.zeros(len(self.x)), np.zeros(len(self.x))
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
) -> Fit:
    """The stop must hold for the residual as recomputed from the records, not only for the one carried along.

    `equations` is their number over all ranks, if x is only a share. A `judge` takes the estimate's place; it is given
    x and the greatest length of an animal's z.
    """
    history, work = state.history, np.empty_like(state.x)
    first = max((number for number, past in enumerate(history, 1) if past.rung != stop.rung), default=0)
    afresh = recomputed = first == len(history)
    carried = np.inf  # r′z before the residual was recomputed
    if history and recomputed:
        system.residual(state.x, state.r)
    while True:
        energy, correction = system.precondition(state.r, work)
        flattest = least_eigenvalue(history[first:])
        error = estimate_error(min(flattest, stop.flattest), energy, correction, equations or len(work))
        error = judge(state.x, correction) if judge else error
        now = Round(system.relative_residual(state.r), error, energy, flattest=flattest, rung=stop.rung)
        if not recomputed:
            afresh = stop.is_met(now) or energy < _PLUNGE * history[-1].energy
            if afresh or (state.is_single and _is_refresh_due(history[first:], energy)):
                system.residual(state.x, state.r)
                recomputed, carried = True, energy
                continue
        if stop.is_met(now) or len(history) >= stop.max_rounds or not (energy > 0 or state.is_single):
            return Fit(state.x, [*history, now], stop.is_met(now))
        if stop.is_stalled(history[first:]):
            return Fit(state.x, [*history, now], converged=False, stalled=True)

        memory, curvature = 0.0 if afresh else energy / history[-1].energy, 0.0
        if not state.is_single or 0 < energy < _AGREEMENT * carried:
            vectors.scale_and_add(state.direction, memory, work)
            curvature = system.multiply(state.direction, work)
        if state.is_single and not 0 < curvature < np.inf:
            state.widen()
            work, afresh, recomputed = np.empty_like(state.x), True, True
            system.residual(state.x, state.r)
            continue
        if not curvature > 0:
            return Fit(state.x, [*history, now], converged=False)
        step = energy / curvature
        vectors.add_multiple(state.x, step, state.direction)
        vectors.add_multiple(state.r, -step, work)
        history.append(now._replace(step=step, memory=memory))
        recomputed, carried = False, np.inf
        if after_round:
            after_round(state)


def _is_refresh_due(history: list[Round], energy: float) -> bool:
    """It follows from the history, so that rounds from a checkpoint do as the first ones would have."""
    least = min(past.energy for past in history)
    falls = np.floor(np.log(np.array([least, max(energy, 1e-300)]) / history[0].energy) / np.log(_REFRESH))
    return bool(falls[1] > falls[0])
