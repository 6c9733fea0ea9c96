"""Find the numbers that do not belong with the rest of their column, such as a yield of -999 or a fat content of 0."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.reader.numbers import number_or_none
from rrtdm_cli.records.checks.doubts import MOST_NAMED, Doubt, counted
from rrtdm_cli.records.needs import Kind

_SHIFT = 13  # leaves a single-precision number's sign, exponent and ten binary digits
_BIN = np.dtype([("low", float), ("high", float), ("count", np.int64), ("place", np.int64)])

# Empty stretches beyond the last ordinary value, in standard deviations.
_GAP_TO_A_CODE, _GAP_TO_A_STRAY, _GAP_IN_A_LONG_TAIL, _CERTAIN_GAP = 2.5, 8, 4, 50
_FEW_VALUES, _MANY_VALUES, _MANY_ROWS = 8, 20, 1000
_LARGEST_STRAY_SHARE = 0.2  # more is a second mode, as of calves and adults
_NEIGHBOURS = 10


@hot_kernel
def _tally(values: np.ndarray, bits: np.ndarray, counts: np.ndarray, places: np.ndarray, bins: np.ndarray) -> None:
    for row in range(len(values)):
        if counts[row] and not np.isnan(values[row]):
            own = bins[bits[row] >> _SHIFT]
            if own.count == 0:
                own.low = own.high = values[row]
            own.low, own.high = min(own.low, values[row]), max(own.high, values[row])
            own.count += counts[row]
            if own.place == 0:
                own.place = places[row]


class Histogram:
    """A column's numbers, in bins a thousandth of their size wide. So most bins of measurements hold one value."""

    def __init__(self) -> None:
        self._bins = np.zeros(1 << (32 - _SHIFT), _BIN)

    def add(self, values: np.ndarray, counts: np.ndarray, places: np.ndarray) -> None:
        """NaN is no value. A bin keeps its first place but 0, which stands for rows that were judged before."""
        values = values + 0.0  # -0.0 is 0.0
        with np.errstate(over="ignore"):
            bits = values.astype(np.float32).view(np.uint32)
        _tally(values, bits, counts.astype(np.int64), places, self._bins)

    def filled(self) -> np.ndarray:
        """The bins in use, from the lowest."""
        bins = self._bins[self._bins["count"] > 0]
        return bins[np.argsort(bins["low"])]


@dataclass(frozen=True)
class Outlying:
    """Masks of the bins."""

    apart: np.ndarray
    certain: np.ndarray


def value_doubts(
    bins: np.ndarray, kind: Kind, column: str, allowed: Sequence[str], place: Callable[[int], str], key: str
) -> Iterator[Doubt]:
    """`key` is the table's in the parameter file."""
    meant = np.isin(bins["low"], [number for number in map(number_or_none, allowed) if number is not None])
    bins = bins[~(meant & (bins["low"] == bins["high"]))]
    found = find_outlying(bins, kind)
    new, rest = found.apart & (bins["place"] > 0), bins[~found.apart]
    if not new.any():
        return
    others = f"its other values ({rest['low'][0]:.6g} to {rest['high'][-1]:.6g})"
    single = np.flatnonzero(new & (bins["low"] == bins["high"]) & ((bins["count"] > 1) | (new.sum() <= MOST_NAMED)))
    for at in single[np.argsort(-bins["count"][single], kind="stable")][:MOST_NAMED]:
        value, _, count, first = bins[at].item()
        new[at] = False
        yield Doubt(
            f"{place(first)}: `{column}` is {value:.15g}, on {counted(count, 'row')}, apart from {others}; if that is "
            f"a code for no value, list it in `{key}.missing.{column}`, and if it is true, in "
            f"`{key}.allow.values.{column}`",
            bool(found.certain[at]),
        )
    if new.any():
        strays = bins[new]
        value, _, _, first = strays[strays["place"].argmin()].item()
        emptying = f"set limits in `{key}.empty_unless.{column}`, " * (not key.startswith(("deregress", "pedigree")))
        yield Doubt(
            f"{place(first)}: `{column}` is {value:.15g}; on {counted(strays['count'].sum(), 'row')} it is far from "
            f"{others}; mend them and check their unit, {emptying}or list the column in `{key}.allow.outliers`"
        )


