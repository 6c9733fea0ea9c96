"""From the pedigree's lines to one checked entry for each animal."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels import threads
from rrtdm_cli.model.schema.inputs import PedigreeSource
from rrtdm_cli.pedigree.checks import FEMALE, MALE, Births, cut_false_links
from rrtdm_cli.pedigree.groups import FIRST_NAMED_GROUP
from rrtdm_cli.pedigree.order import ROLES
from rrtdm_cli.pedigree.pedigree import UNKNOWN
from rrtdm_cli.progress import log
from rrtdm_cli.records.animals import Animals, means_nobody, warn_of_absent
from rrtdm_cli.records.pedigree_faults import PedigreeFaults, sentence
from rrtdm_cli.records.pedigree_lines import FACTS, Lines
from rrtdm_cli.storage.cells import TEXT, flags, without
from rrtdm_cli.storage.tables import is_among, place_among

# Taken for an animal, one of these would make half-sibs of all whose parent is unknown.
_PLACEHOLDERS = [".", "-", "--", "?", "*", "-1", "-9", "-99", "-999", "\\n", "na", "n/a", "#n/a", "<na>", "nan", "null"]
_PLACEHOLDERS += ["none", "unknown", "unk", "missing"]


def merge_lines(lines: Lines, source: PedigreeSource, used: Collection[str], faults: PedigreeFaults) -> Animals:
    """Every fault is repaired, and added to `faults`. Repeated lines must agree in the `used` columns."""
    listed = len(lines.index)
    by_line = np.column_stack([_number_parents(lines, role, source) for role in range(2)])
    ids = lines.index.keys()
    warn_of_absent(ids[listed:], None, ids[:listed], "parents")
    # Animals are numbered as first seen, so a first line is one that raises the highest number.
    is_first = np.diff(np.maximum.accumulate(lines.animal), prepend=-1) > 0
    first = np.flatnonzero(is_first)
    parents = np.full((len(ids), 2), UNKNOWN, np.int32)
    details = dict(lines.details)
    if listed == len(lines.animal):
        parents[:listed] = by_line
    else:
        repeats = _Repeats(lines, first, np.flatnonzero(~is_first), faults)
        names = pa.concat_arrays([ids, pa.array([*source.named_groups[::-1], "unknown"], TEXT)])
        for role in range(2):
            parents[:listed, role] = repeats.parent(ROLES[role], by_line[:, role], names)
        details = {name: repeats.detail(name, values, name in (*FACTS, *used)) for name, values in details.items()}
    if "birth_date" in details:
        year = pc.year(details["birth_date"]).cast(pa.int32())
        details["birth_year"] = pc.coalesce(details["birth_year"], year) if "birth_year" in details else year

    sex = np.full(len(ids), UNKNOWN, np.int8)
    if "sex" in details:
        sex[:listed] = pc.if_else(pc.equal(details["sex"], "M"), MALE, FEMALE).fill_null(UNKNOWN).to_numpy()
    for cuts in cut_false_links(parents, _births(details, len(ids)), sex, lambda some: ids.take(some).to_pylist()):
        faults.add_cuts(cuts, ids, lines.places.take(first), parents)
    _warn_of_wrong_sex(parents, sex, ids)
    return Animals(lines.index, parents, details, listed)


def _number_parents(lines: Lines, role: int, source: PedigreeSource) -> np.ndarray:
    """Parents without a line are added to the index."""
    batches, start = lines.parents[role], 0
    numbers = threads.each(lines.index.find, batches)
    for ids, number in zip(batches, numbers, strict=True):
        absent = np.flatnonzero((number < 0) & flags(ids.is_valid()))
        new = ids.take(absent)
        group = place_among(new, source.named_groups).fill_null(-1).to_numpy()
        new = without(new, means_nobody(new, source))
        if (doubtful := flags(is_among(pc.ascii_lower(new), _PLACEHOLDERS))).any():
            row = start + absent[doubtful.argmax()]
            raise InputError(
                f"{lines.places.paths[lines.places.file[row]]}, line {lines.places.line[row]}: the {ROLES[role]} is "
                f"'{new[int(doubtful.argmax())]}'; list that in `pedigree.unknown`, or give that animal a line"
            )
        number[absent] = np.where(group >= 0, FIRST_NAMED_GROUP - group, lines.index.add(new))
        start += len(ids)
    batches.clear()
    return np.concatenate(numbers)


class _Repeats:
    """Animals with several lines. A known value beats an unknown one, and two that differ cancel each other."""

    def __init__(self, lines: Lines, first: np.ndarray, later: np.ndarray, faults: PedigreeFaults) -> None:
        self._lines, self._first, self._faults = lines, first, faults
        self._rows = np.union1d(first[lines.animal[later]], later)
        self._animals = lines.animal[self._rows]

    def parent(self, role: str, numbers: np.ndarray, names: pa.Array) -> np.ndarray:
        """`names` spells a parent's number, counting the negative ones from its end."""
        chosen = self._chosen(numbers[self._rows] != UNKNOWN)
        rows, other = self._rows, chosen[self._animals]
        differ = numbers[rows] != numbers[other]
        rows, other = rows[differ], other[differ]
        spelled = (names.take(numbers[some] % len(names)) for some in (rows, other))
        self._report("an animal has different parents on two lines", role, rows, other, *spelled)
        merged = numbers[chosen]
        merged[self._lines.animal[rows[numbers[rows] != UNKNOWN]]] = UNKNOWN
        return merged

    def detail(self, name: str, values: pa.Array, matters: bool) -> pa.Array:
        chosen = self._chosen(flags(values.take(self._rows).is_valid()))
        rows, other = self._rows, chosen[self._animals]
        differ = flags(pc.not_equal(values.take(rows), values.take(other)))
        rows, other = rows[differ], other[differ]
        cancelled = np.zeros(len(chosen), bool)
        cancelled[self._lines.animal[rows]] = True
        if matters:
            fault = f"an animal has a different `{name}` on two lines"
            self._report(fault, name, rows, other, values.take(rows), values.take(other))
        elif len(rows):
            log.warning("pedigree: `%s` is left empty for %d animals whose lines differ in it", name, cancelled.sum())
        return without(values.take(chosen), cancelled)

    def _chosen(self, known: np.ndarray) -> np.ndarray:
        """Each animal's first row with a known value, or else its first row."""
        chosen = self._first.copy()
        animals, first_known = np.unique(self._animals[known], return_index=True)
        chosen[animals] = self._rows[known][first_known]
        return chosen

    def _report(
        self, fault: str, column: str, rows: np.ndarray, other: np.ndarray, here: pa.Array, there: pa.Array
    ) -> None:
        places, animal = self._lines.places, self._lines.index.keys().take(self._lines.animal[rows])
        detail = sentence(animal, f" has the {column} ", here, ", but ", there, " on ", places.take(other).texts())
        self._faults.add(fault, places.take(rows), animal, column, here, detail)


