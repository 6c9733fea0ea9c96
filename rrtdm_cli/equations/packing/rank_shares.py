"""One rank's share of a model: a `Datum` of its own, with ghosts for what it needs of the others.

The cows are cut by herd into shares of equal records. A rank owns its herds' levels and the cow families that began in
its herds. The first rank also owns the core of the pedigree and the small effects, and has fewer cows for that.
"""

from dataclasses import dataclass, replace

import numpy as np

from rrtdm_cli.cluster.halo import Halo, SharedRows, held_levels
from rrtdm_cli.cluster.ranks import Ranks
from rrtdm_cli.equations.packed import Datum, LevelPlaces, Packed, release_set_up
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.private_copies import copy_table, renumber
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.pedigree.families import Families, outlets_and_copies
from rrtdm_cli.pedigree.pedigree import UNKNOWN

# Up to these numbers of levels, every rank holds an effect whole: one that lies within herds, and any other.
_SMALL_IN_HERDS = 1200
SMALL_EFFECT = 200_000
_WORK_IN_NODES = 0.55  # their share of a round's time and memory; the rest is in the records


@dataclass(frozen=True)
class _PlacesShare(LevelPlaces):
    """The arrays are still the whole's; `halo.local` picks this rank's rows."""

    shared: Halo
    of: LevelPlaces
    count: int

    def __len__(self) -> int:
        return self.count

    @property
    def halo(self) -> Halo:
        return self.shared

    @property
    def whole(self) -> LevelPlaces:
        return self.of


@dataclass(frozen=True)
class _FamiliesShare(Families):
    """The ghosts count as core, with no parents and no prior. `node` and the variances are the whole's."""

    halos: tuple[SharedRows, SharedRows]
    of: Families

    @property
    def halo(self) -> SharedRows:
        return self.halos[0]

    @property
    def core_halo(self) -> Halo:
        return self.halos[1]

    @property
    def whole(self) -> Families:
        return self.of

    @property
    def groups(self) -> int:
        return self.of.groups if self.halo.ranks.rank == 0 else 0

    @property
    def owned_core(self) -> int:
        return self.of.core if self.halo.ranks.rank == 0 else 0


def with_halo(places: LevelPlaces, halo: Halo) -> LevelPlaces:
    return _PlacesShare(places.herd, places.month, places.parity, halo, places, len(halo.local(places.herd)))


