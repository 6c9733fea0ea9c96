"""Gengler's two steps: each cow's regressions r = a + p from her records, then a multiple-trait model on those.

In the whitened scale r* = Ta* + p*, with var(p*) = I. The singular vectors of T are the canonical transformation:
they part the second step into single-trait animal models, each with a squared singular value as its variance ratio.
Every effect but the genetic one is solved in the first step.
"""

from dataclasses import replace

import numpy as np

from rrtdm_cli.equations.operator import Equations, flat_loading
from rrtdm_cli.errors import InputError
from rrtdm_cli.solvers.corrections import Held, correction
from rrtdm_cli.solvers.preconditioner.pedigree_sweep import Sweep
from rrtdm_cli.solvers.preconditioner.usual import LevelPreconditioner

# By how much a step shrinks its residual. The rounds correct what a later step leaves, but the first has no start.
_FIRST_REDUCTION, _REDUCTION = 1e-8, 0.1


def regression_map(equations: Equations, key: str) -> np.ndarray:
    """T. Refuses a model whose genetic curves are not among the permanent ones; `key` is the model's."""
    structure = equations.structure
    permanent, genetic = flat_loading(equations.absorbed_loading), flat_loading(equations.direct_loading)
    if structure.absorbed and structure.genetic and structure.genetic == structure.direct:
        scale = np.maximum(np.linalg.norm(np.hstack([permanent, genetic]), axis=1, keepdims=True), 1e-300)
        found = np.linalg.lstsq(permanent / scale, genetic / scale)[0]
        if np.abs((permanent @ found - genetic) / scale).max() < 1e-8:
            return found
    raise InputError(
        f"{key}: `solver.method: two-step` needs genetic effects `by: animal` only, and a random effect `by: animal` "
        "of full rank with all their terms and parities; add that, or use pcg or gauss-seidel"
    )


class TwoStep:
    def __init__(self, equations: Equations, regressions: np.ndarray) -> None:
        """`regressions` is T, from `regression_map`."""
        self._equations, self._map = equations, regressions
        self._first_step, self._second_step = _first_step(equations), _CanonicalTraits(equations, regressions)

    def advance(self, x: np.ndarray, absorbed: np.ndarray, number: int) -> None:
        equations, genetic = self._equations, self._equations.design.genetic
        r, own_sums = np.empty_like(x), equations.empty_own_sums()
        is_first = number == 1 and not x.any()
        first_step = _first_step(unrelated := self._unrelated()) if is_first else self._first_step
        first_step.solve(x, _FIRST_REDUCTION if is_first else _REDUCTION)
        (unrelated if is_first else equations).residual(x, r, own_sums=own_sums)
        absorbed[:] = equations.absorbed_solutions(own_sums)
        # The second step's residual, T′r* − (T′T + A⁻¹)a*, is that of the animal equations once p is solved.
        residual = genetic.of(r)
        if is_first:  # r* = (I + TT′)p*, where p* is what her records leave for the permanent effects alone
            residual += residual @ (self._map.T @ self._map)
        genetic.of(x)[:] += self._second_step.solve(residual, _FIRST_REDUCTION if is_first else _REDUCTION)

    def _unrelated(self) -> Equations:
        """The model in which a cow's own effect has the variance G + P."""
        equations, design = self._equations, self._equations.design
        root = np.linalg.cholesky(np.eye(len(self._map)) + self._map @ self._map.T)
        loadings = {effect: design.loadings[effect] @ root for effect in equations.structure.absorbed}
        return equations.varied(design=replace(design, loadings=design.loadings | loadings))


def _first_step(equations: Equations) -> Held:
    free = np.arange(len(equations)) >= equations.design.genetic.stop
    return Held(equations, LevelPreconditioner(equations).apply, free)


class _CanonicalTraits:
    """(ratio · Z′Z + A⁻¹)a = r for each, where every cow has one record. They share the passes over the pedigree."""

    def __init__(self, equations: Equations, regressions: np.ndarray) -> None:
        _, values, self._rotation = np.linalg.svd(regressions, full_matrices=False)
        self._prior, self._cows, self._ratios = equations.prior, equations.datum.records.cow_node, values**2
        self._shape = nodes, size = equations.design.genetic.levels, len(values)
        information = np.zeros((nodes, size * (size + 1) // 2), np.float32)
        information[self._cows] = np.diag(self._ratios)[np.tril_indices(size)]
        self._sweep = Sweep(self._prior.pedigree, information, np.zeros(nodes, np.int32))

    def solve(self, r: np.ndarray, reduction: float) -> np.ndarray:
        """From and to the genetic unknowns, (nodes, size)."""
        right = (r @ self._rotation.T).ravel()
        fit = correction(self._multiply, self._precondition, right, reduction * float(np.linalg.norm(right)))
        return fit.x.reshape(self._shape) @ self._rotation

    def _multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        self._prior.multiply(x.reshape(self._shape), out.reshape(self._shape))
        out.reshape(self._shape)[self._cows] += x.reshape(self._shape)[self._cows] * self._ratios
        return float(x @ out)

    def _precondition(self, r: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        energy, _ = self._sweep.up(r.reshape(self._shape), z.reshape(self._shape))
        return energy, self._sweep.down(z.reshape(self._shape), np.zeros((1, self._shape[1])))
