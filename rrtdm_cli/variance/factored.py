"""Solves, the restricted likelihood and exact traces, from a sparse factor of the equations."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from rrtdm_cli.equations.design import make_design
from rrtdm_cli.equations.explicit import explicit_bytes, write_out
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.sparse.elimination import eliminate
from rrtdm_cli.kernels.sparse.factor import Factor
from rrtdm_cli.machine.allowance import Allowance
from rrtdm_cli.model.covariances import Covariances
from rrtdm_cli.solvers.direct.cholesky import fixed_rank
from rrtdm_cli.variance.components import Matrices
from rrtdm_cli.variance.problem import Problem, Solution

_RIGHT_HAND_SIDES_A_PASS = 26


class Factoring:
    """What the factors of all iterations share. One that will not fit is refused."""

    def __init__(self, problem: Problem, allowance: Allowance) -> None:
        allowance.require(explicit_bytes(problem.equations))
        self.problem, self.allowance = problem.with_dense_prior(), allowance  # whose layout the solutions have
        self.explicit = explicit = write_out(self.problem.equations)
        self.elimination = eliminate(explicit.links, explicit.level_sizes, allowance)
        self.rank = fixed_rank(explicit, allowance)

    def __call__(self, covariances: Covariances) -> "Factored":
        return Factored(self, covariances)


class Factored:
    def __init__(self, factoring: Factoring, covariances: Covariances) -> None:
        self._problem = factoring.problem
        self.design = make_design(self._problem.structure, covariances, self._problem.datum)
        self._explicit = explicit = factoring.explicit.with_design(self.design, self._problem.datum)
        # Fixed groups are whitened with the animals, so their columns of X change with the genetic covariance.
        self._rank = fixed_rank(explicit, factoring.allowance) if explicit.group_shares.size else factoring.rank
        self._factor = Factor(explicit.matrix, factoring.elimination, self._rank.dependent)

    def solve(self, values: np.ndarray) -> Solution:
        return self._solve_together([values])[0]

    def solve_roughly(self, many: Iterable[np.ndarray]) -> Iterator[Solution]:
        source = iter(many)
        batches = iter(lambda: list(itertools.islice(source, _RIGHT_HAND_SIDES_A_PASS)), [])
        return itertools.chain.from_iterable(threads.stream(self._solve_together, batches))

    def log_likelihood(self, solution: Solution) -> float:
        """Of n − p orthonormal contrasts: −½[(n − p)log 2π + log|V| + log|X′V⁻¹X| − log|X′X| + y′Py]."""
        problem, explicit, records = self._problem, self._explicit, self._problem.datum.records
        genetic, precision = explicit.blocks[0], self.design.precision
        residuals = records.values.ravel() - explicit.design @ solution.unknowns
        animals = genetic.of(solution.unknowns)
        squares = residuals @ solution.weighted.ravel() + np.sum(animals * (explicit.relationship @ animals))
        squares += sum(np.square(b.of(solution.unknowns)).sum() for b in explicit.blocks if b.type == "random")

        missing = (records.class_weights == 0)[:, :, None] * np.eye(precision.shape[1])
        determinants = self._factor.log_determinant - self._rank.log_determinant
        determinants -= np.linalg.slogdet(precision + missing)[1][records.cell[:, 1]].sum()
        determinants -= genetic.size * problem.prior.log_determinant()
        contrasts = np.count_nonzero(problem.shrink) - self._rank.rank
        return -float(contrasts * np.log(2 * np.pi) + determinants + squares) / 2

    def expected_products(self) -> Matrices:
        """The mean of `Problem.products` over the model's own records: the traces tr(P·dV). It uses up the factor."""
        problem, explicit, inverse = self._problem, self._explicit, self._factor.into_inverse()
        keys = {}
        for key, component in {one.key: one for one in problem.free if one.key}.items():
            block, back = problem.blocks[key], problem.inverse_loading(self.design, key)
            if block.type == "genetic":
                links = explicit.relationship.tocoo()
                rows, columns, weights = links.row, links.col, links.data
            else:
                rows = columns = np.arange(block.levels)
                weights = np.ones(block.levels)
            starts = (block.start + level.astype(np.int64) * block.size for level in (rows, columns))
            errors = np.tensordot(weights, inverse.blocks(next(starts), next(starts), block.size), 1)
            keys[key] = back @ (problem.count(component) * np.eye(block.size) - errors) @ back.T

        traits = problem.structure.traits
        fitted = np.empty((len(problem.shrink), traits, traits))  # WC⁻¹W′ within each record
        lines = [explicit.design[trait::traits] for trait in range(traits)]
        for t, s in zip(*np.tril_indices(traits), strict=True):
            fitted[:, t, s] = fitted[:, s, t] = inverse.row_forms(lines[t], lines[s])
        precision = self.design.precision[problem.datum.records.cell[:, 1]]
        own = (precision - precision @ fitted @ precision) * problem.shrink[:, :, None] * problem.shrink[:, None, :]
        return [
            one.within(keys[one.key]) if one.key else own[problem.records_in[one.cell]].sum(0) for one in problem.free
        ]

    def _solve_together(self, many: list[np.ndarray]) -> list[Solution]:
        design, precision = self._explicit.design, self._explicit.precision
        values = np.column_stack([one.ravel() for one in many])
        unknowns = self._factor.solve(design.T @ (precision @ values))
        weighted = precision @ (values - design @ unknowns)
        return [
            Solution(x.copy(), w.reshape(many[0].shape).copy()) for x, w in zip(unknowns.T, weighted.T, strict=True)
        ]