def _births(details: dict[str, pa.Array], animals: int) -> Births:
    earliest, latest = np.full(animals, -np.inf, np.float32), np.full(animals, np.inf, np.float32)
    if "birth_year" in details:
        known = np.flatnonzero(flags(details["birth_year"].is_valid()))
        year = details["birth_year"].drop_null().to_numpy()
        new_year = (
            (np.arange(year.max(initial=0) + 2) - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(int)
        )
        earliest[known], latest[known] = new_year[year], new_year[year + 1] - 1
    if "birth_date" in details:
        known = np.flatnonzero(flags(details["birth_date"].is_valid()))
        earliest[known] = latest[known] = details["birth_date"].drop_null().cast(pa.int32()).to_numpy()
    return Births(earliest, latest)


def _warn_of_wrong_sex(parents: np.ndarray, sex: np.ndarray, ids: pa.Array) -> None:
    for role, (unexpected, word) in enumerate(((FEMALE, "female"), (MALE, "male"))):
        parent = parents[:, role][parents[:, role] >= 0]
        if len(wrong := np.unique(parent[sex[parent] == unexpected])):
            log.warning(
                "pedigree: %d %ss, such as %s, are given as %s; they count as male. Are sire and dam swapped?",
                *(len(wrong), ROLES[role], ids[int(wrong[0])], word),
            )
