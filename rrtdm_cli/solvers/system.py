"""The equations with their preconditioner and one right-hand side."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.solvers.conjugate_gradients import Iteration


class Precondition(Protocol):
    def apply(self, r: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        """z = M⁻¹r. Returns r′z, and the greatest length of an animal's z."""


class RecordSystem:
    """For the records' own values, unless others are given in their order."""

    def __init__(
        self, equations: Equations, preconditioner: Precondition, values: np.ndarray | None = None, dtype: Any = float
    ) -> None:
        """`dtype` is that of the first rounds' vectors."""
        self._equations, self._values = equations, values
        self.multiply, self.precondition = equations.multiply, preconditioner.apply
        self._norm = equations.right_hand_side_norm(values, dtype)

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        genomic, related = self._equations.genomic, self._equations.design.related
        if genomic:
            genomic.settle_values(related.of(x))
        self._equations.residual(x, out, self._values)
        if genomic:
            genomic.settle_residual(related.of(out))

    def start(self, x: np.ndarray, correct_trends: Callable[[np.ndarray, np.ndarray], None] | None) -> Iteration:
        """From 0, the records' means are most of the residual. Taking them out first saves a tenth of the rounds."""
        state = Iteration.start(self, x)
        if correct_trends:
            correct_trends(state.r, x)
            self.residual(x, state.r)
        if state.is_single:
            state.remainder = np.zeros(len(x) - self._equations.design.related.stop, x.dtype)
            self._equations.triangles.in_single()  # now, while the other vectors take no memory
        return state

    def relative_residual(self, r: np.ndarray) -> float:
        return self._equations.residual_norm(r) / (self._norm or 1.0)
