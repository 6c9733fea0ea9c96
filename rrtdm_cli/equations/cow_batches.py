"""The records of a part, interleaved for eight cows at a time.

A batch is eight neighbouring cows with much the same lactations. A step of it has a run of each, all of one parity, and
a slot of a step has a record of each. Where a cow has none, the slot's residual class has no weight.
"""

from typing import NamedTuple

import numpy as np

from rrtdm_cli.equations.packed import Packed, Walk
from rrtdm_cli.kernels.jit import hot_kernel, prefetch, scratch_numbers
from rrtdm_cli.kernels.lanes import LANES

# Cows are matched among this many, whose rows stay in the cache.
_WINDOW_BITS = 11
_AHEAD = 2  # steps


class Batches(NamedTuple):
    cow: np.ndarray  # int32 (batches, lanes), from the part's first; the last batch is filled with its own first cow
    node: np.ndarray
    first_step: np.ndarray  # (batches + 1)
    parity: np.ndarray  # of a step, among those of the cows' own effects
    first_slot: np.ndarray  # (steps + 1)
    run: np.ndarray  # int32 (steps, lanes), from the part's first; or -1
    run_copy: np.ndarray  # (steps, run effects, lanes)
    point: np.ndarray  # (slots, lanes)
    residual_class: np.ndarray  # the one after the last has no weight
    record_copy: np.ndarray  # (slots, record effects, lanes)

    @property
    def parities(self) -> np.ndarray:
        """Of each batch, up to its last."""
        return self.parity[self.first_step[1:] - 1].astype(np.int64) + 1

    @property
    def most_slots(self) -> int:
        return int(np.diff(self.first_slot[self.first_step]).max(initial=0))


class PartBatches:
    """Each part's, made when they are first needed."""

    def __init__(self, records: Packed, parities: int) -> None:
        self._records, self._parities, self.parts = records, parities, records.parts
        self.made: dict[int, Batches] = {}

    def of(self, part: int) -> Batches:
        if part not in self.made:
            self.made[part] = _make_batches(self._records, part, self._parities)
        return self.made[part]


