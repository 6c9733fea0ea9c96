"""The rows of a block that a rank holds: those that it owns, and ghosts of the others' rows that it touches.

Before a pass, ghosts are fetched from their owners. After it, what was added to them is handed in.
"""

from collections.abc import Callable

import numpy as np

from rrtdm_cli.cluster.ranks import ALONE, Ranks
from rrtdm_cli.cluster.row_map import RowMap
from rrtdm_cli.kernels.jit import hot_kernel, prefetch

OwnerOf = Callable[[np.ndarray], np.ndarray]

_AHEAD = 16  # rows


class Halo:
    """All rows, on one process."""

    ranks = ALONE
    ghosts = np.empty(0, np.int32)

    def fetch(self, rows: np.ndarray) -> None:
        """Fill the ghosts."""

    def hand_in(self, rows: np.ndarray) -> None:
        """Add the ghosts to their owners' rows, and leave them at 0."""

    def local(self, whole: np.ndarray) -> np.ndarray:
        """This rank's rows of an array that has all."""
        return whole

    def rows(self, levels: np.ndarray) -> np.ndarray:
        """The row here of each of the whole's `levels`; -1 if there is none, and for -1."""
        return levels

    def owned_rows(self, levels: np.ndarray) -> np.ndarray:
        """Like `rows`, but -1 for ghosts too."""
        return levels

    def everywhere(self, levels: int) -> "Halo":
        """For another block, which is small enough for every rank to hold."""
        return self

    def picked(self, levels: np.ndarray) -> "Picked":
        return Picked(self.ranks, self.owned_rows(levels))


class Picked:
    """Some levels of the whole, of which every rank gets a copy in their own order."""

    def __init__(self, ranks: Ranks, rows: np.ndarray) -> None:
        self._ranks, self._count, self._places = ranks, len(rows), np.flatnonzero(rows >= 0)
        self.owned = rows[self._places]

    def take(self, rows: np.ndarray) -> np.ndarray:
        if self._ranks.count == 1:
            return rows.take(self.owned, 0)
        out = np.zeros((self._count, *rows.shape[1:]), rows.dtype)
        out[self._places] = rows[self.owned]
        self._ranks.add_up(out)
        return out

    def add(self, values: np.ndarray, rows: np.ndarray) -> None:
        """Each rank adds to the rows that it owns."""
        _add_rows(values, self._places, self.owned, 1.0, rows)

    def put(self, values: np.ndarray, rows: np.ndarray) -> None:
        _add_rows(values, self._places, self.owned, 0.0, rows)


@hot_kernel
def _add_rows(values: np.ndarray, places: np.ndarray, targets: np.ndarray, kept: float, rows: np.ndarray) -> None:
    for entry in range(len(places)):
        prefetch(rows, targets[min(entry + _AHEAD, len(places) - 1)])
        for j in range(rows.shape[1]):
            rows[targets[entry], j] = kept * rows[targets[entry], j] + values[places[entry], j]


WHOLE = Halo()


