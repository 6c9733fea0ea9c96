"""Sort coded records and pack them for iteration."""

import numpy as np

from rrtdm_cli.equations.packed import Datum, LevelPlaces, Packed, Strata, is_large
from rrtdm_cli.equations.packing.record_numbering import Coded
from rrtdm_cli.equations.packing.strata import herd_strata, stocks
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.kernels.private_copies import Copies, copy_table, too_many_levels
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.pedigree.families import Families

_LEAST_RECORDS_A_PART = 1 << 15
_PIECE = 1 << 16  # records, whose temporary arrays stay in the cache


def pack(coded: Coded, structure: Structure, families: Families, least_records: int = _LEAST_RECORDS_A_PART) -> Datum:
    class_parity = coded.classes[:, 0].astype(np.int64)
    cow_animal, cow_record, order = _sort(coded, families, class_parity)

    def take(name: str | tuple[str, str], out: np.ndarray | None = None) -> np.ndarray:
        column = coded.columns.pop(name)
        taken = np.empty_like(column) if out is None else out

        def fill(start: int) -> None:
            taken[start : start + _PIECE] = column.take(order[start : start + _PIECE], 0, mode="clip")

        threads.each(fill, range(0, len(order), _PIECE))
        return taken

    cell = np.empty((len(order), 2), np.uint16 if max(len(coded.points), len(coded.classes)) < 1 << 16 else np.uint32)
    take("point", cell[:, 0])
    take("class", cell[:, 1])
    parity = class_parity.astype(np.uint8)[cell[:, 1]]
    slots = {effect: take(("level", effect)) for effect in structure.shared}
    values = take("values")
    if "stratum" in coded.columns:
        coded.columns["stratum"] = take("stratum")
    order = np.empty(0)  # free it

    run_record, run_names = _runs(structure, cow_record, parity, slots)
    cow_run = np.searchsorted(run_record, cow_record)
    parts = threads.part_count(len(values), least_records)
    part_cow = np.unique(np.searchsorted(cow_record, len(values) * np.arange(parts + 1) // parts))
    run_parity = parity[run_record[:-1]]
    level_counts = {name: len(coded.places[names[0]]) for names in structure.level_sets for name in names}

    def slots_of(name: str) -> tuple[np.ndarray, int, int]:
        slot, row_parity = (
            (slots.pop(name)[run_record[:-1]], run_parity) if name in run_names else (slots.pop(name), parity)
        )
        levels, parities = level_counts.get(name, len(families)), structure.parities_of(name)
        if levels * parities >= 2**31:
            raise too_many_levels(name, levels)
        if name in structure.genetic:
            slot = np.where(slot >= 0, families.node[slot], slot)
        if parities > 1:
            slot = np.where(slot >= 0, slot * parities + row_parity, slot)
        return slot, levels, parities

    run_copy, run_effects = copy_table(run_names, slots_of, cow_run[part_cow])
    record_copy, record_effects = copy_table(list(slots), slots_of, cow_record[part_cow])
    records = Packed(
        part_cow=part_cow,
        cow_node=families.node[cow_animal],
        cow_herd=coded.animal_herd[cow_animal],
        cow_run=cow_run,
        run_record=run_record,
        run_parity=run_parity,
        run_copy=run_copy,
        record_copy=record_copy,
        cell=cell,
        values=values,
        point_time=coded.points[:, 0].copy(),
        point_covariates=coded.points[:, 1:].copy(),
        class_parity=class_parity,
        class_stage=coded.classes[:, 1].astype(np.int64),
        class_weights=coded.classes[:, 2:].copy(),
    )
    strata = _strata(records, coded.home[cow_animal], families, run_effects, coded.places)
    return Datum(records, families, run_effects, record_effects, coded.places, strata, is_large(records, families))


def _strata(
    records: Packed,
    home: np.ndarray,
    families: Families,
    run_effects: dict[str, Copies],
    places: dict[str, LevelPlaces],
) -> Strata:
    stock, runs = stocks(families), np.diff(records.cow_run)
    classifications, first_row = [np.repeat(stock[records.cow_node], runs)], 0
    for column, (name, copies) in enumerate(run_effects.items()):
        if name in places and not places[name].herd.any():
            classifications.append(copies.level[records.run_copy[:, column] - first_row])
        first_row += len(copies)
    herds = max([0, home.max(), *(one.herd.max(initial=0) for one in places.values())]) + 1
    return Strata(herd_strata(np.repeat(home, runs), classifications, herds), stock)


def _sort(coded: Coded, families: Families, class_parity: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The animal of each cow, each cow's first record, and the order of the records."""
    animal = coded.columns.pop("animal")
    counts = np.zeros(len(families.node), np.int64)
    _count(animal, counts)
    cow_animal = np.flatnonzero(counts)
    cow_animal = cow_animal[np.argsort((coded.home[cow_animal].astype(np.int64) << 32) + families.node[cow_animal])]
    cow_record = np.append(0, np.cumsum(counts[cow_animal]))
    next_place = counts
    next_place[cow_animal] = cow_record[:-1]
    order = np.empty(len(animal), np.int32 if len(animal) < 2**31 else np.int64)
    _deal(animal, next_place, order)

    # Points of one time rank alike, so records without a time keep the file's order, and their lactations stay whole.
    time_rank = np.unique(coded.points[:, 0], return_inverse=True)[1]
    arrays = (cow_record, order, coded.columns["class"], class_parity, coded.columns["point"], time_rank)
    longest = int(np.diff(cow_record).max())
    threads.each(
        lambda span: _sort_within(*span, *arrays, np.empty(longest, np.int64)), threads.spans(len(cow_animal), 1 << 13)
    )
    return cow_animal, cow_record, order


def _runs(
    structure: Structure, cow_record: np.ndarray, parity: np.ndarray, levels: dict[str, np.ndarray]
) -> tuple[np.ndarray, list[str]]:
    """Each run's first record, and the effects that are constant within runs."""
    starts = np.zeros(len(parity) + 1, bool)
    starts[cow_record] = True
    for column in (parity, *(levels[name] for name in levels if structure.model.effects[name].basis)):
        starts[1:-1] |= column[1:] != column[:-1]
    constant = [name for name, level in levels.items() if np.all(starts[1:-1] | (level[1:] == level[:-1]))]
    return np.flatnonzero(starts), constant


@hot_kernel
def _count(animal: np.ndarray, counts: np.ndarray) -> None:
    for record in range(len(animal)):
        counts[animal[record]] += 1


@hot_kernel
def _deal(animal: np.ndarray, next_place: np.ndarray, order: np.ndarray) -> None:
    for record in range(len(animal)):
        order[next_place[animal[record]]] = record
        next_place[animal[record]] += 1


@hot_kernel
def _sort_within(
    first_cow: int,
    last_cow: int,
    cow_record: np.ndarray,
    order: np.ndarray,
    residual_class: np.ndarray,
    class_parity: np.ndarray,
    point: np.ndarray,
    time_rank: np.ndarray,
    keys: np.ndarray,
) -> None:
    """Shell's sort of each cow's records by parity and time; most come sorted, and few are long."""
    for cow in range(first_cow, last_cow):
        own = order[cow_record[cow] : cow_record[cow + 1]]
        for i in range(len(own)):
            keys[i] = (class_parity[residual_class[own[i]]] << 32) + time_rank[point[own[i]]]
        gap = 1
        while gap < len(own) // 9:
            gap = 3 * gap + 1
        while gap:
            for i in range(gap, len(own)):
                key, record, j = keys[i], own[i], i
                while j >= gap and keys[j - gap] > key:
                    keys[j], own[j] = keys[j - gap], own[j - gap]
                    j -= gap
                keys[j], own[j] = key, record
            gap //= 3
