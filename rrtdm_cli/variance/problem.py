"""A model whose covariances are unknown: what REML and Gibbs sampling both need of its records.

V is the records' covariance and P = V⁻¹ − V⁻¹X(X′V⁻¹X)⁻X′V⁻¹. Solving for values y gives Py, which is R⁻¹ times the
residuals, so every product with P is one solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rrtdm_cli.equations.design import Design, make_design
from rrtdm_cli.equations.explicit import all_blocks, incidence, record_levels
from rrtdm_cli.equations.genetic_prior import GeneticPrior
from rrtdm_cli.equations.operator import Equations, make_equations
from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.errors import InputError
from rrtdm_cli.genomics.dense_prior import DensePrior
from rrtdm_cli.model.covariances import Covariances
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.solvers.footprint import pedigree_model_bytes
from rrtdm_cli.variance.components import Component, Matrices, with_matrices

_LEAST_VARIATION = 1e-9


@dataclass(frozen=True)
class Solution:
    unknowns: np.ndarray  # whitened, the absorbed effects' last
    weighted: np.ndarray  # Py: (records, traits)


@dataclass(frozen=True)
class Simulated:
    effects: dict[str, np.ndarray]  # by key: (levels, coefficients) in the user's scale
    residuals: np.ndarray  # (records, traits) at a weight of 1, of missing traits too
    values: np.ndarray


class Problem:
    """The `free` components are estimated; the others stay as in `start`."""

    def __init__(
        self, structure: Structure, datum: Datum, prior: GeneticPrior, start: Covariances, free: Sequence[Component]
    ) -> None:
        self.structure, self.datum, self.prior = structure, datum, prior
        self.start, self.free = start, list(free)
        self.equations = equations = self.equations_for(start)
        records, self.keys = datum.records, structure.model.correlated
        blocks = (equations.design.related, *all_blocks(equations)[1:])
        self.blocks = {key: next(b for b in blocks if names[0] in b.effects) for key, names in self.keys.items()}
        self._own = {name: structure.own_places(name) for names in self.keys.values() for name in names}
        self.incidences = {name: incidence(equations, name) for names in self.keys.values() for name in names}

        self.root_weights = np.sqrt(records.class_weights)[records.cell[:, 1]]
        self.shrink = _reciprocal(self.root_weights)  # from a residual at a weight of 1 to the record's; 0 if missing
        parity = np.minimum(records.class_parity, len(start.residual) - 1)
        self.records_in = {
            cell: np.flatnonzero(((parity == cell[0]) & (records.class_stage == cell[1]))[records.cell[:, 1]])
            for cell in np.ndindex(start.residual.shape[:2])
        }

    def with_dense_prior(self) -> "Problem":
        """For a factor, which has H⁻¹ in place of marker effects."""
        if (genomic := self.equations.genomic) is None:
            return self
        return Problem(self.structure, self.datum, DensePrior(genomic), self.start, self.free)

    def covariances(self, matrices: Matrices) -> Covariances:
        return with_matrices(self.start, self.free, matrices)

    def equations_for(self, covariances: Covariances) -> Equations:
        return make_equations(self.structure, covariances, self.datum, self.prior)

    def count(self, component: Component) -> int:
        """Of the independent vectors that have this covariance."""
        if component.key is None:
            return len(self.records_in[component.cell])
        block, genomic = self.blocks[component.key], self.equations.genomic
        not_drawn = genomic.marker_rows - genomic.markers.effects if genomic else self.prior.fixed_groups
        return block.levels - not_drawn * (block.type == "genetic")

    def loading(self, design: Design, key: str) -> np.ndarray:
        """(rows of its matrix, unknowns of its block)."""
        return np.vstack([design.loading(name)[self._own[name]] for name in self.keys[key]])

    def inverse_loading(self, design: Design, key: str) -> np.ndarray:
        """G⁻¹L, exact even for a G that is nearly singular, since L has orthogonal columns."""
        loading = self.loading(design, key)
        return loading * _reciprocal(np.square(loading).sum(axis=0))

    def spread(self, key: str, coefficients: np.ndarray) -> np.ndarray:
        """Zu as (records, traits), for u (levels, rows of its matrix)."""
        if self.blocks[key].type == "genetic":
            coefficients = coefficients[: len(self.datum.families)]
        coefficients = self.structure.padded(self.keys[key], coefficients)
        ends = np.cumsum([self.structure.size(name) for name in self.keys[key]])
        parts = zip(self.keys[key], np.split(coefficients, ends[:-1], axis=1), strict=True)
        return np.reshape(sum(self.incidences[name] @ own.ravel() for name, own in parts), self.shrink.shape)

    def cross_products(self, key: str, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """one′K⁻¹other, or one′other unless the effects are genetic."""
        return self.prior.cross_products(one, other) if self.blocks[key].type == "genetic" else one.T @ other

    def products(self, design: Design, one: Solution, other: Solution) -> Matrices:
        """For each free component, the symmetric S with ⟨S, dG⟩ = (Py₁)′dV(Py₂) for any change dG of it."""
        keys = {}
        for key in dict.fromkeys(component.key for component in self.free if component.key):
            block, back = self.blocks[key], self.inverse_loading(design, key)
            keys[key] = back @ self.cross_products(key, block.of(one.unknowns), block.of(other.unknowns)) @ back.T
        first, second, found = one.weighted * self.shrink, other.weighted * self.shrink, []
        for component in self.free:
            if component.key is None:
                own = self.records_in[component.cell]
                found.append(first[own].T @ second[own])
            else:
                found.append(component.within(keys[component.key]))
        return [(matrix + matrix.T) / 2 for matrix in found]

    def working_values(
        self, design: Design, solution: Solution, component: Component, change: np.ndarray
    ) -> np.ndarray:
        """dV·Py, for this change of a component."""
        if component.key is None:
            own, values = self.records_in[component.cell], np.zeros_like(self.shrink)
            values[own] = (solution.weighted[own] * self.shrink[own]) @ change * self.shrink[own]
            return values
        back, rows = self.inverse_loading(design, component.key), list(component.rows)
        forward = np.zeros_like(back)
        forward[rows] = change @ back[rows]
        return self.spread(component.key, self.blocks[component.key].of(solution.unknowns) @ forward.T)

    def simulate(self, covariances: Covariances, random: np.random.Generator) -> Simulated:
        """With fixed effects of 0. The same random numbers give values that change smoothly with the covariances."""
        effects = {}
        for key, factor in covariances.factors.items():
            standard = random.standard_normal((self.blocks[key].levels, len(factor)))
            if self.blocks[key].type == "genetic":
                self.prior.draw(standard)
            effects[key] = standard @ ((factor / np.linalg.norm(factor, axis=0)) @ factor.T)
        residuals = random.standard_normal(self.shrink.shape)
        for cell, own in self.records_in.items():
            if len(own):
                residuals[own] = residuals[own] @ np.linalg.cholesky(covariances.residual[cell]).T
        values = sum((self.spread(key, own) for key, own in effects.items()), residuals * self.shrink)
        return Simulated(effects, residuals, values)

    def record_information(self, key: str) -> np.ndarray:
        """The mean over the records of Z′R⁻¹Z for one level, without the links between traits and between effects."""
        precision = np.einsum("ctt->ct", self.equations.design.precision)[self.datum.records.cell[:, 1]].ravel()
        information, at = np.zeros((self.structure.size(*self.keys[key]),) * 2), 0
        for name in self.keys[key]:
            z, size = self.incidences[name], self.structure.size(name)
            folded = type(z)((z.data, z.indices % size, z.indptr), (z.shape[0], size))
            information[at : at + size, at : at + size] = (folded.T @ (folded * precision[:, None])).toarray()
            at += size
        own = self.structure.own_places(*self.keys[key])
        return information[np.ix_(own, own)] / len(self.shrink)

    def require_variation(self, solution: Solution, what: str) -> None:
        """`solution` is of the records, with the starting values."""
        precision = np.einsum("ctt->ct", self.equations.design.precision)[self.datum.records.cell[:, 1]]
        shares = np.sum(solution.weighted**2 * _reciprocal(precision), axis=0) / np.sum(precision > 0, axis=0).clip(1)
        if shares.min() < _LEAST_VARIATION:
            raise InputError(
                f"{what}: beside its starting variances, {self.structure.model.traits[shares.argmin()]} hardly varies "
                "within the fixed effects; check that column and those effects, or start from `rrtdm covfun start`"
            )

    def is_observed(self, component: Component) -> bool:
        if component.key is None:
            return self.count(component) > 0
        return any((record_levels(self.structure, self.datum, name)[0] >= 0).any() for name in self.keys[component.key])


def problem_bytes(structure: Structure, start: Covariances, datum: Datum) -> int:
    terms = sum(effect.terms + 1 for effect in structure.model.effects_of("random", "genetic").values())
    solver = pedigree_model_bytes(make_design(structure, start, datum), datum)
    return solver + datum.records.values.size * (12 * terms + 100)


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
