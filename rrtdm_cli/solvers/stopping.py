"""When to stop."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

PROMISED_ERROR = 0.001  # genetic standard deviations
CAUTIOUS_FLATTEST = 1e-4  # for a start of unknown origin; test-day models have about 0.05
SINGLE_FLATTEST = 0.05  # the most that rounds in single precision assume; see `Preconditioner.apply`
_FEW_EQUATIONS = 50_000
_FIRST_JUDGED, _JUDGED = 50, 30  # rounds: before a stall is called, and from which the pace is taken


class Round(NamedTuple):
    relative_residual: float
    estimated_error: float  # of the worst breeding value, in genetic standard deviations
    energy: float  # r′M⁻¹r
    step: float = 0.0  # the α of conjugate gradients
    memory: float = 0.0  # their β
    flattest: float = np.inf  # the least eigenvalue of M⁻¹C that the rounds before have met
    rung: int = 0  # which preconditioner M is


@dataclass(frozen=True)
class Stop:
    max_rounds: int = 2000
    tolerance: float | None = None  # on the relative residual, in place of the error
    error: float = PROMISED_ERROR
    # The least eigenvalue as known beforehand. Rounds from a good start are too few to meet it, and would stop early.
    flattest: float = np.inf
    patience: int | None = None  # give up early if, at their pace, the rounds will be more than this
    rung: int = 0  # rounds with another preconditioner say nothing of this one

    def is_met(self, now: Round) -> bool:
        return now.estimated_error <= self.error if self.tolerance is None else now.relative_residual <= self.tolerance

    def is_stalled(self, history: list[Round]) -> bool:
        """Once the error has been met, only rounding can keep the rounds from a `tolerance`."""
        if self.patience is None or len(history) < _FIRST_JUDGED:
            return False
        distance = np.log([max(past.estimated_error / self.error, 1) for past in history])
        pace = (distance[-_JUDGED - 5 : -_JUDGED + 1].min() - distance[-6:].min()) / (_JUDGED - 1)
        return bool(distance.min() > 0 and distance[-6:].min() > pace * max(self.patience - len(history), 10))


def least_eigenvalue(history: list[Round]) -> float:
    """Of M⁻¹C as far as the rounds have seen it: that of the Lanczos matrix, which their α and β give."""
    if not history:
        return np.inf
    step, memory = np.array([(past.step, past.memory) for past in history]).T
    diagonal = 1 / step + memory / np.roll(step, 1)
    beside = np.sqrt(memory[1:]) / step[:-1]
    return float(eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0])


def estimate_error(flattest: float, energy: float, correction: float, equations: int) -> float:
    """The error is (M⁻¹C)⁻¹z, where z = M⁻¹r, so it is taken as if all of z lay in the flattest direction.

    `correction` is the greatest length of an animal's z. The second term, the root mean square error of all unknowns
    in standard errors, keeps the other effects converging where the genetic variance is next to nothing.
    """
    flattest = max(flattest, 1e-12) if np.isfinite(flattest) else 1e-12
    # Few equations have few eigenvalues, so z can really lie in the flattest direction; and their rounds cost nothing.
    margin = 10.0 if equations < _FEW_EQUATIONS else 1.0
    return margin * max(correction / flattest, float(np.sqrt(abs(energy) / flattest / equations)))
