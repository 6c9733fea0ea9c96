"""The animals that the pedigree names, by number."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.model.schema.inputs import PedigreeSource
from rrtdm_cli.pedigree.checks import Births
from rrtdm_cli.pedigree.order import ROLES
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, spelled, without
from rrtdm_cli.reader.tables import is_among
from rrtdm_cli.records.ancestry_columns import Ancestry
from rrtdm_cli.records.checks.doubts import Doubt

_MANY_ABSENT = 0.05


@dataclass(frozen=True)
class Animals:
    """Those with a line come first, in the order of the file, and then those that are only parents."""

    index: TextIndex
    parents: np.ndarray  # int32, animals × (sire, dam); negative for an unknown parent or a named group
    details: dict[str, pa.Array]  # the pedigree's other columns, for the animals with a line
    listed: int  # how many have a line
    ancestry: Ancestry = field(default_factory=Ancestry)

    def column(self, name: str, numbers: np.ndarray) -> pa.Array:
        """A column of the pedigree for the given animals; null for a number that it does not have."""
        if name in ROLES:
            parent = self.parents[:, ROLES.index(name)][np.clip(numbers, 0, len(self.parents) - 1)]
            return self.index.keys().take(
                pa.array(parent, mask=(parent < 0) | (numbers < 0) | (numbers >= self.listed))
            )
        return self.details[name].take(pa.array(numbers, mask=(numbers < 0) | (numbers >= self.listed)))

    @cached_property
    def births(self) -> Births:
        """In days from 1970."""
        details = self.details
        earliest, latest = (np.full(len(self.parents), end, np.float32) for end in (-np.inf, np.inf))
        if "birth_year" in details:
            known = np.flatnonzero(flags(details["birth_year"].is_valid()))
            year = details["birth_year"].drop_null().to_numpy()
            years = (np.arange(year.max(initial=0) + 2) - 1970).astype("datetime64[Y]")
            new_year = years.astype("datetime64[D]").astype(int)
            earliest[known], latest[known] = new_year[year], new_year[year + 1] - 1
        if "birth_date" in details:
            known = np.flatnonzero(flags(details["birth_date"].is_valid()))
            earliest[known] = latest[known] = details["birth_date"].drop_null().cast(pa.int32()).to_numpy()
        return Births(earliest, latest)


def means_nobody(ids: pa.Array, source: PedigreeSource) -> np.ndarray:
    """Which of these IDs, none of which has a line in the pedigree, stand for no animal."""
    listed = is_among(ids, [*source.unknown, *source.named_groups])
    return flags(pc.or_(listed, pc.equal(pc.utf8_ltrim(ids, "0"), "")))


def known_ids(ids: pa.Array, absent: np.ndarray, source: PedigreeSource) -> pa.Array:
    """Null where an ID stands for no animal. Only the rows `absent` from the pedigree can."""
    nobody = np.zeros(len(ids), bool)
    nobody[absent] = means_nobody(spelled(ids.take(absent)), source)
    return without(ids, nobody)


def absence_doubts(
    absent: pa.Array, total: int | None, known: pa.Array, what: str, source: PedigreeSource
) -> Iterator[Doubt]:
    """If the `absent` IDs are many of `total`, or look like `known` ones spelled differently."""
    if len(absent) == 0:
        return
    hint = "" if "animal" in source.allow.spellings else likeness(absent, known)
    if hint or (total and len(absent) > _MANY_ABSENT * total):
        of_total = f" of {total:,}" if total else ""
        yield Doubt(
            f"{len(absent):,}{of_total} {what} have no line in the pedigree, such as {absent[0]}, and count as having "
            f"unknown parents{hint}"
        )


def likeness(absent: pa.Array, known: pa.Array) -> str:
    """The end of a message, if `absent` IDs are `known` ones spelled differently."""

    def plain(ids: pa.Array) -> pa.Array:
        return pc.ascii_ltrim(pc.ascii_upper(ids), "0")

    twins = known.filter(pc.is_in(plain(known), plain(absent)))
    if len(twins) == 0:
        return ""
    twin = twins.take(pc.index_in(plain(absent), plain(twins)))
    alike, twin = absent.filter(twin.is_valid()), twin.drop_null().cast(TEXT)
    ways = {
        "without leading zeros": pc.not_equal(pc.binary_length(alike), pc.binary_length(twin)),
        "in another letter case": pc.not_equal(pc.ascii_ltrim(alike, "0"), pc.ascii_ltrim(twin, "0")),
    }
    how = " or ".join(way for way, differs in ways.items() if differs.true_count)
    return (
        f"; {len(alike):,} would match {how} ({alike[0]} and {twin[0]}), so spell them alike if they are the same, "
        "or else list `animal` in `pedigree.allow.spellings`"
    )
