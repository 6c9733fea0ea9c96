"""From the pedigree's lines to one checked entry for each animal."""

from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.kernels import threads
from rrtdm_cli.model.schema.inputs import Allowed, PedigreeSource
from rrtdm_cli.pedigree.checks import FEMALE, MALE, cut_false_links
from rrtdm_cli.pedigree.groups import FIRST_NAMED_GROUP
from rrtdm_cli.pedigree.order import ROLES
from rrtdm_cli.pedigree.pedigree import UNKNOWN
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, without
from rrtdm_cli.reader.tables import place_among
from rrtdm_cli.records.animals import Animals, absence_doubts, means_nobody
from rrtdm_cli.records.checks.doubts import Doubt, counted, settle
from rrtdm_cli.records.checks.labels import LabelCheck, Labels
from rrtdm_cli.records.checks.placeholder_parents import Parentage, placeholder_doubts
from rrtdm_cli.records.checks.spellings import twins
from rrtdm_cli.records.derived import doubles
from rrtdm_cli.records.pedigree_faults import PedigreeFaults, Places, sentence
from rrtdm_cli.records.pedigree_lines import FACTS, Lines

_GAP_TO_A_CODE_YEARS = 30


def merge_lines(
    lines: Lines, source: PedigreeSource, used: Collection[str], faults: PedigreeFaults
) -> tuple[Animals, list[str]]:
    """Every fault is repaired, and added to `faults`. Repeated lines must agree in the `used` columns.

    Also returns the warnings of the checks.
    """
    listed = len(lines.index)
    by_line = np.column_stack([_number_parents(lines, role, source) for role in range(2)])
    ids = lines.index.keys()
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
        strict = {*FACTS, *used, *source.class_columns}
        details = {name: repeats.detail(name, values, name in strict) for name, values in details.items()}
    if "birth_date" in details:
        year = pc.year(details["birth_date"]).cast(pa.int32())
        details["birth_year"] = pc.coalesce(details["birth_year"], year) if "birth_year" in details else year

    known, places = Animals(lines.index, parents, details, listed), lines.places.take(first)
    warnings = settle(_doubts(known, source, places))
    sex = np.full(len(ids), UNKNOWN, np.int8)
    if "sex" in details:
        sex[:listed] = pc.if_else(pc.equal(details["sex"], "M"), MALE, FEMALE).fill_null(UNKNOWN).to_numpy()
    for cuts in cut_false_links(parents, known.births, sex, lambda some: ids.take(some).to_pylist()):
        faults.add_cuts(cuts, ids, places, parents)
    _warn_of_wrong_sex(parents, sex, ids)
    return known, warnings


def _number_parents(lines: Lines, role: int, source: PedigreeSource) -> np.ndarray:
    """Parents without a line are added to the index."""
    batches = lines.parents[role]
    numbers = threads.each(lines.index.find, batches)
    for ids, number in zip(batches, numbers, strict=True):
        absent = np.flatnonzero((number < 0) & flags(ids.is_valid()))
        new = ids.take(absent)
        group = place_among(new, source.named_groups).fill_null(-1).to_numpy()
        new = without(new, means_nobody(new, source))
        number[absent] = np.where(group >= 0, FIRST_NAMED_GROUP - group, lines.index.add(new))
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


def _doubts(known: Animals, source: PedigreeSource, places: Places) -> Iterator[Doubt]:
    """`places` are the animals' lines."""
    ids, listed, allow = known.index.keys(), known.listed, source.allow
    year = np.full(len(ids), np.nan, np.float32)
    if "birth_year" in known.details:
        year[:listed] = doubles(known.details["birth_year"])
        yield from _birth_doubts(known.details, year[:listed], allow, places)
    for name in (name for name in source.class_columns if name in known.details):
        labels = Labels.of(known.details[name], np.arange(1, listed + 1))
        yield from LabelCheck(labels, name, "pedigree", allow, lambda place: places.of(place - 1)).of_classes()
    yield from placeholder_doubts(Parentage(ids, known.parents[:listed], year), allow, places.of)
    yield from absence_doubts(ids[listed:], None, ids[:listed], "parents", source)
    if "animal" not in allow.spellings:
        later, earlier = twins(ids)
        alike = (later < listed) | (earlier >= listed)  # the others are among the absent parents, above
        if alike.any():
            one, other = later[alike][0], earlier[alike][0]
            line = one if one < listed else np.any(known.parents == one, axis=1).argmax()
            yield Doubt(
                f"{places.of(line)}: '{ids[one]}' and '{ids[other]}' differ only in form, as do "
                f"{counted(alike.sum(), 'pair')} of IDs in all. They count as different animals; spell them alike, "
                "or if they are, list `animal` in `pedigree.allow.spellings`"
            )


def _birth_doubts(details: dict[str, pa.Array], year: np.ndarray, allow: Allowed, places: Places) -> Iterator[Doubt]:
    """A birth such as 1900-01-01, which many animals share long before or after all the others."""
    column = "birth_date" if "birth_date" in details else "birth_year"
    counts = np.bincount(year[~np.isnan(year)].astype(np.int32))
    years = np.flatnonzero(counts)
    if len(years) < 3 or column in allow.outliers:
        return
    for end, neighbour in ((years[0], years[1]), (years[-1], years[-2])):
        if abs(end - neighbour) >= _GAP_TO_A_CODE_YEARS and counts[end] > 1:
            rows = np.flatnonzero(year == end)
            values = details[column].take(rows).unique().drop_null()
            if len(values) == 1 and str(values[0]) not in allow.values.get(column, []):
                yield Doubt(
                    f"{places.of(rows[0])}: `{column}` is {values[0]}, on {counted(len(rows), 'line')}, "
                    f"{abs(end - neighbour)} years from any other; if that is a code for no value, list it in "
                    f"`pedigree.missing.{column}`, and if it is true, in `pedigree.allow.values.{column}`"
                )


def _warn_of_wrong_sex(parents: np.ndarray, sex: np.ndarray, ids: pa.Array) -> None:
    for role, (unexpected, word) in enumerate(((FEMALE, "female"), (MALE, "male"))):
        parent = parents[:, role][parents[:, role] >= 0]
        if len(wrong := np.unique(parent[sex[parent] == unexpected])):
            log.warning(
                "pedigree: %d %ss, such as %s, are given as %s; they count as male. Are sire and dam swapped?",
                *(len(wrong), ROLES[role], ids[int(wrong[0])], word),
            )
