"""The error that whole cohorts share, since the fixed effects take up the level of the recorded animals.

Liu's method works as if that level were known. Let μ be the levels of some cohorts, and h an animal's response to a
unit shift in a cohort's records. Then her error variance is larger by h′var(μ)h, and var(μ) is the inverse of what is
left of μ's equations when the animals are absorbed. Both come from an animal model of one trait, in which each
animal's own information on the best known value is one weighted record.
"""

import numpy as np

from rrtdm_cli.equations.genetic_prior import GeneticPrior
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.errors import NotConvergedError
from rrtdm_cli.genomics.genomic_prior import GenomicPrior
from rrtdm_cli.kernels import threads, vectors
from rrtdm_cli.pedigree.pedigree_prior import PedigreePrior
from rrtdm_cli.proofs.contemporaries import variance_on_records
from rrtdm_cli.proofs.reliability.cohorts import Cohorts, Recorded
from rrtdm_cli.proofs.reliability.herds_apart import Herds
from rrtdm_cli.proofs.reliability.level_members import Members
from rrtdm_cli.solvers.conjugate_gradients import Iteration, iterate
from rrtdm_cli.solvers.preconditioner.ancestry_correction import AncestryCorrection
from rrtdm_cli.solvers.preconditioner.pedigree_sweep import Sweep
from rrtdm_cli.solvers.stopping import Stop

_STOP = Stop(tolerance=1e-4)
_STRETCHES_AT_ONCE = 1 << 11
_GENOMIC_COHORTS = 4  # solved together, since a product with Z costs no more for these than for one


def cohort_errors(
    prior: GeneticPrior, weights: np.ndarray, cows: Recorded, cohorts: Cohorts, within_cows: np.ndarray
) -> np.ndarray:
    """float32 (nodes, 2): what the strata add to the error variance, and what the other cohorts add to that.

    `weights` are by node. `within_cows` is what μ's equations gain beside the cows' means.
    """
    count = cohorts.of_cow.shape[1]
    together = min(count, _GENOMIC_COHORTS) if prior.marker_rows else 1
    animals = _WeightedAnimals(prior, weights, together)
    responses, precision = np.empty((count, len(weights) + prior.marker_rows), np.float32), np.zeros((count, count))
    for first in range(0, count, together):
        right, columns = np.zeros((responses.shape[1], together)), cohorts.of_cow.T[first : first + together]
        for place, column in enumerate(columns):
            right[:, place] = np.bincount(cows.node, cows.weight * column, len(right))
        found = (one.T for one in animals.solve(right))
        for number, column, response, residual in zip(range(first, count), columns, *found, strict=False):
            responses[number], left = response, cows.weight * (column - response[cows.node])
            # With the residual's term, the solver's error counts only in the second order.
            precision[number, : number + 1] = [
                np.dot(cohorts.of_cow[:, other], left) - np.dot(responses[other], residual)
                for other in range(number + 1)
            ]
    # With var(μ) = F′F for a lower triangular F, its first rows are those of the strata alone.
    precision += np.tril(precision, -1).T + within_cows + 1e-9 * np.eye(count)
    root, errors = np.linalg.inv(np.linalg.cholesky(precision)), np.empty((len(weights), 2), np.float32)
    for piece in vectors.pieces(len(weights)):
        squares = np.split(np.square(root @ responses[:, piece]), [cohorts.strata])
        errors[piece] = np.column_stack([rows.sum(axis=0) for rows in squares])
    return errors


def herd_errors(herds: Herds, weights: np.ndarray, cows: Recorded, large: bool) -> np.ndarray:
    """By node: what its own herd's level adds to that."""
    right = np.bincount(cows.node, cows.weight, len(weights))
    animals = _WeightedAnimals(PedigreePrior(herds.families, 1.0, large), weights + herds.elsewhere, 1)
    response, residual = (one[:, 0] for one in animals.solve(right[:, None]))
    precision = np.bincount(herds.home, right * (1 - response) - response * residual, len(herds.weight))
    return np.square(response) * (herds.unexplained / np.maximum(precision, 1e-9))[herds.home]


