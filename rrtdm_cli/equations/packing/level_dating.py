"""Find the months and parities of contemporary groups whose records have no `test_date` or `parity`.

The preconditioner needs the months to within a season, and only relative to each other. A fixed curve by year and
season of calving dates a lactation, as its cows' births or the order of their tests date the curve. A contemporary
group then has the mean date of its records.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.equations.packing.clustering import components
from rrtdm_cli.equations.packing.level_numbering import Extents
from rrtdm_cli.kernels.private_copies import renumber
from rrtdm_cli.model.structure import Structure

_MOST_CLASSES = 1500  # of an effect that may date lactations
_MOST_PARITIES = 10
_LEAST_EXPLAINED = 0.5

OfRecords = Callable[[int], np.ndarray]  # a value for each record of a part


def with_found_dates(datum: Datum, structure: Structure, date_column: str | None) -> Datum:
    in_herds = [name for name in structure.model.effects_of("fixed") if datum.places[name].herd.any()]
    if date_column:  # a year or a calving dates lactations well enough
        in_herds = [name for name in in_herds if name in datum.record_effects]
    if not in_herds:
        return datum
    effect = max(in_herds, key=lambda name: len(datum.places[name]))
    classes = [
        name
        for name, places in datum.places.items()
        if name in datum.run_effects and not places.herd.any() and 1 < len(places) <= _MOST_CLASSES
    ]
    old = datum.places[effect]
    parity = old.parity if structure.parities > 1 else _parities(datum, structure, effect, classes)
    if date_column == "test_date":
        return replace(datum, places=datum.places | {effect: replace(old, parity=parity)})
    month = _months(datum, effect, classes, parity)
    found = np.column_stack([old.herd, month, parity]).astype(np.int32)
    places = {}
    for name, own in datum.places.items():
        extents = Extents(len(own))
        for part, level, placed in _placed(datum, effect):
            extents.widen(datum.record_levels(name, part)[placed], found[level])
        places[name] = replace(extents.places(), herd=own.herd)
    return replace(datum, places=places)


def _placed(datum: Datum, effect: str) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each part, the levels of those of its records that have one, and which they are."""
    for part in datum.records.parts:
        level = datum.record_levels(effect, part)
        yield part, level[level >= 0], level >= 0


def _parities(datum: Datum, structure: Structure, effect: str, classes: list[str]) -> np.ndarray:
    """Levels are kept apart that use other genetic covariates, or classes that never meet in a level."""
    records, model, count = datum.records, structure.model, len(datum.places[effect])
    columns = [model.covariates.index(column) for name in structure.direct for column in model.effects[name].covariates]
    kinds: list[tuple[int, OfRecords]] = []
    if len(columns) > 1:
        first_used = (records.point_covariates[:, columns] != 0).argmax(axis=1)
        kinds.append((len(columns), lambda part: first_used[records.cell[records.records_of(part), 0]]))
    kinds += [(len(datum.places[name]), partial(datum.record_levels, name)) for name in classes]
    parity = np.zeros(count, np.int32)
    for size, class_of in kinds:
        some, pairs = np.full(count, -1, np.int32), []
        for part, level, placed in _placed(datum, effect):
            own = class_of(part)[placed]
            level, own = level[own >= 0], own[own >= 0]
            some[level] = np.where(some[level] < 0, own, some[level])
            pairs.append(renumber(some[level] * size + own, size * size)[0])
        label = components(*np.divmod(np.concatenate(pairs), size), size)[np.maximum(some, 0)]
        distinct, finer = renumber(parity * size + label, _MOST_PARITIES * size)
        parity = finer if len(distinct) <= _MOST_PARITIES else parity
    return parity


