"""A sparse factor as a preconditioner.

A ridge makes singular equations definite. Unlike a test for zero pivots it drops nothing: a direction that is flatter
than the ridge is left for the rounds to find.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse

from rrtdm_cli.equations.explicit import dense_operations, explicit_bytes
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.orthonormal_curves import orthonormal_scale
from rrtdm_cli.genomics.dense_prior import DensePrior
from rrtdm_cli.kernels.sparse.elimination import Elimination, eliminate
from rrtdm_cli.kernels.sparse.factor import Factor
from rrtdm_cli.machine.allowance import Allowance
from rrtdm_cli.solvers.direct.cholesky import checked_write_out

# Of the diagonal; the second is for when rounding undoes the first. A smaller one blows up the residual's rounding.
_RIDGES = (1e-9, 1e-6)
_MOST_OPERATIONS = 5e12  # a few minutes


class NoFactorError(Exception):
    """It would take too long, or does not exist."""


class RidgedFactor:
    def __init__(self, matrix: sparse.csr_array, plan: Elimination, diagonal: np.ndarray, scale: sparse.csr_array):
        """`matrix` is S′CS for the `scale` S. `diagonal` sets the ridge, and is 0 for unknowns that have a prior."""
        self._scale, unused = scale, np.flatnonzero(matrix.diagonal() + diagonal <= 0)
        for ridge in _RIDGES:
            with suppress(np.linalg.LinAlgError):
                self._factor = Factor(sparse.csr_array(matrix + sparse.diags_array(ridge * diagonal)), plan, unused)
                return
        raise NoFactorError("the equations are singular to working precision")

    def solve(self, r: np.ndarray) -> np.ndarray:
        return self._scale @ self._factor.solve(self._scale.T @ r)


def checked_plan(
    links: sparse.csr_array, sizes: np.ndarray, most_operations: float, allowance: Allowance
) -> Elimination:
    plan = eliminate(links, sizes, allowance)
    _require_few(plan.operations, most_operations)
    return plan


def _require_few(operations: float, most: float) -> None:
    if operations > max(most, _MOST_OPERATIONS):
        raise NoFactorError(f"the factor would take {operations:.0e} operations")


class WholeFactor:
    """Of all the equations, with nothing absorbed. It leaves a round or two to do."""

    def __init__(self, equations: Equations, allowance: Allowance) -> None:
        self._design = equations.design
        if equations.genomic:
            _require_few(dense_operations(equations), 0)
            allowance.require(explicit_bytes(equations))
        equations = equations.with_dense_prior()
        self._dense = equations.prior if isinstance(equations.prior, DensePrior) else None
        explicit = checked_write_out(equations, allowance)
        plan = checked_plan(explicit.links, explicit.level_sizes, 0, allowance)
        scale = orthonormal_scale(equations, list(explicit.blocks))
        design = explicit.design @ scale
        matrix = sparse.csr_array(design.T.tocsr() @ (explicit.precision @ design) + explicit.prior)
        self._genetic = equations.design.genetic
        no_prior = explicit.prior.diagonal() == 0
        self._genetic.of(no_prior)[: equations.prior.fixed_groups] = True
        self._factor = RidgedFactor(matrix, plan, matrix.diagonal() * no_prior, scale[: len(equations)])

    def apply(self, r: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        if self._dense is None:
            z[:] = self._factor.solve(r)
        else:
            design, markers = self._design, self._design.markers
            right = np.delete(r, slice(markers.start, markers.stop))
            held = self._dense.eliminate_markers(design.related.of(r), self._genetic.of(right))
            z[: markers.start], z[markers.stop :] = np.split(self._factor.solve(right), [markers.start])
            self._dense.solve_markers(design.related.of(r), held, design.related.of(z))
        return float(r @ z), greatest_length(self._genetic.of(z))


def greatest_length(rows: np.ndarray) -> float:
    return float(np.sqrt(np.einsum("ij,ij->i", rows, rows).max(initial=0)))
