"""Private copies of the unknowns that several parts of the data share.

A part reads and adds to its own copies only, so parts run side by side without locks. The copies are then added to
the real unknowns part after part, in one order whatever the number of threads.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel


def renumber(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Like `np.unique` with its inverse, but in linear time, for values from -1 up to `count` - 1."""
    used = np.zeros(count + 1, bool)
    used[values] = True
    distinct = np.flatnonzero(used[:-1])
    if used[-1]:
        distinct = np.append(-1, distinct)
    numbers = np.empty(count + 1, np.int32)
    numbers[distinct] = np.arange(len(distinct), dtype=np.int32)
    return distinct, numbers[values]


@dataclass(frozen=True)
class Copies:
    level: np.ndarray  # int32, ascending within a part; a copy of -1 reads 0 and is never added anywhere
    parity: np.ndarray  # uint8, from 0; always 0 unless the level has coefficients for each parity
    part_start: np.ndarray  # int64 (parts + 1)

    def __len__(self) -> int:
        return len(self.level)

    @staticmethod
    def replace(slots: np.ndarray, part_start: np.ndarray, levels: int, parities: int = 1) -> "Copies":
        """Turn each of `slots`, which is level × parities + parity or -1, into the number of its part's copy."""
        pieces = np.split(slots, part_start[1:-1])

        def number(piece: np.ndarray) -> np.ndarray:
            distinct, piece[...] = renumber(piece, levels * parities)
            return distinct

        distinct = threads.each(number, pieces)
        starts = np.cumsum([0, *map(len, distinct)])
        for piece, start in zip(pieces, starts, strict=False):
            piece += int(start)
        level, parity = np.divmod(np.concatenate(distinct), parities)
        return Copies(level.astype(np.int32), parity.astype(np.uint8), starts)

    def of_part(self, part: int) -> slice:
        return slice(self.part_start[part], self.part_start[part + 1])

    def fill(self, part: int, unknowns: np.ndarray, loading: np.ndarray, copies: np.ndarray) -> None:
        """copy = loading[its parity] · unknowns[its level], for one part. `loading` is (parities, width, size)."""
        own = self.of_part(part)
        _fill(self.level[own], self.parity[own], unknowns, loading, copies[own])

    def collect(self, copies: np.ndarray, unknowns: np.ndarray, loading: np.ndarray | None = None) -> None:
        """The transpose of `fill` for all parts, added to `unknowns`. The copies are left at 0."""
        if loading is None:
            threads.each(lambda ranges: _add(ranges, self.level, copies, unknowns), self._ranges)
        else:
            arrays = (self.level, self.parity, copies, loading, unknowns)
            threads.each(lambda ranges: _add_loaded(ranges, *arrays), self._ranges)

    @cached_property
    def _ranges(self) -> list[np.ndarray]:
        """For each piece of work, (parts, 2): where each part keeps its copies of that piece's levels."""
        pieces = len(threads.spans(len(self), 1 << 13))
        sample = np.sort(self.level[:: max(1, len(self) >> 12)])
        bounds = [0, *(max(0, sample[len(sample) * piece // pieces]) for piece in range(1, pieces)), 2**31 - 1]
        parts = [self.of_part(part) for part in range(len(self.part_start) - 1)]
        cuts = np.array([own.start + np.searchsorted(self.level[own], np.array(bounds, np.int32)) for own in parts])
        return [np.ascontiguousarray(cuts[:, piece : piece + 2]) for piece in range(pieces)]


def copy_table(
    effects: list[str], slots_of: Callable[[str], tuple[np.ndarray, int, int]], part_start: np.ndarray
) -> tuple[np.ndarray, dict[str, Copies]]:
    """(rows, effects): each row's copy, numbered through one effect's copies after another's; and those copies.

    `slots_of` gives an effect's slots, levels and parities, as `Copies.replace` takes them.
    """
    table, copies = np.empty((part_start[-1], len(effects)), np.int32), dict[str, Copies]()
    for column, effect in enumerate(effects):
        (slots, levels, parities), first_row = slots_of(effect), sum(map(len, copies.values()))
        if first_row + min(len(slots), levels * parities * (len(part_start) - 1)) >= 2**31:
            raise too_many_levels(effect, levels)
        copies[effect] = Copies.replace(slots, part_start, levels, parities)
        np.add(slots, first_row, out=table[:, column])
    return table, copies


def too_many_levels(effect: str, levels: int) -> InputError:
    return InputError(f"effect {effect!r} has too many levels, {levels:,}; make its classes wider")


@hot_kernel
def _fill(level: np.ndarray, parity: np.ndarray, unknowns: np.ndarray, loading: np.ndarray, copies: np.ndarray) -> None:
    if loading.size == 1:
        for copy in range(len(level)):
            copies[copy, 0] = loading[0, 0, 0] * unknowns[level[copy], 0] if level[copy] >= 0 else 0.0
        return
    for copy in range(len(level)):
        for i in range(loading.shape[1]):
            total = 0.0
            if level[copy] >= 0:
                for j in range(loading.shape[2]):
                    total += loading[parity[copy], i, j] * unknowns[level[copy], j]
            copies[copy, i] = total


@hot_kernel
def _add(ranges: np.ndarray, level: np.ndarray, copies: np.ndarray, unknowns: np.ndarray) -> None:
    for part in range(len(ranges)):
        for copy in range(ranges[part, 0], ranges[part, 1]):
            target, source = unknowns[level[copy]], copies[copy]
            for j in range(len(source)):
                target[j] += source[j]
                source[j] = 0.0


@hot_kernel
def _add_loaded(
    ranges: np.ndarray, level: np.ndarray, parity: np.ndarray, copies: np.ndarray, loading: np.ndarray, out: np.ndarray
) -> None:
    for part in range(len(ranges)):
        if loading.size == 1:
            for copy in range(ranges[part, 0], ranges[part, 1]):
                out[level[copy], 0] += loading[0, 0, 0] * copies[copy, 0]
                copies[copy, 0] = 0.0
            continue
        for copy in range(ranges[part, 0], ranges[part, 1]):
            for i in range(loading.shape[1]):
                for j in range(loading.shape[2]):
                    out[level[copy], j] += loading[parity[copy], i, j] * copies[copy, i]
                copies[copy, i] = 0.0
