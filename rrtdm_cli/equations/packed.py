"""A model's records as the operator reads them.

They are sorted by herd, cow, parity and time; a cow is any animal with records. A run is a stretch of a cow's records
with the same parity and the same levels of the run effects, usually a lactation. Those effects are summed once a run.
The record effects have no basis and change within runs, as the herd test day does.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rrtdm_cli.cluster.halo import WHOLE, Halo
from rrtdm_cli.cluster.ranks import Ranks
from rrtdm_cli.kernels.private_copies import Copies
from rrtdm_cli.machine.pages import release
from rrtdm_cli.pedigree.families import Families

# From here on, kernels compiled for the model's own sizes pay for their compiling within a few evaluations.
_LARGE_RECORDS = 500_000

OWN_VARIANCE = -1  # the stage of a whole-lactation record, whose weight is its whole precision


class Walk(NamedTuple):
    """The arrays that every pass over the cows needs, in a form that kernels take."""

    cow_node: np.ndarray
    cow_run: np.ndarray
    run_record: np.ndarray
    run_parity: np.ndarray
    run_copy: np.ndarray
    record_copy: np.ndarray
    cell: np.ndarray


class Tables(NamedTuple):
    """The records, with what their cells look up."""

    walk: Walk
    basis: np.ndarray  # (points, terms)
    precision: np.ndarray  # (classes, traits, traits): R⁻¹


@dataclass(frozen=True)
class Packed:
    part_cow: np.ndarray  # int64 (parts + 1): each part's first cow
    cow_node: np.ndarray  # int32
    cow_herd: np.ndarray  # int32, from 1; -1 without a herd
    cow_run: np.ndarray  # int64 (cows + 1): each cow's first run
    run_record: np.ndarray  # int64 (runs + 1): each run's first record
    run_parity: np.ndarray  # uint8, from 0
    run_copy: np.ndarray  # int32 (runs, run effects): rows of the run effects' copies, one effect's after another's
    record_copy: np.ndarray  # int32 (records, record effects): the same for the record effects
    cell: np.ndarray  # uint16 or uint32 (records, 2): the record's point and its residual class
    values: np.ndarray  # float64 (records, traits); 0 where missing
    point_time: np.ndarray  # float64; a point is a distinct time and covariates, and NaN is a whole lactation
    point_covariates: np.ndarray  # float64 (points, covariates)
    class_parity: np.ndarray  # int64; a residual class is a distinct parity, stage and weights
    class_stage: np.ndarray  # int64
    class_weights: np.ndarray  # float64 (classes, traits); 0 for a missing trait

    @property
    def walk(self) -> Walk:
        return Walk(*(getattr(self, name) for name in Walk._fields))

    @property
    def parts(self) -> range:
        return range(len(self.part_cow) - 1)

    def cows_of(self, part: int) -> tuple[int, int]:
        return int(self.part_cow[part]), int(self.part_cow[part + 1])

    def records_of(self, part: int) -> slice:
        return slice(*self.run_record[self.cow_run[self.part_cow[part : part + 2]]].tolist())

    def release(self, part: int) -> None:
        """Let a part's mapped records leave resident memory, once a pass is done with them."""
        for table in (self.cell, self.record_copy):
            release(table[self.records_of(part)])

    @property
    def most_records_a_cow(self) -> int:
        return int(np.diff(self.run_record[self.cow_run]).max())


@dataclass(frozen=True)
class LevelPlaces:
    """Where and when each level of an effect lies, for the preconditioner's sums. All int32."""

    herd: np.ndarray  # from 1, in the order of their names; 0 throughout, unless the levels lie within herds
    month: np.ndarray  # its first, counted from January of the first year
    parity: np.ndarray  # from 0; 0 throughout, unless the levels lie within parities

    def __len__(self) -> int:
        return len(self.herd)

    # Under MPI a rank holds a share, for which these two differ.

    @property
    def whole(self) -> "LevelPlaces":
        return self

    @property
    def halo(self) -> Halo:
        return WHOLE


@dataclass(frozen=True)
class Strata:
    """The parts of the population that hardly mix."""

    of_herd: np.ndarray  # int32
    of_node: np.ndarray  # uint8


@dataclass(frozen=True)
class ClosedParts:
    """The parts of the population that the pedigree hardly ties together, numbered by falling size. All uint8."""

    of_node: np.ndarray
    of_level: dict[str, np.ndarray]  # like `Datum.places`: the part that has most of each level's records


def is_large(records: Packed, families: Families) -> bool:
    return max(len(records.values), 4 * len(families)) >= _LARGE_RECORDS


@dataclass(frozen=True)
class Datum:
    records: Packed
    families: Families
    run_effects: dict[str, Copies]  # a genetic effect's levels are nodes
    record_effects: dict[str, Copies]
    places: dict[str, LevelPlaces]  # by the first effect of each of `Structure.level_sets`
    strata: Strata
    large: bool = False  # whether kernels are compiled for this model's own sizes
    closed: ClosedParts | None = None  # of the whole, under MPI too

    @property
    def ranks(self) -> Ranks:
        return self.families.halo.ranks

    def halo(self, effects: tuple[str, ...]) -> Halo:
        """Of a block's effects."""
        return self.places[effects[0]].halo if effects and effects[0] in self.places else self.families.halo

    def copies(self, effect: str) -> Copies:
        return (self.run_effects | self.record_effects)[effect]

    def column(self, effect: str) -> int:
        """In `run_copy` or `record_copy`."""
        return list(self.run_effects if effect in self.run_effects else self.record_effects).index(effect)

    def rows(self, effect: str) -> slice:
        """The effect's share of the copies of its kind."""
        kind = self.run_effects if effect in self.run_effects else self.record_effects
        start = sum(len(copies) for copies in list(kind.values())[: self.column(effect)])
        return slice(start, start + len(kind[effect]))

    def run_levels(self, effect: str, runs: np.ndarray | None = None) -> np.ndarray:
        """The level of the first record of these runs, or of all; or -1."""
        records, column = self.records, self.column(effect)
        chosen = slice(len(records.run_parity)) if runs is None else runs
        if effect in self.run_effects:
            copy = records.run_copy[chosen, column]
        else:
            copy = records.record_copy[records.run_record[chosen], column]
        return self.copies(effect).level[copy - self.rows(effect).start]

    def record_levels(self, effect: str, part: int) -> np.ndarray:
        """The level of each record of a part, or -1."""
        records, column = self.records, self.column(effect)
        if effect in self.record_effects:
            copy = records.record_copy[records.records_of(part), column]
        else:
            first, last = records.cow_run[list(records.cows_of(part))]
            copy = np.repeat(records.run_copy[first:last, column], np.diff(records.run_record[first : last + 1]))
        return self.copies(effect).level[copy - self.rows(effect).start]


def release_set_up(datum: Datum) -> None:
    """Let all mapped arrays leave resident memory. Only those that the rounds read will come back."""
    places = [one.whole for one in datum.places.values()]
    copies = [*datum.run_effects.values(), *datum.record_effects.values()]
    for part in (datum.records, datum.families.whole, datum.strata, *places, *copies):
        for array in vars(part).values():
            if isinstance(array, np.ndarray):
                release(array)
