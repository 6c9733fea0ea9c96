"""A model in numbers: the layout of the unknowns, and the tables that map them onto records.

Every random effect is solved in the scale u* = L⁻¹u, where LL′ is its covariance. Its prior is then I, or A⁻¹ ⊗ I,
and the length of an error in u* bounds the error of any linear function of u, in standard deviations of that function.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rrtdm_cli.equations.packed import OWN_VARIANCE, Datum, Packed
from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.model.covariances import Covariances
from rrtdm_cli.model.structure import Structure


@dataclass(frozen=True)
class Block:
    """The unknowns of effects that share their levels: a stretch of the solution vector."""

    type: str
    effects: tuple[str, ...]
    start: int
    levels: int
    size: int

    @property
    def stop(self) -> int:
        return self.start + self.levels * self.size

    def of(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.start : self.stop].reshape(self.levels, self.size)


class CowSizes(NamedTuple):
    traits: int
    terms: int  # the distinct terms of all bases; the absorbed effects' come first, then the direct genetic ones'
    absorbed_terms: int
    own_terms: int  # absorbed and direct genetic
    own_parities: int  # 1 unless one of those effects is per parity
    genetic: int  # unknowns a node
    absorbed: int  # unknowns a cow
    run_effects: int
    record_effects: int


@dataclass(frozen=True)
class Design:
    sizes: CowSizes
    genetic: Block  # first in the vector, by node
    blocks: tuple[Block, ...]  # the others; absorbed effects have no place in the vector
    basis: np.ndarray  # (points, terms)
    terms: dict[str, np.ndarray]  # each effect's columns of `basis`
    precision: np.ndarray  # (residual classes, traits, traits): R⁻¹, with zeros for missing traits
    loadings: dict[str, np.ndarray]  # (traits, parities, terms, unknowns): each effect's coefficients from its unknowns
    marker_rows: int = 0  # the prior's own, which follow the nodes

    @property
    def related(self) -> Block:
        """All that the genetic prior covers."""
        return replace(self.genetic, levels=self.genetic.levels + self.marker_rows)

    @property
    def markers(self) -> Block:
        return replace(self.genetic, type="markers", start=self.genetic.stop, levels=self.marker_rows)

    @property
    def length(self) -> int:
        return (self.related, *self.blocks)[-1].stop

    def with_marker_rows(self, rows: int) -> "Design":
        shift = (rows - self.marker_rows) * self.genetic.size
        blocks = tuple(replace(block, start=block.start + shift) for block in self.blocks)
        return replace(self, blocks=blocks, marker_rows=rows)

    def block_of(self, effect: str) -> Block:
        return next(block for block in (self.genetic, *self.blocks) if effect in block.effects)

    def loading(self, effect: str) -> np.ndarray:
        """(coefficients, unknowns), in the order of users' tables; zeros for a trait that the effect lacks."""
        return self.loadings[effect].reshape(-1, self.loadings[effect].shape[-1])

    @property
    def genetic_loading(self) -> np.ndarray:
        """The same for the genetic effects, one below another."""
        return np.vstack([self.loading(effect) for effect in self.genetic.effects])

    def by_parity(self, effect: str) -> np.ndarray:
        """(parities, traits × the effect's terms, unknowns)."""
        traits, parities, terms, unknowns = self.loadings[effect].shape
        return np.ascontiguousarray(self.loadings[effect].swapaxes(0, 1)).reshape(parities, traits * terms, unknowns)

    def on_basis(self, effects: tuple[str, ...], parities: int, terms: int, unknowns: int) -> np.ndarray:
        """(parities, traits × terms, unknowns): the sum of these effects, on the first `terms` columns of `basis`."""
        loading = np.zeros((parities, self.sizes.traits, terms, unknowns))
        for effect in effects:
            for term, column in enumerate(self.terms[effect]):
                loading[:, :, column] += self.loadings[effect][:, :, term].swapaxes(0, 1)
        return loading.reshape(parities, self.sizes.traits * terms, unknowns)


def make_design(structure: Structure, covariances: Covariances, datum: Datum) -> Design:
    flat = covariances.loadings(structure, structure.genetic) | covariances.loadings(structure, structure.absorbed)

    def unknowns(effects: tuple[str, ...]) -> int:
        return int(flat[effects[0]].shape[1]) if effects else 0

    blocks = [Block("genetic", structure.genetic, 0, len(datum.families), unknowns(structure.genetic))]
    for effects in structure.level_sets:
        kind = structure.model.effects[effects[0]].type
        flat |= (
            covariances.loadings(structure, effects)
            if kind == "random"
            else {effects[0]: structure.padded(effects, np.eye(structure.own_size(*effects)), axis=0)}
        )
        blocks.append(Block(kind, effects, blocks[-1].stop, len(datum.places[effects[0]]), unknowns(effects)))

    basis, terms = _distinct_terms(structure, datum)
    own = structure.absorbed + structure.direct
    sizes = CowSizes(
        traits=structure.traits,
        terms=basis.shape[1],
        absorbed_terms=max((terms[effect].max() + 1 for effect in structure.absorbed), default=0),
        own_terms=max((terms[effect].max() + 1 for effect in own), default=0),
        own_parities=max(map(structure.parities_of, own), default=1),
        genetic=unknowns(structure.genetic),
        absorbed=unknowns(structure.absorbed),
        run_effects=len(datum.run_effects),
        record_effects=len(datum.record_effects),
    )
    loadings = {effect: loading.reshape(*structure.shape(effect), -1) for effect, loading in flat.items()}
    precision = residual_precision(covariances.residual, datum.records)
    return Design(sizes, blocks[0], tuple(blocks[1:]), basis, terms, precision, loadings)


def _distinct_terms(structure: Structure, datum: Datum) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Effects that share a term, as most do, share its column, so it is applied to each record once."""
    records = datum.records
    columns: dict[bytes, int] = {}
    terms = {}
    for effect in (*structure.absorbed, *structure.direct, *datum.run_effects):
        values = effect_values(structure, effect, records.point_time, records.point_covariates)
        terms[effect] = np.array([columns.setdefault(term.tobytes(), len(columns)) for term in values.T])
    basis = np.array([np.frombuffer(term) for term in columns]).reshape(len(columns), len(records.point_time))
    return np.ascontiguousarray(basis.T), terms


def residual_precision(residual: np.ndarray, records: Packed) -> np.ndarray:
    """The inverse of each class's covariance among the traits that it has, times √(wᵢwⱼ)."""
    covariance = residual[np.minimum(records.class_parity, len(residual) - 1), records.class_stage]
    present = (records.class_weights > 0) & (records.class_stage != OWN_VARIANCE)[:, None]
    covariance = np.where(present[:, :, None] & present[:, None, :], covariance, np.eye(present.shape[1]))
    root = np.sqrt(records.class_weights)
    inverse = np.linalg.inv(covariance)
    return np.ascontiguousarray((inverse + inverse.swapaxes(1, 2)) / 2 * root[:, :, None] * root[:, None, :])