def cow_cuts(whole: Datum, count: int) -> np.ndarray:
    """Each rank's first cow, and the end. A herd is only split where that is needed for balance."""
    records, cows, total = whole.records, len(whole.records.cow_node), len(whole.records.values)
    core = min(int(_WORK_IN_NODES * total * whole.families.core / len(whole.families)), total // (count - 1))
    even = _cows_at(records, np.maximum((total + core) * np.arange(1, count) // count - core, 0))
    herd_starts = np.searchsorted(records.cow_herd, records.cow_herd[np.minimum(even, cows - 1)])
    cuts = np.where(even - herd_starts <= 0.01 * cows / count, herd_starts, even)
    place = np.arange(1, count)  # at least one cow each
    return np.array([0, *(np.maximum.accumulate(np.clip(cuts - place, 0, cows - count)) + place), cows])


def take_share(whole: Datum, structure: Structure, ranks: Ranks) -> Datum:
    if ranks.count == 1:
        return whole
    records, cuts = whole.records, cow_cuts(whole, ranks.count)
    cows = slice(*cuts[ranks.rank : ranks.rank + 2])
    runs = slice(records.cow_run[cows.start], records.cow_run[cows.stop])
    own = slice(records.run_record[runs.start], records.run_record[runs.stop])

    def copies_in_use(effect: str) -> tuple[np.ndarray, np.ndarray]:
        table = records.run_copy[runs] if effect in whole.run_effects else records.record_copy[own]
        return renumber(table[:, whole.column(effect)] - whole.rows(effect).start, len(whole.copies(effect)))

    in_use = {effect: copies_in_use(effect) for effect in structure.shared}

    def touched(effects: list[str]) -> np.ndarray:
        return np.concatenate([np.empty(0, np.int32), *(whole.copies(name).level[in_use[name][0]] for name in effects)])

    maternal = touched([name for name in structure.genetic if name in structure.shared])
    families = _share_families(whole, ranks, cuts, np.concatenate([records.cow_node[cows], maternal]))
    halos, places = dict.fromkeys(structure.genetic, families.halo), {}
    for names in structure.level_sets:
        halo = _share_levels(whole.places[names[0]], ranks, _first_herds(whole, names[0], cuts), touched(list(names)))
        halos |= dict.fromkeys(names, halo)
        places[names[0]] = with_halo(whole.places[names[0]], halo)

    share = replace(
        records,
        cow_node=families.halo.rows(records.cow_node[cows]),
        cow_herd=records.cow_herd[cows],
        cow_run=records.cow_run[cows.start : cows.stop + 1] - runs.start,
        run_record=records.run_record[runs.start : runs.stop + 1] - own.start,
        run_parity=records.run_parity[runs],
        cell=records.cell[own],
        values=records.values[own],
    )
    parts = _part_count(len(share.values), 1 << 15, ranks)
    part_cow = np.unique(_cows_at(share, len(share.values) * np.arange(parts + 1) // parts))

    def slots_of(name: str) -> tuple[np.ndarray, int, int]:
        (used, number), parities = in_use.pop(name), structure.parities_of(name)
        row = halos[name].rows(whole.copies(name).level[used])
        slots = np.where(row < 0, row, row * parities + whole.copies(name).parity[used])
        return slots[number], int(row.max()) + 1, parities

    part_run = share.cow_run[part_cow]
    run_copy, run_effects = copy_table(list(whole.run_effects), slots_of, part_run)
    record_copy, record_effects = copy_table(list(whole.record_effects), slots_of, share.run_record[part_run])
    share = replace(share, part_cow=part_cow, run_copy=run_copy, record_copy=record_copy)
    release_set_up(whole)
    return Datum(share, families, run_effects, record_effects, places, whole.strata, whole.large, whole.closed)


def _cows_at(records: Packed, places: np.ndarray) -> np.ndarray:
    return np.searchsorted(records.cow_run, np.searchsorted(records.run_record, places))


def _part_count(length: int, least: int, ranks: Ranks) -> int:
    return min(threads.part_count(length, least), max(8, 32 // ranks.count))


def _first_herds(whole: Datum, effect: str, cuts: np.ndarray) -> np.ndarray:
    """Of each rank after the first. Herds that were found from the data are known by their levels alone."""
    records, herd = whole.records, whole.places[effect].herd
    if records.cow_herd[-1] >= 0 or not herd.any():
        return records.cow_herd[cuts[1:-1]]
    runs = records.cow_run[np.minimum(cuts[1:-1, None] + np.arange(9), cuts[-1] - 1)]
    return np.maximum.accumulate(np.median(herd[whole.run_levels(effect, runs)], axis=1))


def _share_levels(places: LevelPlaces, ranks: Ranks, first_herds: np.ndarray, touched: np.ndarray) -> SharedRows:
    in_herds = bool(places.herd.any())
    if len(places) <= (_SMALL_IN_HERDS if in_herds else SMALL_EFFECT):
        return SharedRows(ranks, np.arange(len(places), dtype=np.int32), np.zeros(len(places), int))

    def owner_of(levels: np.ndarray) -> np.ndarray:
        if in_herds:
            return np.searchsorted(first_herds, places.herd[levels], "right")
        return levels.astype(np.int64) * ranks.count // len(places)

    levels = held_levels(ranks, renumber(touched[touched >= 0], len(places))[0].astype(np.int32), owner_of)
    return SharedRows(ranks, levels, owner_of(levels))


def _share_families(whole: Datum, ranks: Ranks, cow_cuts: np.ndarray, touched: np.ndarray) -> _FamiliesShare:
    families, cow_node = whole.families, whole.records.cow_node
    # Cows and families are both in the order of the herds; the median passes over the cows that were bought.
    reach = max(1, min(500, len(cow_node) // (4 * ranks.count)))
    middles = [int(np.median(cow_node[max(cut - reach, 0) : cut + reach])) for cut in cow_cuts[1:-1]]
    cuts = np.maximum.accumulate([families.core, *(_family_start(families, node) for node in middles), len(families)])
    first, last = cuts[ranks.rank : ranks.rank + 2].tolist()

    needed = np.concatenate([touched, families.parents[first:last].ravel()])
    if ranks.rank == 0:
        needed = np.append(needed, np.arange(families.core, dtype=np.int32))
    head = renumber(needed[(needed >= 0) & ((needed < first) | (needed >= last))], len(families))[0]
    nodes = np.concatenate([head, np.arange(first, last)]).astype(np.int32)
    owners = np.searchsorted(cuts[1:-1], nodes, "right")
    halo, core_halo = (
        SharedRows(ranks, nodes, owners),
        SharedRows(ranks, nodes[: np.sum(head < families.core)], 0 * head[head < families.core]),
    )

    is_owned = owners == ranks.rank
    parents, variance = np.full((len(nodes), 2), UNKNOWN, np.int32), families.mendelian_variance
    parents[is_owned] = halo.rows(families.parents[nodes[is_owned]])
    parts = _part_count(last - first, 1 << 12, ranks)
    starts = [min(_family_start(families, first + (last - first) * part // parts), last) for part in range(parts)]
    part_start = np.array([*starts, last], np.int64) - first + len(head)
    outlets, copies = outlets_and_copies(parents, part_start)
    arrays = (parents, outlets, variance, np.empty(0, np.int32), part_start, copies.level, copies.part_start)
    return _FamiliesShare(families.node, *arrays, (halo, core_halo), families)


def _family_start(families: Families, node: int) -> int:
    """The first node from this one on at which the cow families can be cut."""
    if not families.core < node < len(families):
        return max(node, families.core)
    stop = int(families.part_start[np.searchsorted(families.part_start, node)])
    places = np.arange(node, stop + 1)
    dams = np.append(families.parents[node:stop, 1], UNKNOWN)
    earliest = np.minimum.accumulate(np.where(dams >= families.core, dams, places)[::-1])[::-1]
    return int(places[np.argmax(earliest == places)])
