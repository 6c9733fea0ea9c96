"""The mixed model equations Cx = b of any model, applied from the records and the pedigree.

C = W′MW + prior and b = W′My, where W maps the unknowns onto the records and M holds the absorbed effects.
A product has the precision of its vector. A residual is worked out in double precision, whatever its vector's.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rrtdm_cli.equations.absorption import Absorbing, KeptTriangles, Triangles, information_kernel
from rrtdm_cli.equations.cow_batches import PartBatches, record_of_slot
from rrtdm_cli.equations.design import Design, make_design
from rrtdm_cli.equations.foreign_records import ForeignRecords, ForeignTerm
from rrtdm_cli.equations.genetic_prior import GeneticPrior
from rrtdm_cli.equations.packed import Datum, Tables
from rrtdm_cli.equations.record_pass import ByRecord, Unknowns, empty_slots, make_lookups, record_kernel
from rrtdm_cli.genomics.dense_prior import DensePrior
from rrtdm_cli.genomics.genomic_prior import GenomicPrior
from rrtdm_cli.kernels import threads, vectors
from rrtdm_cli.kernels.lanes import LANES
from rrtdm_cli.machine.pages import release
from rrtdm_cli.model.covariances import Covariances
from rrtdm_cli.model.structure import Structure

# Is given a part and M(y − Wx) for its records, which is R⁻¹ times their residuals. Parts come side by side.
TakeResiduals = Callable[[int, np.ndarray], None]


def make_equations(
    structure: Structure,
    covariances: Covariances,
    datum: Datum,
    prior: GeneticPrior,
    absorbing: Absorbing = "kept",
    foreign: ForeignRecords | None = None,
) -> "Equations":
    return Equations(structure, make_design(structure, covariances, datum), datum, prior, absorbing, foreign)


class Equations:
    """Made by `make_equations`, or from others by `varied`, and not changed afterwards."""

    def __init__(
        self,
        structure: Structure,
        design: Design,
        datum: Datum,
        prior: GeneticPrior,
        absorbing: Absorbing | list[Triangles],
        foreign: ForeignRecords | None = None,
    ) -> None:
        """`absorbing` may be the `triangles.whole()` of other equations that have the same absorbed effects."""
        design = design.with_marker_rows(prior.marker_rows)
        self.structure, self.design, self.datum, self.prior = structure, design, datum, prior
        self.genomic = prior if isinstance(prior, GenomicPrior) else None
        self.foreign = ForeignTerm(foreign, datum.families.halo) if foreign else None
        sizes, records = design.sizes, datum.records
        self.tables = Tables(records.walk, design.basis, design.precision)
        self.direct_loading = design.on_basis(structure.direct, sizes.own_parities, sizes.own_terms, sizes.genetic)
        self.absorbed_loading = design.on_basis(structure.absorbed, sizes.own_parities, sizes.own_terms, sizes.absorbed)
        self.lookups, self._single_lookups = (
            make_lookups(design.basis, design.precision, self.direct_loading, kind) for kind in (np.float64, np.float32)
        )
        self.most_records_a_cow = records.most_records_a_cow
        self.batches = PartBatches(records, sizes.own_parities)
        on_terms = design.on_basis(structure.absorbed, sizes.own_parities, sizes.absorbed_terms, sizes.absorbed)
        self.triangles = KeptTriangles(
            self.batches, sizes, self.lookups, flat_loading(on_terms), datum.large, absorbing
        )

        self._halos = [(block, datum.halo(block.effects)) for block in (design.genetic, *design.blocks)]
        owned = sum((block.levels - len(halo.ghosts)) * block.size for block, halo in self._halos)
        self.whole_length = int(datum.ranks.sum(owned))  # of the unknowns over all ranks
        self.whole_length += self.genomic.markers.effects * sizes.genetic if self.genomic else 0
        self._absorbed_count = int(datum.ranks.sum(len(records.cow_node) * sizes.absorbed))

        self._pass = record_kernel(sizes, datum.large)
        self._copy_loadings = {effect: copy_loading(design, datum, effect) for effect in structure.shared}
        self._copies_in, self._copies_out = self._empty_copies(np.float64), self._empty_copies(np.float64)

    def varied(self, **changes: Any) -> "Equations":
        """With another `structure`, `design`, `datum`, `prior`, `absorbing` or `foreign`."""
        own: dict[str, Any] = {name: getattr(self, name) for name in ("structure", "design", "datum", "prior")}
        own |= {"absorbing": self.triangles.absorbing, "foreign": self.foreign.records if self.foreign else None}
        other = Equations(**own | changes)
        if (
            other.datum.records is self.datum.records
            and other.design.sizes.own_parities == self.design.sizes.own_parities
        ):
            other.batches.made = self.batches.made
        return other

    def without_groups(self) -> "Equations":
        """The groups stay as nodes, but are nobody's parents."""
        prior = self.prior.without_groups()
        return self.varied(datum=replace(self.datum, families=prior.pedigree.families), prior=prior)

    def with_dense_prior(self) -> "Equations":
        """For the direct methods: a genomic model gets a dense H⁻¹ in place of its marker effects."""
        return self.varied(prior=DensePrior(self.genomic)) if self.genomic else self

    def __len__(self) -> int:
        return self.design.length

    @property
    def count(self) -> int:
        """Of equations, the absorbed ones among them."""
        return self.whole_length + self._absorbed_count

    def multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        """out = Cx. Returns x′Cx."""
        energy = self._prior(x, out) + self._add_records(x, out)
        return self.datum.ranks.sum(energy)

    def multiply_records(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = W′MWx, without the priors, in a single process."""
        vectors.clear(out)
        self._add_records(x, out)

    def residual(
        self,
        x: np.ndarray,
        out: np.ndarray,
        values: np.ndarray | None = None,
        own_sums: np.ndarray | None = None,
        take: TakeResiduals | None = None,
        absorb: bool = True,
        rough: bool = False,
    ) -> None:
        """out = b − Cx, for the records' own `values` unless others are given.

        `own_sums`, from `empty_own_sums`, is left with each cow's Z′M(y − Wx). Without `absorb`, the absorbed effects
        are held at 0. A `rough` residual has only the precision of x.
        """
        self._prior(x, out, foreign_values=values is None)
        values = self.datum.records.values if values is None else values
        self._add_records(x, out, values, own_sums, take, absorb, exact=not rough)
        vectors.negate(out)
        if own_sums is not None:
            vectors.negate(own_sums.reshape(-1))

    def empty_own_sums(self, dtype: Any = float) -> np.ndarray:
        sizes = self.design.sizes
        return np.zeros((len(self.datum.records.cow_node), sizes.own_parities, sizes.traits * sizes.own_terms), dtype)

    def absorbed_solutions(self, own_sums: np.ndarray) -> np.ndarray:
        """(cows, absorbed unknowns), from any cows' rows of the `own_sums` of `residual`."""
        loading = flat_loading(self.absorbed_loading)
        return own_sums.reshape(len(own_sums), len(loading)) @ loading

    def right_hand_side_norm(self, values: np.ndarray | None = None, dtype: Any = float) -> float:
        """‖W′R⁻¹y‖ of the equations as the textbook writes them: in the user's scale, with nothing absorbed."""
        own_sums, zeros, out = self.empty_own_sums(dtype), np.zeros(len(self), dtype), np.zeros(len(self), dtype)
        self._add_records(zeros, out, self.datum.records.values if values is None else values, own_sums, absorb=False)
        if self.foreign and values is None:
            self.foreign.add(self.design.genetic.of(zeros), self.design.genetic.of(out), with_values=True)
        weights = self.scale_weights(self.structure.absorbed)
        absorbed = threads.each(
            lambda span: float(np.square(self.absorbed_solutions(own_sums[slice(*span)])).sum(axis=0) @ weights),
            threads.spans(len(own_sums), 1 << 14),
        )
        return float(np.sqrt(self.residual_norm(out) ** 2 + self.datum.ranks.sum(sum(absorbed))))

    def residual_norm(self, residual: np.ndarray) -> float:
        """In the user's scale."""
        blocks = (self.design.genetic if self.datum.ranks.rank else self.design.related, *self.design.blocks)
        squares = (vectors.weighted_squares(block.of(residual), self.scale_weights(block.effects)) for block in blocks)
        return float(np.sqrt(self.datum.ranks.sum(sum(squares))))

    def scale_weights(self, effects: tuple[str, ...]) -> np.ndarray:
        """What turns these effects' squared residuals into the user's scale, as L has orthogonal columns."""
        if not effects:
            return np.empty(0)
        return 1 / np.square(np.vstack([self.design.loading(effect) for effect in effects])).sum(axis=0)

    def direct_information(self, out: np.ndarray) -> None:
        """Each cow's diagonal block of W′MW for her direct genetic effects, as a triangle in her node's row."""
        inform = information_kernel(self.design.sizes, self.datum.large)
        threads.each(
            lambda part: inform(self.batches.of(part), self.lookups, self.triangles.of(part).entries, out),
            self.datum.records.parts,
        )

    def release_batches(self) -> None:
        """With their triangles. They are made again if they are needed."""
        self.triangles.release()
        self.batches.made.clear()

    def _absorption_for(self, x: np.ndarray, single: bool) -> Callable[[int], np.ndarray]:
        """Between products in single precision, the few residuals are not worth the memory of keeping theirs."""
        if single:
            return self.triangles.in_single().__getitem__
        if x.dtype == float:
            self.triangles.keep()
        return lambda part: self.triangles.of(part).entries

    def _empty_copies(self, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
        traits, terms = self.design.sizes[:2]
        run, record = (sum(map(len, kind.values())) for kind in (self.datum.run_effects, self.datum.record_effects))
        return np.zeros((run, traits * terms), dtype), np.zeros((record, traits), dtype)

    def _prior(self, x: np.ndarray, out: np.ndarray, foreign_values: bool = False) -> float:
        """With the foreign records. It starts every product, so it also fetches the ghosts of x."""
        for block, halo in self._halos:
            halo.fetch(block.of(x))
        related = self.design.related
        energy = self.prior.multiply(related.of(x), related.of(out))
        energy += self.foreign.add(related.of(x), related.of(out), foreign_values) if self.foreign else 0.0
        for block, halo in self._halos[1:]:
            own = slice(block.start, block.stop)
            if block.type == "random":
                vectors.copy(x[own], out[own])
                block.of(out)[halo.ghosts] = 0
                energy += vectors.dot(x[own], out[own])
            else:
                vectors.clear(out[own])
        return energy

    def _add_records(
        self,
        x: np.ndarray,
        out: np.ndarray,
        values: np.ndarray | None = None,
        own_sums: np.ndarray | None = None,
        take: TakeResiduals | None = None,
        absorb: bool = True,
        exact: bool = False,
    ) -> float:
        """Without `values`, or with empty ones, y is 0."""
        datum, design, records = self.datum, self.design, self.datum.records
        if self._copies_in[0].dtype != x.dtype:
            self._copies_in = self._empty_copies(x.dtype)
        unknowns = Unknowns(design.genetic.of(x), *self._copies_in)
        sums = Unknowns(design.genetic.of(out), *self._copies_out)
        single, nothing = x.dtype == np.float32 and not exact, np.empty((0, design.sizes.traits))
        lookups = self._single_lookups if single else self.lookups
        absorption = self._absorption_for(x, single) if absorb else lambda _: np.empty(0, lookups.basis.dtype)

        def of_effect(copies: Unknowns, effect: str) -> np.ndarray:
            return (copies.run if effect in datum.run_effects else copies.record)[datum.rows(effect)]

        shared = [
            (
                datum.copies(effect),
                design.block_of(effect),
                loading,
                of_effect(unknowns, effect),
                of_effect(sums, effect),
            )
            for effect, loading in self._copy_loadings.items()
        ]

        def pass_over(part: int) -> float:
            for copies, block, loading, copies_in, _ in shared:
                copies.fill(part, block.of(x), loading, copies_in)
            batches, own = self.batches.of(part), records.records_of(part)
            y, weighted = (
                nothing if values is None else values[own],
                np.empty((own.stop - own.start if take else 0, design.sizes.traits)),
            )
            record = record_of_slot(records, part, batches) if len(y) or take else np.empty((0, LANES), np.int32)
            of_cows = (
                nothing.astype(x.dtype)
                if own_sums is None
                else own_sums.reshape(len(own_sums), -1)[slice(*records.cows_of(part))]
            )
            by_record, slots = (
                ByRecord(record, y, weighted, of_cows),
                empty_slots(batches, design.sizes, lookups.basis.dtype),
            )
            energy = self._pass(batches, lookups, absorption(part), unknowns, sums, by_record, slots)
            if len(record):  # the rounds do without these
                release(y)
                release(records.run_record[slice(*records.cow_run[list(records.cows_of(part))])])
            if take:
                take(part, np.negative(weighted, out=weighted))
            return float(energy)

        energy = sum(threads.each(pass_over, records.parts))
        for copies, block, loading, _, copies_out in shared:
            copies.collect(copies_out, block.of(out), loading)
        for block, halo in self._halos:
            halo.hand_in(block.of(out))
        return energy


def copy_loading(design: Design, datum: Datum, effect: str) -> np.ndarray:
    """(parities, width, unknowns): a shared effect's copies from its unknowns."""
    if effect in datum.record_effects:
        return design.by_parity(effect)
    _, parities, _, unknowns = design.loadings[effect].shape
    return design.on_basis((effect,), parities, design.sizes.terms, unknowns)


def flat_loading(loading: np.ndarray) -> np.ndarray:
    """One parity's rows below another's."""
    return loading.reshape(loading.shape[0] * loading.shape[1], loading.shape[2])
