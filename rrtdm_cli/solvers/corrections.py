"""Solve for some of the unknowns while the others are held."""

from collections.abc import Callable

import numpy as np

from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.kernels import vectors
from rrtdm_cli.solvers.conjugate_gradients import Fit, Iteration, iterate
from rrtdm_cli.solvers.stopping import Stop

# As in `System`.
Multiply = Callable[..., float]
Precondition = Callable[..., tuple[float, float]]

# Of the right-hand side. Below it a residual is rounding, which singular equations would blow up.
_ROUNDING = 1e-14


class _Correction:
    def __init__(self, multiply: Multiply, precondition: Precondition, right: np.ndarray) -> None:
        self.multiply, self.precondition, self._right = multiply, precondition, right

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self.multiply(x, out)
        np.subtract(self._right, out, out=out)

    def relative_residual(self, r: np.ndarray) -> float:
        return _length(r)


def correction(multiply: Multiply, precondition: Precondition, r: np.ndarray, limit: float) -> Fit:
    """The d that leaves ‖r − Cd‖ within `limit`, by conjugate gradients."""
    state = Iteration(np.zeros(len(r)), r.copy(), np.zeros(len(r)))
    return iterate(_Correction(multiply, precondition, r), state, Stop(tolerance=limit))


class Held:
    """The equations of the unknowns that are `free`, with the absorbed effects; the others keep their values."""

    def __init__(self, equations: Equations, precondition: Precondition, free: np.ndarray) -> None:
        self._equations, self._precondition, self._free = equations, precondition, free
        self._r = np.empty(len(equations))
        self._floor = _ROUNDING * self._free_residual(np.zeros(len(equations)))

    def solve(self, x: np.ndarray, reduction: float) -> Fit:
        """Move x until its residual has shrunk by this factor."""
        limit = max(reduction * self._free_residual(x), self._floor)
        fit = correction(self._multiply, self._apply, self._r, limit)
        x += fit.x
        return fit

    def _free_residual(self, x: np.ndarray) -> float:
        self._equations.residual(x, self._r)
        self._r *= self._free
        return _length(self._r)

    def _multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        energy = self._equations.multiply(x, out)
        out *= self._free
        return energy

    def _apply(self, r: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        energy, _ = self._precondition(r, z)
        z *= self._free
        return energy, 0.0


def _length(r: np.ndarray) -> float:
    return float(np.sqrt(vectors.dot(r, r)))