def _make_batches(records: Packed, part: int, parities: int) -> Batches:
    (first, last), walk = records.cows_of(part), records.walk
    keys = np.empty(last - first, np.int64)
    _likeness(first, walk, parities, keys)
    for start in range(0, len(keys), 1 << _WINDOW_BITS):
        (window := keys[start : start + (1 << _WINDOW_BITS)]).sort()
        window[:] = start + (window & ((1 << _WINDOW_BITS) - 1))
    filling = np.repeat(keys[len(keys) // LANES * LANES :][:1], -len(keys) % LANES)
    cow = np.append(keys, filling).astype(np.int32).reshape(-1, LANES)

    runs = int(records.cow_run[last] - records.cow_run[first])
    first_step, first_slot = np.zeros(len(cow) + 1, np.int64), np.zeros(runs + 1, np.int64)
    parity, run = np.empty(runs, np.uint8), np.empty((runs, LANES), np.int32)
    _find_steps(first, last, walk, parities, cow, np.empty((2, LANES), np.int64), first_step, parity, first_slot, run)
    steps = int(first_step[-1])
    slots, classes = int(first_slot[steps]), len(records.class_stage)
    batches = Batches(
        cow,
        records.cow_node[first:last][cow],
        first_step,
        parity[:steps].copy(),
        first_slot[: steps + 1].copy(),
        run[:steps].copy(),
        np.empty((steps, walk.run_copy.shape[1], LANES), np.int32),
        np.empty((slots, LANES), walk.cell.dtype),
        np.empty((slots, LANES), np.uint8 if classes < 1 << 8 else np.uint32),
        np.empty((slots, walk.record_copy.shape[1], LANES), np.int32),
    )
    _fill(int(records.cow_run[first]), walk, classes, batches)
    records.release(part)
    return batches


def record_of_slot(records: Packed, part: int, batches: Batches) -> np.ndarray:
    """(slots, lanes), from the part's first record; or -1."""
    found = np.empty((len(batches.point), LANES), np.int32)
    run_record = records.run_record[records.cow_run[records.part_cow[part]] :]
    _number_records(run_record, batches.run, batches.first_slot, found)
    return found


@hot_kernel
def _likeness(first: int, walk: Walk, parities: int, keys: np.ndarray) -> None:
    """Her last parity, her number of runs, her first parity, the lengths of her last three runs, and her place."""
    for place in range(len(keys)):
        first_run, last_run = walk.cow_run[first + place], walk.cow_run[first + place + 1]
        key = min(int(walk.run_parity[last_run - 1]), parities - 1) << 8 | min(last_run - first_run, 255)
        key = key << 8 | min(int(walk.run_parity[first_run]), parities - 1)
        for run in range(last_run - 1, last_run - 4, -1):
            key = key << 8 | (min(walk.run_record[run + 1] - walk.run_record[run], 255) if run >= first_run else 0)
        keys[place] = key << _WINDOW_BITS | place & ((1 << _WINDOW_BITS) - 1)


@hot_kernel
def _find_steps(
    first: int,
    last: int,
    walk: Walk,
    parities: int,
    cow: np.ndarray,
    left: np.ndarray,
    first_step: np.ndarray,
    parity: np.ndarray,
    first_slot: np.ndarray,
    run: np.ndarray,
) -> None:
    """`left` is scratch, for each lane's next run and the end of its runs."""
    step = 0
    for batch in range(len(cow)):
        for lane in range(LANES):
            own = first + cow[batch, lane]
            left[0, lane], left[1, lane] = walk.cow_run[own], walk.cow_run[own + (batch * LANES + lane < last - first)]
        while True:
            earliest, longest = parities, 0
            for lane in range(LANES):
                if left[0, lane] < left[1, lane]:
                    earliest = min(earliest, int(walk.run_parity[left[0, lane]]), parities - 1)
            if earliest == parities:
                break
            for lane in range(LANES):
                run[step, lane], own = -1, left[0, lane]
                if own < left[1, lane] and min(int(walk.run_parity[own]), parities - 1) == earliest:
                    run[step, lane], left[0, lane] = own - walk.cow_run[first], own + 1
                    longest = max(longest, walk.run_record[own + 1] - walk.run_record[own])
            parity[step], first_slot[step + 1] = earliest, first_slot[step] + longest
            step += 1
        first_step[batch + 1] = step


@hot_kernel
def _fill(first_run: int, walk: Walk, no_class: int, batches: Batches) -> None:
    """An empty lane repeats its last record, so that its copies are the part's own and do not seem to change."""
    latest = scratch_numbers(LANES)
    for lane in range(LANES):
        latest[lane] = first_run
    for step in range(len(batches.run)):
        first, last = batches.first_slot[step], batches.first_slot[step + 1]
        for lane in range(LANES):
            is_new = batches.run[step, lane] >= 0
            run = latest[lane] = first_run + batches.run[step, lane] if is_new else latest[lane]
            stop = walk.run_record[run + 1]
            start = walk.run_record[run] if is_new else stop
            if step + _AHEAD < len(batches.run):
                coming = walk.run_record[first_run + max(batches.run[step + _AHEAD, lane], 0)]
                prefetch(walk.cell, coming)
                prefetch(walk.record_copy, coming)
            for effect in range(walk.run_copy.shape[1]):
                batches.run_copy[step, effect, lane] = walk.run_copy[run, effect]
            for place in range(last - first):
                slot, record = np.uint64(first + place), np.uint64(min(start + place, stop - 1))
                batches.point[slot, lane] = walk.cell[record, 0]
                batches.residual_class[slot, lane] = walk.cell[record, 1] if start + place < stop else no_class
            for effect in range(walk.record_copy.shape[1]):
                for place in range(last - first):
                    slot, record = np.uint64(first + place), np.uint64(min(start + place, stop - 1))
                    batches.record_copy[slot, effect, lane] = walk.record_copy[record, effect]


@hot_kernel
def _number_records(run_record: np.ndarray, run: np.ndarray, first_slot: np.ndarray, out: np.ndarray) -> None:
    for step in range(len(run)):
        for lane in range(LANES):
            own = run[step, lane]
            start, stop = run_record[max(own, 0)] - run_record[0], run_record[own + 1] - run_record[0]
            for place in range(first_slot[step + 1] - first_slot[step]):
                out[np.uint64(first_slot[step] + place), lane] = start + place if start + place < stop else -1
