"""Sums of levels, along which the equations are nearly flat and which the preconditioner therefore treats whole.

Genetic trend, herd level and time trend are hard to tell apart. The coarse space solves together the sums that span
the country: contemporary groups by season and parity, the fixed curves, and animals by birth year. The sums within a
herd are too many for that, and are treated one by one.
"""

import numpy as np

from rrtdm_cli.equations.packed import Datum, LevelPlaces
from rrtdm_cli.equations.packing.closed_parts import has_own_trends
from rrtdm_cli.kernels import threads, vectors
from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.kernels.private_copies import renumber

_FEW_LEVELS = 1 / 64
_SEASON, _SIRE_YEARS = 4, 3  # months, and years; shorter periods save no rounds


def most_sums(size: int) -> int:
    """For one block of the coarse space, whose cost a round grows with the square of its columns."""
    return max(1200 // max(size, 1), 45)


def combine(*numbers: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of small whole numbers, from 0."""
    combined: np.ndarray = np.zeros(len(numbers[0]), np.int32)
    count = 1
    for number in numbers:
        values = int(number.max(initial=0)) + 1
        if count * values < max(4 * len(number), 1 << 22):
            distinct, combined = renumber(combined * values + number, count * values)
        else:
            distinct, combined = np.unique(combined.astype(np.int64) * values + number, return_inverse=True)
        count = len(distinct)
    return combined.astype(np.int32, copy=False)


def cohorts(datum: Datum, size: int) -> np.ndarray:
    """Each node's sum: a group is its own, and animals go by birth year. Too many are pooled, within stocks.

    Sires have sums of their own if there is room, as selection sets them apart.
    """
    families, stock = datum.families.whole, datum.strata.of_node
    large, small = _closed(datum, None, size)
    stock = stock if large is None else combine(stock, large)
    stocks, groups = int(stock.max()) + 1, families.groups
    most = max(most_sums(size), 12 * stocks)
    years = combine(families.birth_year[groups:] + 1)
    year_count = int(years.max(initial=0)) + 1
    group_sums = min(groups, most - min(year_count * stocks, most // 3))
    year_sums = min(year_count, (most - group_sums) // stocks)
    of_group = np.empty(groups, np.int32)
    of_group[np.argsort(stock[:groups], kind="stable")] = np.arange(groups) * group_sums // max(groups, 1)
    of_year = (group_sums + np.arange(year_count) * year_sums // year_count).astype(np.int32)
    sums = np.concatenate([of_group, of_year[years]])
    if sire_sums := min(-(-year_count // _SIRE_YEARS), (most - group_sums) // stocks - year_sums):
        is_sire = np.zeros(len(families) + 1, bool)
        is_sire[families.parents[:, 0]] = True
        sires = np.flatnonzero(is_sire[groups:-1])
        sums[groups + sires] = group_sums + year_sums + years[sires] * sire_sums // year_count
    sums = combine(sums, stock)
    return sums if small is None else combine(sums * (small == 0), small)


def national_sums(datum: Datum, effect: str, size: int, genetic_size: int, nest: np.ndarray | None) -> np.ndarray:
    """Each level's sum in the coarse space: itself if there are few, else by stratum, parity and a period that fits.

    Levels of different `nest` are kept apart, if that fits.
    """
    places = datum.places[effect].whole
    if len(places) <= most_sums(size) // (4 if places.herd.any() else 1):
        return np.arange(len(places), dtype=np.int32)
    large, small = _closed(datum, effect, max(size, genetic_size))
    stratum = datum.strata.of_herd[places.herd]
    if large is not None and small is not None:
        # The few levels of one part in another's stratum are summed whole too, or they would cost all their months.
        stratum = combine(stratum, large)
        few = np.bincount(stratum)[stratum] < _FEW_LEVELS * len(places)
        small = combine(small, large * few, few & (small == 0))
        stratum = np.where(small == 0, stratum, 0)
    choices = [(places.parity, stratum)] if nest is None else [(places.parity, nest), (places.parity,)]
    periods = (combine(places.month // months, *classes) for classes in choices for months in (_SEASON, 6, 12, 36, 120))
    sums = next((sums for sums in periods if sums.max() < most_sums(size)), None)
    sums = combine(stratum) if sums is None else sums
    return sums if small is None else combine(np.where(small == 0, sums, places.parity), small)


def _closed(datum: Datum, effect: str | None, size: int) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The closed part of each level, or of each node, if it is a large one, and if it is a small one; else 0.

    Large parts have their own years and months. A small one is summed whole, for as many as fit.
    """
    if datum.closed is None:
        return None, None
    sizes = np.bincount(datum.closed.of_node)
    large = np.count_nonzero(has_own_trends(sizes))
    part = datum.closed.of_node if effect is None else datum.closed.of_level[effect]
    return part * (part < large), part * ((large <= part) & (part < min(large + most_sums(size), len(sizes))))


def herd_sums(places: LevelPlaces, seasons: bool) -> list[np.ndarray]:
    """Each level's herd-season-parity, herd-year-parity, herd-year and herd, but none that pools nothing more."""
    if not places.whole.herd.any():
        return []
    local = places.halo.local
    herd = combine(local(places.herd))
    herd_year = combine(herd, local(places.month) // 12)
    ranks, sums = places.halo.ranks, []
    count = ranks.sum(len(places))
    by_parity = combine(herd_year, local(places.parity))
    finest = [combine(by_parity, local(places.month) % 12 // _SEASON)] if seasons else []
    for candidate in (*finest, by_parity, herd_year, herd):
        if (fewer := ranks.sum(candidate.max(initial=-1) + 1)) < count:
            sums.append(candidate)
            count = fewer
    return sums


class Sums:
    """Adds rows up by sum, and spreads each sum's row back over its members."""

    def __init__(self, sum_of_row: np.ndarray, size: int, count: int = 0) -> None:
        """`count` allows for sums that have no rows here."""
        self.sum_of_row, self._size = sum_of_row, size
        self.count = max(count, int(sum_of_row.max(initial=-1)) + 1)
        pieces = [piece for piece in vectors.pieces(len(sum_of_row), 4 * size) if piece.stop > piece.start]
        self._pieces = [(piece, int(sum_of_row[piece].min()), int(sum_of_row[piece].max()) + 1) for piece in pieces]

    def add_up(self, rows: np.ndarray) -> np.ndarray:
        def of_piece(piece: tuple[slice, int, int]) -> np.ndarray:
            own, first, last = piece
            share = np.zeros((last - first, self._size))
            _add_up(self.sum_of_row[own], first, rows[own], share)
            return share

        total = np.zeros((self.count, self._size))
        for (_, first, last), share in zip(self._pieces, threads.each(of_piece, self._pieces), strict=True):
            total[first:last] += share
        return total

    def spread(self, sums: np.ndarray, rows: np.ndarray) -> None:
        threads.each(lambda piece: _spread(self.sum_of_row[piece[0]], sums, rows[piece[0]]), self._pieces)


@hot_kernel
def _add_up(sum_of_row: np.ndarray, first: int, rows: np.ndarray, out: np.ndarray) -> None:
    if rows.shape[1] == 1:
        for row in range(len(rows)):
            out[np.uint32(sum_of_row[row] - first), 0] += rows[row, 0]
        return
    for row in range(len(rows)):
        for j in range(rows.shape[1]):
            out[np.uint32(sum_of_row[row] - first), j] += rows[row, j]


@hot_kernel
def _spread(sum_of_row: np.ndarray, sums: np.ndarray, rows: np.ndarray) -> None:
    if rows.shape[1] == 1:
        for row in range(len(rows)):
            rows[row, 0] += sums[np.uint32(sum_of_row[row]), 0]
        return
    for row in range(len(rows)):
        for j in range(rows.shape[1]):
            rows[row, j] += sums[np.uint32(sum_of_row[row]), j]
