"""Single variances and covariances that keep a given value. Each is a linear constraint on REML's coordinates."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from rrtdm_cli.variance.components import Component, Matrices
from rrtdm_cli.variance.triangles import congruence, to_matrices, to_vector

_MOST_STEPS = 200


@dataclass(frozen=True)
class HeldEntry:
    component: Component
    row: int
    column: int  # not after `row`
    value: float

    @property
    def name(self) -> tuple[str, str, str]:
        return self.component.label, self.component.names[self.row], self.component.names[self.column]


def keeping(constraints: np.ndarray, step: np.ndarray, yielding: np.ndarray) -> np.ndarray:
    """The nearest step that leaves constraints · x alone. `yielding` is the metric's inverse times constraints′."""
    return step - yielding @ np.linalg.solve(constraints @ yielding, constraints @ step)


def roots_meeting(roots: Matrices, constraints: np.ndarray, values: np.ndarray) -> Matrices:
    """Roots of the definite matrices nearest to those of `roots` whose vector x has constraints · x = values.

    Nearest in Kullback and Leibler's sense, as in Dempster's covariance selection, by damped Newton steps on the
    inverses. Writing the values in would seldom leave a matrix definite. Raises LinAlgError if there are none.
    """
    if not len(constraints):
        return roots
    sizes = [len(root) for root in roots]
    for _ in range(_MOST_STEPS):
        scaled = constraints @ block_diag(*map(congruence, roots))
        lengths = np.linalg.norm(scaled, axis=1)
        missing = (values - constraints @ to_vector([root @ root.T for root in roots])) / lengths
        move = np.linalg.lstsq(scaled / lengths[:, None], missing, rcond=1e-13)[0]
        if not (length := np.linalg.norm(move)) < 1e12:
            break
        shrunk = (np.eye(len(one)) - one / (1 + length) for one in to_matrices(move, sizes))
        roots = [root @ np.linalg.inv(np.linalg.cholesky(one)).T for root, one in zip(roots, shrunk, strict=True)]
        if length < 1e-7 and np.abs(missing).max() < 1e-7:
            return roots
    raise np.linalg.LinAlgError("no positive definite matrix has the held entries")
