"""Reliabilities by simulation: free of bias at any size, at the price of one solve a sample.

With true values u and records y drawn from the model, the errors e = u − û solve Ce = b = prior · u − W′M(y − Wu).
Two devices take noise out of the mean of e². Since var(e) = Cᵢᵢ⁻¹ + var(e − Cᵢᵢ⁻¹b), only the second term is sampled.
And u², whose mean is known, is a control variate, with the coefficient that the approximate reliability implies.
"""

from collections.abc import Callable

import numpy as np

from rrtdm_cli.equations.diagonal import genetic_information
from rrtdm_cli.equations.operator import Equations, flat_loading
from rrtdm_cli.errors import NotConvergedError
from rrtdm_cli.kernels import threads, vectors
from rrtdm_cli.kernels.blocks import invert, pack, quadratic_form, unpack
from rrtdm_cli.kernels.jit import hot_kernel, scratch, scratch_matrix
from rrtdm_cli.solvers.conjugate_gradients import Iteration, iterate
from rrtdm_cli.solvers.footprint import solver_bytes
from rrtdm_cli.solvers.preconditioner.usual import Preconditioner
from rrtdm_cli.solvers.stopping import Stop
from rrtdm_cli.solvers.system import RecordSystem

_SOLVER_ERROR = 0.01  # genetic standard deviations, at the worst animal; far below the sampling noise


def sampling_bytes(equations: Equations, functions: int) -> int:
    genetic = equations.design.genetic
    per_node = 2 * genetic.size * (genetic.size + 1) + 8 * genetic.size + 40 * functions
    return solver_bytes(equations) + 16 * len(equations) + per_node * genetic.levels