def _months(datum: Datum, effect: str, classes: list[str], parity: np.ndarray) -> np.ndarray:
    records, years = datum.records, datum.families.birth_year[datum.records.cow_node]
    counts = np.diff(records.run_record[records.cow_run])

    def test_number(part: int) -> np.ndarray:
        starts = records.run_record[
            records.cow_run[records.part_cow[part]] : records.cow_run[records.part_cow[part + 1]] + 1
        ]
        return np.arange(starts[0], starts[-1], dtype=float) - np.repeat(starts[:-1], np.diff(starts))

    def birth(part: int) -> np.ndarray:
        cows = slice(*records.cows_of(part))
        return np.repeat(np.where(years[cows] > 0, 12.0 * years[cows], np.nan), counts[cows])

    born = bool(np.mean(years > 0) > 0.5 and np.ptp(years[years > 0]) > 0)
    fits = {
        name: _means(datum, name, birth) if born else _calvings(datum, effect, name, test_number) for name in classes
    }
    best = max(fits, key=lambda name: fits[name][1], default=None)
    if best is not None and fits[best][1] > _LEAST_EXPLAINED:
        of_class = np.append(fits[best][0], np.nan)
        month = _dated(datum, effect, lambda part: of_class[datum.record_levels(best, part)], test_number)
    elif born:
        month = _dated(datum, effect, birth, test_number)
    else:
        month = _order_within(datum.places[effect].herd.astype(np.int64) * (parity.max() + 1) + parity)
    # Births lie further back for later parities, although all are recorded over the same years.
    month -= (np.bincount(parity, month) / np.maximum(np.bincount(parity), 1))[parity]
    first, last = np.quantile(month, [0.005, 0.995])
    return np.clip(month, first, last) - first


def _dated(datum: Datum, effect: str, start: OfRecords, test_number: OfRecords) -> np.ndarray:
    """Each level's mean of the lactation's start plus the time since, as far as the order of the records tells that."""
    starts, numbers = (_means(datum, effect, values)[0] for values in (start, test_number))
    product = square = 0.0
    for part, level, placed in _placed(datum, effect):
        earlier, later = starts[level] - start(part)[placed], test_number(part)[placed] - numbers[level]
        product, square = product + np.nansum(earlier * later), square + later @ later
    return starts + numbers * np.clip(product / max(square, 1), 0, 2)


def _means(datum: Datum, effect: str, values: OfRecords) -> tuple[np.ndarray, float]:
    """Of each level, leaving out NaN; and the share of the variance that they explain."""
    totals, counts, squares = *np.zeros((2, len(datum.places[effect]))), 0.0
    for part, level, placed in _placed(datum, effect):
        own = values(part)[placed]
        level, own = level[~np.isnan(own)], own[~np.isnan(own)]
        np.add.at(totals, level, own)
        np.add.at(counts, level, 1.0)
        squares += own @ own
    overall = totals.sum() / max(counts.sum(), 1)
    means = np.where(counts > 0, totals / np.maximum(counts, 1), overall)
    return means, float(counts @ np.square(means - overall) / max(squares - overall * totals.sum(), 1))


def _calvings(datum: Datum, effect: str, classes: str, test_number: OfRecords) -> tuple[np.ndarray, float]:
    """Date the classes by least squares: on one day, a cow with more tests behind her has calved that much earlier."""
    size = len(datum.places[classes])
    matrix, right, squares = np.zeros((size, size)), np.zeros(size), 0.0
    for part, level, placed in _placed(datum, effect):
        own, number = datum.record_levels(classes, part)[placed], test_number(part)[placed]
        level, own, number = renumber(level[own >= 0], len(datum.places[effect]))[1], own[own >= 0], number[own >= 0]
        members = np.bincount(level)
        number -= (np.bincount(level, number) / members)[level]
        meetings = sparse.csr_array((members[level] ** -0.5, (level, own)), (len(members), size))
        matrix += np.diag(np.bincount(own, minlength=size)) - (meetings.T @ meetings).toarray()
        right -= np.bincount(own, number, size)
        squares += number @ number
    months = np.linalg.lstsq(matrix, right, rcond=1e-10)[0]
    return months, float(months @ right / max(squares, 1))


def _order_within(strand: np.ndarray) -> np.ndarray:
    """Levels are sorted by their keys, which mostly rise with time."""
    order = np.argsort(strand, kind="stable")
    place = np.empty(len(strand))
    place[order] = np.arange(len(strand)) - np.searchsorted(strand[order], strand[order])
    return place