def find_outlying(bins: np.ndarray, kind: Kind) -> Outlying:
    apart, certain = np.zeros((2, len(bins)), bool)
    if len(bins) < 3:
        return Outlying(apart, certain)
    value, count = bins["low"] / 2 + bins["high"] / 2, bins["count"]
    repeated = (bins["low"] == bins["high"]) & (count > 1)
    position, middle, long_tail = _standardised(np.log(value) if kind == "cell_count" else value, count)
    for side in (np.arange(middle, -1, -1), np.arange(middle, len(bins))):
        gaps, reach = np.abs(np.diff(position[side])), np.abs(position[side[:-1]])
        for step in np.flatnonzero(gaps > _GAP_TO_A_CODE):
            beyond, gap = side[step + 1 :], gaps[step]
            values_left, rows_left = len(bins) - len(beyond), count.sum() - count[beyond].sum()
            # A few values say little of their spread.
            unsure = 100 ** (1 / max(values_left - 1, rows_left / 10, 1))
            is_far = gap > unsure * (_GAP_IN_A_LONG_TAIL if long_tail and side[-1] > middle else _GAP_TO_A_STRAY)
            if kind == "covariate":
                is_out = is_far and gap > 3 * reach[step] and abs(value[beyond[0]]) >= 9
            elif len(beyond) > MOST_NAMED and count[beyond].sum() > _LARGEST_STRAY_SHARE * count.sum():
                is_out = False
            else:
                is_lone_zero = value[beyond[0]] == 0 and len(beyond) == 1 and values_left > 2
                is_code = repeated[beyond[0]] and len(beyond) <= MOST_NAMED and gap > unsure * _GAP_TO_A_CODE
                is_out = gap > reach[step] / 2 and (is_far or is_code or is_lone_zero)
            if is_out:
                apart[beyond] = True
                certain[beyond] = repeated[beyond] & (gap > unsure * _CERTAIN_GAP) & (values_left >= _FEW_VALUES)
                break
    if kind != "covariate" and len(rest := np.flatnonzero(~apart)) >= _MANY_VALUES:
        apart[rest] = repeated[rest] & _heaps_in_the_tails(position[rest], count[rest])
        if count[rest := np.flatnonzero(~apart)].sum() >= _MANY_ROWS:
            apart[rest] = _beyond_the_tails(position[rest], count[rest])
    return Outlying(apart, certain)


def _quantiles(values: np.ndarray, weights: np.ndarray, shares: list[float]) -> np.ndarray:
    return np.quantile(values, shares, weights=weights, method="inverted_cdf")


def _standardised(value: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, int, bool]:
    """Distances from the median in robust standard deviations, the median's bin, and whether the upper tail is long.

    A long tail is measured on a logarithmic scale.
    """
    # However common a few codes are, they must not make the spread.
    weights = np.minimum(count, np.sort(count)[-1 - MOST_NAMED] if len(count) >= _FEW_VALUES else 1)
    low, median, high = _quantiles(value, weights, [0.2, 0.5, 0.8])
    spacing = np.quantile(np.diff(value), 0.5, method="lower")
    position = (value - median) / max(1.4826 * _quantiles(np.abs(value - median), weights, [0.5])[0], spacing)
    long_tail = len(count) >= _FEW_VALUES and high - median > 1.5 * (median - low)
    if long_tail:
        position = np.where(position > 0, np.log1p(np.abs(position)), position)
    return position, int(np.searchsorted(value, median)), bool(long_tail)


def _heaps_in_the_tails(position: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Values far commoner than their surroundings. An instrument's ceiling holds only the tail that it cuts off."""
    below = np.append(0, np.cumsum(count))
    beyond = np.minimum(below[:-1], below[-1] - below[1:])
    near = below[np.searchsorted(position, position + 0.5)] - below[np.searchsorted(position, position - 0.5)] - count
    windows = sliding_window_view(np.pad(count, _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
    commonest_neighbour = np.delete(windows, _NEIGHBOURS, axis=1).max(axis=1)
    return (beyond < 0.02 * (below[-1] - count)) & (count > near) & (count > 10 * commonest_neighbour)


def _beyond_the_tails(position: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Among millions of rows, slips of the pen leave no gap. For a normal trait the limit is 13 standard deviations."""
    lowest, low, high, highest = _quantiles(position, count, [0.01, 0.1, 0.9, 0.99])
    below, above = (max(10 * tail, _GAP_TO_A_STRAY) for tail in (low - lowest, highest - high))
    return (position < lowest - below) | (position > highest + above)