def sample_errors(
    equations: Equations,
    functions: np.ndarray,
    approximate: np.ndarray,
    variance: np.ndarray | None,
    samples: int,
    seed: int,
    max_rounds: int,
    advance: Callable[[int], None],
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's error variance for each of the unit `functions`, and its standard error.

    `equations` have no groups. `approximate` is like the result, and `variance` is each node's 1 + F, if known.
    """
    genetic, preconditioner = equations.design.genetic, Preconditioner(equations)
    blocks = _inverse_diagonal(equations)
    local = np.zeros_like(approximate)
    spans = [slice(*span) for span in threads.spans(len(local), 1 << 13)]
    threads.each(lambda span: _forms(blocks[span], functions, local[span]), spans)
    prior = np.ones((len(local), 1)) if variance is None else variance[:, None]

    def noise(part: np.ndarray) -> np.ndarray:
        return np.square(part) * (1 - np.square(part / prior) * (variance is not None))

    # An animal without information has u as its error, which the control variate alone gets exactly.
    local[noise(approximate) < noise(np.maximum(approximate - local, 0))] = 0
    control = np.square(np.maximum(approximate - local, 0) / prior) * (variance is not None)

    total, squares = np.zeros(local.shape), np.zeros(local.shape)
    for stream in np.random.SeedSequence(seed).spawn(samples):
        system = _Sample(equations, preconditioner, stream)
        state = Iteration.start(system, np.zeros(len(equations)))
        fit = iterate(system, state, Stop(max_rounds, error=_SOLVER_ERROR))
        if not fit.converged:
            raise NotConvergedError(f"a sample did not converge in {fit.rounds} rounds; raise `solver.max_rounds`")
        errors, right = genetic.of(fit.x), state.r
        system.residual(np.zeros(len(equations)), right)
        for span in spans:
            explained = genetic.of(right)[span].copy()
            times_triangles(blocks[span], explained)
            error = errors[span] @ functions.T - (explained @ functions.T) * (local[span] > 0)
            draw = np.square(error) - control[span] * (np.square(system.true[span] @ functions.T) - prior[span])
            total[span] += draw
            squares[span] += np.square(draw)
        advance(1)
    total /= samples
    return local + total, np.sqrt(np.maximum(squares / samples - np.square(total), 0) / (samples - 1))


class _Sample(RecordSystem):
    """The right-hand side of one draw. Its solution is that draw's errors."""

    def __init__(self, equations: Equations, preconditioner: Preconditioner, seed: np.random.SeedSequence) -> None:
        design, records = equations.design, equations.datum.records
        seeds = seed.spawn(len(records.parts) + 1)
        generator, values = np.random.default_rng(seeds[-1]), np.empty(records.values.shape)
        roots = _residual_roots(design.precision)
        threads.each(lambda part: _draw_records(equations, roots, part, seeds[part], values), records.parts)
        super().__init__(equations, preconditioner, values)

        self._from_prior = np.zeros(len(equations))
        drawn = generator.standard_normal((design.related.levels, design.related.size))
        equations.prior.draw(drawn)
        equations.prior.multiply(drawn, design.related.of(self._from_prior))
        if equations.genomic:
            equations.genomic.settle_residual(design.related.of(self._from_prior))
        if foreign := equations.foreign:
            noise = np.sqrt(foreign.records.weight) * generator.standard_normal(len(foreign.records.weight))
            foreign.add_loads(noise, design.genetic.of(self._from_prior))
        self.true = drawn[: design.genetic.levels]
        for block in design.blocks:
            if block.type == "random":
                generator.standard_normal(out=block.of(self._from_prior))

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        super().residual(x, out)
        vectors.add_multiple(out, 1.0, self._from_prior)


def _residual_roots(precision: np.ndarray) -> np.ndarray:
    """Of each class's covariance; a missing trait gets noise that has no weight."""
    missing = np.einsum("ctt->ct", precision) == 0
    return np.linalg.inv(np.linalg.cholesky(precision + missing[:, :, None] * np.eye(missing.shape[1]))).mT


def _draw_records(
    equations: Equations, roots: np.ndarray, part: int, seed: np.random.SeedSequence, out: np.ndarray
) -> None:
    """The absorbed effects and the residuals of one part."""
    records, sizes, generator = equations.datum.records, equations.design.sizes, np.random.default_rng(seed)
    (first, last), own = records.cows_of(part), records.records_of(part)
    curves = generator.standard_normal((last - first, sizes.absorbed)) @ flat_loading(equations.absorbed_loading).T
    curves = curves.reshape(last - first, sizes.own_parities, sizes.traits, sizes.own_terms)
    cow = np.repeat(np.arange(last - first), np.diff(records.run_record[records.cow_run[first : last + 1]]))
    point, residual_class = records.cell[own].T
    parity = np.minimum(records.class_parity[residual_class], sizes.own_parities - 1)
    out[own] = np.einsum("rtk,rk->rt", curves[cow, parity], equations.design.basis[point, : sizes.own_terms])
    out[own] += np.einsum("rts,rs->rt", roots[residual_class], generator.standard_normal(out[own].shape))


def _inverse_diagonal(equations: Equations) -> np.ndarray:
    """Cᵢᵢ⁻¹ as triangles; zeros if Cᵢᵢ is not known exactly, as with genotypes or an effect that is not direct."""
    blocks = genetic_information(equations)
    if equations.genomic or equations.foreign or equations.structure.genetic != equations.structure.direct:
        return np.zeros_like(blocks)
    invert_blocks(blocks, equations.prior.diagonal(), equations.design.genetic.size)
    return blocks


@hot_kernel
def invert_blocks(blocks: np.ndarray, diagonal: np.ndarray, size: int) -> None:
    matrix, row = scratch_matrix(size, size), scratch(size)
    for node in range(len(blocks)):
        unpack(blocks[node], size, matrix)
        for j in range(size):
            matrix[j, j] += diagonal[node]
        invert(matrix, size, row)
        pack(matrix, size, blocks[node])


@hot_kernel
def _forms(blocks: np.ndarray, functions: np.ndarray, out: np.ndarray) -> None:
    size = functions.shape[1]
    matrix = scratch_matrix(size, size)
    for node in range(len(blocks)):
        unpack(blocks[node], size, matrix)
        for number in range(len(functions)):
            out[node, number] = quadratic_form(matrix, size, functions[number])


@hot_kernel
def times_triangles(blocks: np.ndarray, rows: np.ndarray) -> None:
    size = rows.shape[1]
    matrix, product = scratch_matrix(size, size), scratch(size)
    for node in range(len(blocks)):
        unpack(blocks[node], size, matrix)
        for i in range(size):
            product[i] = 0.0
            for j in range(size):
                product[i] += matrix[i, j] * rows[node, j]
        for i in range(size):
            rows[node, i] = product[i]