class SharedRows(Halo):
    def __init__(self, ranks: Ranks, levels: np.ndarray, owners: np.ndarray) -> None:
        """`levels` of the whole are this rank's rows, none twice. `owners` has the rank of each."""
        self.ranks = ranks
        self._ghosts_of = _by_rank(owners, ranks.rank)
        self.ghosts, owned = np.flatnonzero(owners != ranks.rank).astype(np.int32), np.flatnonzero(owners == ranks.rank)
        self._held, self._owned = RowMap(levels, np.arange(len(levels))), RowMap(levels[owned], owned)
        asked = ask_owners(ranks, {rank: levels[rows] for rank, rows in self._ghosts_of.items()})
        self._lent_to = {rank: self.owned_rows(wanted) for rank, wanted in asked.items()}
        assert all(rows.min() >= 0 for rows in self._lent_to.values())

    def fetch(self, rows: np.ndarray) -> None:
        for rank, values in self._swap(rows, self._lent_to, self._ghosts_of, False).items():
            _put(values, self._ghosts_of[rank], False, _flat(rows))

    def hand_in(self, rows: np.ndarray) -> None:
        for rank, values in self._swap(rows, self._ghosts_of, self._lent_to, True).items():
            _put(values, self._lent_to[rank], True, _flat(rows))

    def local(self, whole: np.ndarray) -> np.ndarray:
        return whole[self._held.levels()]

    def rows(self, levels: np.ndarray) -> np.ndarray:
        return self._held.find(levels)

    def owned_rows(self, levels: np.ndarray) -> np.ndarray:
        return self._owned.find(levels)

    def everywhere(self, levels: int) -> "SharedRows":
        return SharedRows(self.ranks, np.arange(levels, dtype=np.int32), np.zeros(levels, int))

    def _swap(
        self, rows: np.ndarray, send: dict[int, np.ndarray], receive: dict[int, np.ndarray], clear: bool
    ) -> dict[int, np.ndarray]:
        flat = _flat(rows)
        outgoing, incoming = (
            {rank: np.empty((len(places), flat.shape[1]), rows.dtype) for rank, places in side.items()}
            for side in (send, receive)
        )
        for rank, places in send.items():
            _take(flat, places, clear, outgoing[rank])
        self.ranks.swap(outgoing, incoming)
        return incoming


def gather_rows(ranks: Ranks, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`rows[places]` on the first rank, and none elsewhere. A place is -1 on all ranks but the one with its row."""
    if ranks.count == 1:
        return rows.take(places, 0)
    own = np.flatnonzero(places >= 0).astype(np.int32)
    values = rows.take(places[own], 0)
    theirs = ask_owners(ranks, {0: own} if ranks.rank and len(own) else {})
    incoming = {rank: np.empty((len(where), rows.shape[1]), rows.dtype) for rank, where in theirs.items()}
    ranks.swap({0: values} if ranks.rank and len(own) else {}, incoming)
    gathered = np.zeros((0 if ranks.rank else len(places), rows.shape[1]), rows.dtype)
    if ranks.rank == 0:
        for where, given in ((own, values), *zip(theirs.values(), incoming.values(), strict=True)):
            _put(given, where, False, gathered)
    return gathered


def held_levels(ranks: Ranks, touched: np.ndarray, owner_of: OwnerOf) -> np.ndarray:
    """The levels that this rank touches, and those of its own that only others do."""
    asked = ask_owners(ranks, {rank: touched[rows] for rank, rows in _by_rank(owner_of(touched), ranks.rank).items()})
    levels = np.sort(np.concatenate([touched, *asked.values()]))
    return levels[np.diff(levels, prepend=-1) > 0]


def ask_owners(ranks: Ranks, wanted: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Tell each owner which of its levels this rank wants. Returns what each rank wants of this one."""
    counts = [asking.get(ranks.rank) for asking in ranks.gather({rank: len(one) for rank, one in wanted.items()})]
    asked = {rank: np.empty(count, np.int32) for rank, count in enumerate(counts) if count}
    ranks.swap({rank: levels.astype(np.int32) for rank, levels in wanted.items()}, asked)
    return asked


def _by_rank(owners: np.ndarray, own_rank: int) -> dict[int, np.ndarray]:
    others = np.flatnonzero(owners != own_rank).astype(np.int32)
    return {int(rank): others[owners[others] == rank] for rank in np.unique(owners[others])}


def _flat(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(len(rows), int(np.prod(rows.shape[1:])))


@hot_kernel
def _put(values: np.ndarray, places: np.ndarray, add: bool, rows: np.ndarray) -> None:
    for i in range(len(places)):
        prefetch(rows, places[min(i + _AHEAD, len(places) - 1)])
        target, source = rows[np.uint32(places[i])], values[i]
        for j in range(len(source)):
            target[j] = source[j] + (target[j] if add else 0)


@hot_kernel
def _take(rows: np.ndarray, places: np.ndarray, clear: bool, out: np.ndarray) -> None:
    for i in range(len(places)):
        prefetch(rows, places[min(i + _AHEAD, len(places) - 1)])
        source, target = rows[np.uint32(places[i])], out[i]
        for j in range(len(target)):
            target[j] = source[j]
            source[j] = 0 if clear else source[j]
