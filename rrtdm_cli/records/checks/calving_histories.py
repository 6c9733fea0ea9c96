"""Find cows whose calvings cannot all be true: two in one parity, or a later parity that does not begin later."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.records.checks.doubts import Doubt, counted
from rrtdm_cli.records.derived import doubles
from rrtdm_cli.records.survey import as_dates, day_numbers

CALVINGS_FILE = "doubtful_calvings.csv"

_SAME_CALVING_DAYS = 30  # a date that was corrected during the lactation does no harm
_SHOWN = 5


@hot_kernel
def _note_calvings(
    animal: np.ndarray, parity: np.ndarray, day: np.ndarray, first: np.ndarray, differs: np.ndarray
) -> None:
    for row in range(len(animal)):
        if day[row] > 0 and 1 <= parity[row] <= len(first):
            own = int(parity[row]) - 1
            if first[own, animal[row]] == 0:
                first[own, animal[row]] = day[row]
            differs[row] = abs(day[row] - first[own, animal[row]]) > _SAME_CALVING_DAYS


class CalvingHistories:
    """Parities above `parities` are passed over."""

    def __init__(self, animals: int, parities: int) -> None:
        self._first = np.zeros((parities, animals), np.int32)
        self._second = [np.empty((0, 3), np.int64)]

    def add(self, animal: np.ndarray, parity: pa.Array, calving_date: pa.Array) -> None:
        number, day, differs = np.array(doubles(parity)), day_numbers(calving_date), np.zeros(len(animal), bool)
        _note_calvings(animal, number, day, self._first, differs)
        if differs.any():
            found = np.column_stack([animal[differs], number[differs].astype(np.int64), day[differs]])
            self._second.append(np.unique(found, axis=0))

    def conflicts(self, ids: pa.Array | pa.ChunkedArray) -> pa.Table:
        """Pairs of calvings. `ids` spells the animals' numbers."""
        animal, parity, day = np.unique(np.concatenate(self._second), axis=0).T
        pairs = [np.column_stack([animal, parity, self._first[parity - 1, animal], parity, day])]
        for parity in range(1, len(self._first)):
            earlier, later = self._first[parity - 1], self._first[parity]
            animal = np.flatnonzero((later > 0) & (later <= earlier))
            pairs.append(
                np.column_stack(np.broadcast_arrays(animal, parity, earlier[animal], parity + 1, later[animal]))
            )
        animal, parity, day, other_parity, other_day = np.concatenate(pairs).T
        columns = {"animal": ids.take(animal), "parity": parity, "calving_date": as_dates(day)}
        return pa.table(columns | {"other_parity": other_parity, "other_calving_date": as_dates(other_day)})


def calving_doubts(conflicts: pa.Table, file: str, key: str) -> Iterator[Doubt]:
    if len(conflicts):
        cows = "; ".join(
            "{animal}: parity {parity} on {calving_date}, and {other_parity} on {other_calving_date}".format(**row)
            for row in conflicts[:_SHOWN].to_pylist()
        )
        yield Doubt(
            f"{file}: two calvings in one parity, which are fitted as one lactation, or parities out of order, for "
            f"{counted(len(conflicts['animal'].unique()), 'cow')} ({cows}). All are in {CALVINGS_FILE}; mend "
            f"`parity` or `calving_date`, or set `{key}.allow.repeated_calvings: true`"
        )
