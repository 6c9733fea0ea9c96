"""A first pass over the records, for what no row can tell alone: repeats and each cow's next calving."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.model.schema.inputs import PedigreeSource, Records
from rrtdm_cli.progress import progress
from rrtdm_cli.reader.arrow_arrays import flags, spelled, without
from rrtdm_cli.reader.tables import Rows, Table, is_among
from rrtdm_cli.records.animals import Animals, known_ids

# Days are counted so that every date is positive, and 0 is no date.
_EPOCH = 1 << 20


def day_numbers(dates: pa.Array) -> np.ndarray:
    days = dates.cast(pa.int32())
    return np.asarray((days.fill_null(-_EPOCH) if days.null_count else days).to_numpy() + _EPOCH)


def as_dates(days: np.ndarray) -> pa.Array:
    return pa.array((days - _EPOCH).astype(np.int32)).cast(pa.date32())


def _keys(animal: np.ndarray, day: np.ndarray) -> np.ndarray:
    return animal.astype(np.int64) << 32 | day


def _sorted_keys(animals: list[np.ndarray], days: list[np.ndarray], wanted: np.ndarray) -> np.ndarray:
    """Of the `wanted` animals' rows that have a day. `days` is emptied on the way, to save memory."""
    keys, count = np.empty(sum(map(len, animals)), np.int64), 0
    for animal in animals:
        day = days.pop(0)
        rows = wanted[animal] & (day > 0)
        some = _keys(animal[rows], day[rows])
        keys[count : count + len(some)] = some
        count += len(some)
    keys[:count].sort()
    return keys[:count]


@hot_kernel
def _days_to_next(
    starts: np.ndarray, calvings: np.ndarray, animal: np.ndarray, day: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(animal)):
        if animal[row] >= 0 and day[row] > 0:
            for calving in range(starts[animal[row]], starts[animal[row] + 1]):
                if calvings[calving] > day[row]:
                    out[row] = calvings[calving] - day[row]
                    break


class Calvings:
    """Every calving date on any row, rejected or not: a fourth calving ends the third interval."""

    def __init__(self, animals: list[np.ndarray], days: list[np.ndarray], count: int) -> None:
        keys = _sorted_keys(animals, days, np.arange(count + 1) < count)
        keys = np.append(keys[:1], keys[1:][keys[1:] != keys[:-1]])
        self._days = keys.astype(np.int32)
        self._starts = np.append(0, np.cumsum(np.bincount(keys >> 32, minlength=count)))

    def intervals(self, animal: np.ndarray, calving_date: pa.Array) -> pa.Array:
        days = np.zeros(len(animal), np.int32)
        _days_to_next(self._starts, self._days, animal, day_numbers(calving_date), days)
        return pa.array(days, mask=days == 0)


@hot_kernel
def _find_disorder(animal: np.ndarray, day: np.ndarray, reach: np.ndarray, disordered: np.ndarray) -> None:
    """A day beyond an animal's first and last so far is no repeat. Most files have no others, and need no sorting."""
    for row in range(len(animal)):
        own = animal[row]
        if own >= 0 and day[row] > 0:
            if reach[own, 0] <= day[row] <= reach[own, 1]:
                disordered[own] = True
            reach[own, 0] = min(reach[own, 0], day[row]) if reach[own, 0] else day[row]
            reach[own, 1] = max(reach[own, 1], day[row])


class Repeats:
    """The pairs of animal and day that stand on several rows. They are few, so the main pass can remember them."""

    def __init__(self, animals: list[np.ndarray], days: list[np.ndarray], count: int) -> None:
        reach, disordered = np.zeros((count, 2), np.int32), np.zeros(count + 1, bool)
        for animal, day in zip(animals, days, strict=True):
            _find_disorder(animal, day, reach, disordered)
        keys = _sorted_keys(animals, days, disordered) if disordered.any() else np.empty(0, np.int64)
        self._keys = np.unique(keys[1:][keys[1:] == keys[:-1]])
        self._seen = np.zeros(len(self._keys), bool)
        self._has_repeats = np.zeros(count + 1, bool)
        self._has_repeats[self._keys >> 32] = True

    def later_rows(self, animal: np.ndarray, day: np.ndarray, among: np.ndarray) -> np.ndarray:
        """The rows `among` whose pair has been seen before. Call it for each batch in turn."""
        if len(self._keys) == 0:
            return np.empty(0, int)
        rows = np.flatnonzero(self._has_repeats[animal] & among)
        keys = _keys(animal[rows], day[rows])
        place = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        repeated = self._keys[place] == keys
        rows, place = rows[repeated], place[repeated]
        later = np.ones(len(rows), bool)
        later[np.unique(place, return_index=True)[1]] = False
        later |= self._seen[place]
        self._seen[place] = True
        return rows[later]


@dataclass(frozen=True)
class Survey:
    animals: list[np.ndarray]  # each row's, by batch; -1 for none
    strangers: pa.Array  # the IDs that the pedigree lacks, numbered after its own
    repeats: Repeats | None
    calvings: Calvings | None

    @property
    def rows(self) -> int:
        return sum(map(len, self.animals))


def repeat_days(records: Records, test_date: pa.Array | None, rows: int) -> np.ndarray:
    """What tells an animal's rows apart. A lifetime has one row, so all of those fall on one day."""
    return np.ones(rows, np.int32) if records.survival or test_date is None else day_numbers(test_date)


def survey_records(table: Table, records: Records, source: PedigreeSource, known: Animals, intervals: bool) -> Survey:
    dated = [name for name in ("test_date", *["calving_date"] * intervals) if name in table.types]
    strangers, animals, tests, calvings = TextIndex(), [], [], []
    with progress("records, first pass", table.rows, "rows") as advance:
        look = partial(_look, records, source, known)
        for animal, absent, ids, dates in table.stream(look, ["animal", *dated], ["animal"]):
            new = strangers.add(ids)
            animal[absent] = np.where(new < 0, -1, len(known.index) + new)
            animals.append(animal)
            if records.survival or "test_date" in dates:
                tests.append(repeat_days(records, dates.get("test_date"), len(animal)))
            if "calving_date" in dates:
                calvings.append(day_numbers(dates["calving_date"]))
            advance(len(animal))
    count = len(known.index) + len(strangers)
    return Survey(
        animals,
        strangers.keys(),
        Repeats(animals, tests, count) if tests else None,
        Calvings(animals, calvings, count) if calvings else None,
    )


def look_up(
    rows: Rows, column: str, records: Records, source: PedigreeSource, known: Animals
) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """A column's IDs, null for no animal; their numbers in the pedigree; and the rows whose ID it lacks."""
    ids = rows.ids(column)
    if missing := records.missing.get(column):
        ids = without(ids, is_among(ids, missing))
    numbers = known.index.find(ids)
    absent = np.flatnonzero((numbers < 0) & flags(ids.is_valid()))
    rows.check_ids(column, ids, absent)
    return known_ids(ids, absent, source), numbers, absent


def _look(
    records: Records, source: PedigreeSource, known: Animals, rows: Rows
) -> tuple[np.ndarray, np.ndarray, pa.Array, dict[str, pa.Array]]:
    ids, animal, absent = look_up(rows, "animal", records, source, known)
    dates = {name: rows.dates(name, records.missing.get(name, []))[0] for name in rows.cells if name != "animal"}
    return animal, absent, spelled(ids.take(absent)), dates