def links_within_cows(equations: Equations, effect: str, members: Members, cohorts: Cohorts) -> np.ndarray:
    """What repeated records tell of μ: a cow who is in several levels of `effect` shows their differences.

    She does not where another fixed effect, such as her age, changes too; but the stages of a curve are no hindrance.
    """
    structure, datum, records = equations.structure, equations.datum, equations.datum.records
    count, effects = cohorts.of_level.shape[1], structure.model.effects
    if count == cohorts.strata:
        return np.zeros((count, count))
    curves = any(effects[name].basis for name in structure.absorbed + structure.genetic)
    others = [
        name
        for name in structure.model.effects_of("fixed")
        if name != effect and not (curves and name in datum.record_effects)
    ]
    by_parity = any(effects[name].per_parity for name in (effect, *structure.absorbed, *structure.genetic))

    def of_part(part: int) -> np.ndarray:
        first, last = records.cows_of(part)
        cow_record = records.run_record[records.cow_run[first : last + 1]]
        keys = [np.repeat(np.arange(last - first), np.diff(cow_record))]
        keys += [datum.record_levels(name, part) for name in others]
        keys += [records.class_parity[records.cell[records.records_of(part), 1]]] * by_parity
        starts = np.flatnonzero(np.diff(keys, prepend=-2).any(axis=0))
        level, total = members.number[datum.record_levels(effect, part)], np.zeros((count, count))
        starts = np.append(starts, len(level))
        for piece in range(0, len(starts) - 1, _STRETCHES_AT_ONCE):
            own = starts[piece : piece + _STRETCHES_AT_ONCE + 1]
            shifts = cohorts.of_level[level[own[0] : own[-1]]].astype(float)
            sums = np.add.reduceat(shifts, own[:-1] - own[0]) / np.sqrt(np.diff(own))[:, None]
            total += shifts.T @ shifts - sums.T @ sums
        records.release(part)
        return total

    genetic = sum(variance_on_records(equations, name) for name in structure.direct)
    return genetic * np.sum(threads.each(of_part, records.parts), axis=0)


class _WeightedAnimals:
    """diag(weights) + K⁻¹, for some right-hand sides that the rounds take as one vector."""

    def __init__(self, prior: GeneticPrior, weights: np.ndarray, columns: int) -> None:
        self._weights, self._prior, self._shape = weights, prior, (-1, columns)
        self._genomic = genomic = prior if isinstance(prior, GenomicPrior) else None
        information = np.outer(weights.astype(np.float32), np.eye(columns, dtype=np.float32)[np.tril_indices(columns)])
        cohort = np.zeros(len(weights), np.int32)
        self._sweep = Sweep(prior.pedigree, information, cohort, genomic.members if genomic else None)
        self._ancestry = AncestryCorrection(genomic, genomic.members.take(information)) if genomic else None
        self._right, self._square = np.empty(0), 1.0

    def solve(self, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """h, and its residual. All have the prior's own rows too."""
        self._right = right.ravel()
        self._square = max(vectors.dot(self._right, self._right), 1e-300)
        state = Iteration.start(self, np.zeros(right.size))
        if not (fit := iterate(self, state, _STOP)).converged:
            raise NotConvergedError(
                f"the genetic level did not converge in {fit.rounds} rounds; use the method `mtedc`"
            )
        return state.x.reshape(self._shape), state.r.reshape(self._shape)

    def multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        x, out = x.reshape(self._shape), out.reshape(self._shape)

        def add_records(piece: slice) -> float:
            out[piece] += (load := self._weights[piece, None] * x[piece])
            return float(np.vdot(load, x[piece]))

        energy = self._prior.multiply(x, out)
        return energy + sum(threads.each(add_records, vectors.pieces(len(self._weights), 4 * x.shape[1])))

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self.multiply(x, out)
        vectors.scale_and_add(out, -1.0, self._right)
        if self._genomic:
            self._genomic.settle_residual(out.reshape(self._shape))

    def precondition(self, r: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        r, z = r.reshape(self._shape), z.reshape(self._shape)
        energy, sums = self._sweep.up(r, z)
        energy += self._ancestry.apply(r, z) if self._ancestry else 0
        return energy, self._sweep.down(z, np.zeros_like(sums))

    def relative_residual(self, r: np.ndarray) -> float:
        return float(np.sqrt(vectors.dot(r, r) / self._square))
