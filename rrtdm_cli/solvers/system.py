"""The equations with their preconditioner and one right-hand side."""

import numpy as np

from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.solvers.preconditioner import Preconditioner


class RecordSystem:
    """For the records' own values, unless others are given in their order."""

    def __init__(self, equations: Equations, preconditioner: Preconditioner, values: np.ndarray | None = None) -> None:
        self._equations, self._values = equations, values
        self.multiply, self.precondition = equations.multiply, preconditioner.apply
        self._norm = equations.right_hand_side_norm(values)

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self._equations.residual(x, out, self._values)

    def relative_residual(self, r: np.ndarray) -> float:
        return self._equations.residual_norm(r) / (self._norm or 1.0)
