"""The cows of each level of an effect."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel


@dataclass(frozen=True)
class Members:
    """Levels are numbered in the order of their first cows, so that neighbours have the same ancestors."""

    number: np.ndarray  # int32, of each of the effect's levels
    start: np.ndarray  # int64 (levels + 1)
    cow: np.ndarray  # int32
    of_cow: np.ndarray  # int32: in how many levels she is

    @property
    def levels(self) -> int:
        return len(self.number)

    def pieces(self, members: int) -> list[tuple[int, int]]:
        """Stretches of levels with about so many `members` each."""
        cuts = np.searchsorted(self.start, np.arange(0, len(self.cow), members))
        return list(pairwise(np.unique([0, *cuts, self.levels]).tolist()))


def members_of(equations: Equations, effect: str) -> Members:
    datum, records, levels = equations.datum, equations.datum.records, equations.design.block_of(effect).levels
    number, count = np.full(levels, -1, np.int32), np.zeros(levels + 2, np.int64)
    of_cow = np.zeros(len(records.cow_node), np.int32)

    def enter(cows: np.ndarray) -> None:
        last_cow, numbered = np.full(levels, -1, np.int32), 0
        for part, level in enumerate(threads.stream(lambda part: datum.record_levels(effect, part), records.parts)):
            first, last = records.cows_of(part)
            cow_record = records.run_record[records.cow_run[first : last + 1]]
            numbered = _enter(level, cow_record, first, (number, last_cow, count), numbered, cows, of_cow)
            records.release(part)

    enter(np.empty(0, np.int32))
    np.cumsum(count, out=count)
    enter(cows := np.empty(count[-1], np.int32))
    return Members(number, count[:-1], cows, of_cow)


def members_by_class(of_cow: np.ndarray) -> Members:
    start, cows = np.append(0, np.cumsum(np.bincount(of_cow))), np.argsort(of_cow, kind="stable").astype(np.int32)
    return Members(np.arange(len(start) - 1, dtype=np.int32), start, cows, np.ones(len(cows), np.int32))


@hot_kernel
def _enter(
    levels: np.ndarray,
    cow_record: np.ndarray,
    first_cow: int,
    by_level: tuple[np.ndarray, np.ndarray, np.ndarray],
    numbered: int,
    cows: np.ndarray,
    of_cow: np.ndarray,
) -> int:
    """One of the two passes of a counting sort: without room for `cows`, it numbers the levels and counts theirs."""
    number, last_cow, count = by_level
    for cow in range(len(cow_record) - 1):
        for record in range(cow_record[cow] - cow_record[0], cow_record[cow + 1] - cow_record[0]):
            level = levels[record]
            if level < 0 or last_cow[level] == first_cow + cow:
                continue
            last_cow[level] = first_cow + cow
            if number[level] < 0:
                number[level] = numbered
                numbered += 1
            if len(cows):
                cows[count[number[level] + 1]] = first_cow + cow
                of_cow[first_cow + cow] += 1
            count[number[level] + (1 if len(cows) else 2)] += 1
    return numbered
