"""Find a rank's row for each of the whole's levels, in memory that does not grow with the whole."""

import numpy as np

from rrtdm_cli.kernels.jit import hot_kernel


class RowMap:
    """Most of a rank's levels are consecutive, so they are kept as stretches."""

    def __init__(self, levels: np.ndarray, rows: np.ndarray) -> None:
        starts = np.flatnonzero((np.diff(levels, prepend=-2) != 1) | (np.diff(rows, prepend=-2) != 1))
        order = np.argsort(levels[starts])
        columns = (levels[starts], np.diff(starts, append=len(levels)), rows[starts])
        self._first_level, self._length, self._first_row = (column[order].astype(np.int32) for column in columns)

    def levels(self) -> np.ndarray:
        """By row, if no row is left out."""
        order = np.argsort(self._first_row)
        shift = np.repeat((self._first_level - self._first_row)[order], self._length[order])
        return shift + np.arange(len(shift), dtype=np.int32)

    def find(self, levels: np.ndarray) -> np.ndarray:
        """int32; -1 for a level that is not here, and for -1."""
        rows = np.array(levels, np.int32, order="C")
        _replace_by_rows(self._first_level, self._length, self._first_row, rows.reshape(-1))
        return rows


@hot_kernel
def _replace_by_rows(first_level: np.ndarray, length: np.ndarray, first_row: np.ndarray, levels: np.ndarray) -> None:
    for i in range(len(levels)):
        level, low, high = levels[i], -1, len(first_level)
        while high - low > 1:
            middle = (low + high) >> 1
            if first_level[middle] <= level:
                low = middle
            else:
                high = middle
        found = low >= 0 and level - first_level[low] < length[low]
        levels[i] = first_row[low] + level - first_level[low] if found else -1
