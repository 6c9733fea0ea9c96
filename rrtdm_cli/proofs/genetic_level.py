"""The error that whole cohorts share, since the fixed effects take up the level of the recorded animals.

Liu's method works as if that level were known. Let μ be the levels of some cohorts, and h an animal's response to a
unit shift in a cohort's records. Then her error variance is larger by h′var(μ)h, and var(μ) is the inverse of what is
left of μ's equations when the animals are absorbed. Both come from an animal model of one trait, in which each
animal's own information on the best known value is one weighted record.
"""

import numpy as np

from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.errors import NotConvergedError
from rrtdm_cli.kernels import vectors
from rrtdm_cli.pedigree.relationship import InverseRelationship
from rrtdm_cli.proofs.messages import Passed
from rrtdm_cli.solvers.conjugate_gradients import Iteration, iterate
from rrtdm_cli.solvers.stopping import Stop
from rrtdm_cli.solvers.sums import combine
from rrtdm_cli.solvers.sweep import Sweep

_STOP = Stop(tolerance=1e-4)


def add_level_error(datum: Datum, passed: Passed, hidden: np.ndarray) -> None:
    """To `passed.after_all`. `hidden` is the share of each value's level that the fixed effects take up."""
    best_known = int(passed.after_own[:: max(1, len(passed.after_own) >> 16)].mean(axis=0).argmin())
    weights = np.maximum(1 / passed.after_own[:, best_known].astype(float) - 1, 0)
    cohort = _cohorts(datum, weights > 1e-9)
    if cohort.max() < 0:
        return
    system = _WeightedAnimals(datum, weights)
    responses = np.empty((cohort.max() + 1, len(weights)), np.float32)
    precision = np.empty((len(responses), len(responses)))
    for number in range(len(responses)):
        system.right = weights * (cohort == number)
        fit = iterate(system, Iteration.start(system, np.zeros(len(weights))), _STOP)
        if not fit.converged:
            raise NotConvergedError(
                f"the genetic level did not converge in {fit.rounds} rounds; use the method `mtedc`"
            )
        responses[number] = fit.x
        precision[number] = np.bincount(cohort + 1, system.right - weights * fit.x, len(responses) + 1)[1:]
    variance = np.linalg.pinv((precision + precision.T) / 2, hermitian=True)
    for piece in vectors.pieces(len(weights)):
        shared = np.einsum("cn,cn->n", variance @ responses[:, piece], responses[:, piece])
        # With less information h falls and var(μ) rises, both in proportion, so the error goes with the reliability.
        known = np.maximum(1 - passed.after_all[piece], 1e-9)
        passed.after_all[piece] += shared[:, None] * hidden * np.minimum(known / known[:, [best_known]], 1)


def _cohorts(datum: Datum, informed: np.ndarray) -> np.ndarray:
    """Each informed node's, which is its herd's stratum; -1 for the others."""
    stratum = np.zeros(len(informed), np.int32)
    in_herd = datum.records.cow_herd >= 0
    stratum[datum.records.cow_node[in_herd]] = datum.strata.of_herd[datum.records.cow_herd[in_herd]]
    cohort = np.full(len(informed), -1, np.int32)
    cohort[informed] = combine(stratum[informed])
    return cohort


class _WeightedAnimals:
    """(diag(weights) + A⁻¹)h = right."""

    def __init__(self, datum: Datum, weights: np.ndarray) -> None:
        self._weights, self.right = weights, weights
        self._relationship = InverseRelationship(datum.families.without_groups(), 1.0, 1, datum.large)
        self._sweep = Sweep(
            self._relationship, weights.astype(np.float32)[:, None].copy(), np.zeros(len(weights), np.int32)
        )

    def multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        self._relationship.multiply(x[:, None], out[:, None])
        out += self._weights * x
        return vectors.dot(x, out)

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self.multiply(x, out)
        np.subtract(self.right, out, out=out)

    def precondition(self, r: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        energy, sums = self._sweep.up(r[:, None], z[:, None])
        return energy, self._sweep.down(z[:, None], np.zeros_like(sums))

    def relative_residual(self, r: np.ndarray) -> float:
        return float(np.sqrt(vectors.dot(r, r) / vectors.dot(self.right, self.right)))
