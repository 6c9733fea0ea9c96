"""Inbreeding by Colleau's indirect method, sire by sire.

With A = TDT′, a sire's relationship to every animal is A·e = T(D(T′e)): one pass up the pedigree and one down. An
animal's inbreeding is half of that product's entry for its dam, so the passes need visit only the ancestors of the sire
and of his mates. Sires of one generation share most of those, and go through together, one to a vector lane.

D is needed only for the sire and his ancestors, and follows from the progeny of sires of earlier generations.
"""

import itertools
import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel, inline
from rrtdm_cli.pedigree.order import DAM, SIRE, generations, renumbered, stable_order

_LANES = 16


def mendelian_variances(parents: np.ndarray, inbreeding: np.ndarray) -> np.ndarray:
    """1 − Σ(1 + F)/4 over the known parents."""
    variance = np.ones(len(parents))
    for parent in parents.T:
        variance -= np.where(parent >= 0, 0.25 * (1 + inbreeding.take(parent, mode="clip")), 0)
    return variance


def inbreeding_coefficients(parents: np.ndarray, advance: Callable[[int], None] = lambda _: None) -> np.ndarray:
    """Parents must come before their progeny. `advance` is told of each count of animals done."""
    inbreeding = np.zeros(len(parents))
    bred = np.flatnonzero((parents[:, SIRE] >= 0) & (parents[:, DAM] >= 0))
    advance(len(parents) - len(bred))
    if len(bred) == 0:
        return inbreeding

    # Only parents can be ancestors. They are numbered from 1, which leaves 0 for the unknown parent.
    is_parent = np.zeros(len(parents), bool)
    is_parent[parents[parents >= 0]] = True
    ancestors = np.flatnonzero(is_parent)
    number = np.cumsum(is_parent, dtype=np.int32) * is_parent
    links = np.maximum(renumbered(parents, ancestors), -1)
    generation = np.append(np.int32(0), generations(links))
    links = np.vstack([np.zeros((1, 2), np.int32), links + 1])

    # The matings, by the sire's generation and then by sire.
    rank = np.empty(len(links), np.int32)
    rank[stable_order(generation)] = np.arange(len(links))
    bred = bred[stable_order(rank[number[parents[bred, SIRE]]])]
    matings = number[parents.take(bred, axis=0)]
    sire_starts = np.append(np.flatnonzero(np.diff(matings[:, SIRE], prepend=0)), len(bred))
    sire_generation = generation[matings[sire_starts[:-1], SIRE]]
    generation_starts = np.append(np.flatnonzero(np.diff(sire_generation, prepend=-1)), len(sire_generation))

    known = np.zeros(len(links))
    known[0] = -1  # so that an unknown parent takes nothing from the Mendelian variance
    relate = partial(_relate_sires, _Workspace(len(links)), links, known, matings)
    for first, last in itertools.pairwise(generation_starts):
        batches = [sire_starts[start : min(start + _LANES, last) + 1] for start in range(first, last, _LANES)]
        done = bred[sire_starts[first] : sire_starts[last]]
        inbreeding[done] = 0.5 * np.concatenate(threads.each(relate, batches))
        now_known = done[is_parent[done]]
        known[number[now_known]] = inbreeding[now_known]
        advance(len(done))
    return inbreeding


class _Workspace(threading.local):
    """One for each thread."""

    def __init__(self, ancestors: int) -> None:
        self.marks = np.zeros(ancestors // 64 + 1, np.uint64)
        self.visited = np.empty(ancestors, np.int32)
        self.slot = np.empty(ancestors, np.int32)
        self.values = np.empty((0, _LANES))


def _relate_sires(
    space: _Workspace, links: np.ndarray, inbreeding: np.ndarray, matings: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """The relationship within each mating from `starts[0]` to `starts[-1]`; `starts` divides them by sire."""
    count = _list_ancestors(links, matings[starts[0] : starts[-1]].reshape(-1), space.marks, space.visited, space.slot)
    if len(space.values) < count:
        space.values = np.empty((2 * count, _LANES))
    relationships = np.empty(starts[-1] - starts[0])
    above_sires, parent_slots = np.zeros(count, bool), np.empty((count, 2), np.uint32)
    visited = space.visited[:count]
    _colleau(
        links, inbreeding, matings, starts, visited, space.slot, above_sires, space.values, parent_slots, relationships
    )
    return relationships


@inline
def _mark(marks: np.ndarray, animal: int) -> None:
    marks[np.uint32(animal) >> np.uint32(6)] |= np.uint64(1) << np.uint64(animal & 63)


@inline
def _highest_bit(word: np.uint64) -> int:
    # Without its lower neighbour, the top bit cannot be rounded up in the conversion.
    return (np.float64(word & ~(word >> np.uint64(1))).view(np.int64) >> 52) - 1023  # type: ignore[return-value]


@hot_kernel
def _list_ancestors(
    links: np.ndarray, animals: np.ndarray, marks: np.ndarray, visited: np.ndarray, slot: np.ndarray
) -> int:
    """List `animals` and their ancestors, youngest first and 0 last. Sweeping a bit set keeps the reads in order."""
    youngest = 0
    _mark(marks, 0)
    for animal in animals:
        _mark(marks, animal)
        youngest = max(youngest, animal)
    count = 0
    for word in range(youngest >> 6, -1, -1):
        while marks[word]:
            bit = _highest_bit(marks[word])
            animal = 64 * word + bit
            _mark(marks, links[animal, SIRE])
            _mark(marks, links[animal, DAM])
            marks[word] ^= np.uint64(1) << np.uint64(bit)
            visited[count] = animal
            slot[animal] = count
            count += 1
    return count


@hot_kernel
def _colleau(
    links: np.ndarray,
    inbreeding: np.ndarray,
    matings: np.ndarray,
    starts: np.ndarray,
    visited: np.ndarray,
    slot: np.ndarray,
    above_sires: np.ndarray,
    x: np.ndarray,
    parent_slots: np.ndarray,
    relationships: np.ndarray,
) -> None:
    """x = T′e where `above_sires`, and then x = TDx everywhere. x has a row a visited animal and a column a sire."""
    unknown = len(visited) - 1
    # In a loop of their own, these scattered reads overlap; that halves the time.
    for own in range(unknown):
        for role in range(2):
            parent_slots[own, role] = slot[links[visited[own], role]]
    for lane in range(len(starts) - 1):
        own = slot[matings[starts[lane], SIRE]]
        above_sires[own] = True
        for k in range(_LANES):
            x[own, k] = k == lane
    for own in range(unknown):
        if above_sires[own]:
            for role in range(2):
                parent = parent_slots[own, role]
                if not above_sires[parent]:
                    above_sires[parent] = True
                    for k in range(_LANES):
                        x[parent, k] = 0.0
                for k in range(_LANES):
                    x[parent, k] += 0.5 * x[own, k]
    for k in range(_LANES):
        x[unknown, k] = 0.0
    for own in range(unknown - 1, -1, -1):
        s, d = parent_slots[own, SIRE], parent_slots[own, DAM]
        if above_sires[own]:
            sire, dam = visited[s], visited[d]
            mendelian = 0.5 - 0.25 * (inbreeding[sire] + inbreeding[dam])
            for k in range(_LANES):
                x[own, k] = mendelian * x[own, k] + 0.5 * (x[s, k] + x[d, k])
        else:
            for k in range(_LANES):
                x[own, k] = 0.5 * (x[s, k] + x[d, k])
    for lane in range(len(starts) - 1):
        for mating in range(starts[lane], starts[lane + 1]):
            relationships[mating - starts[0]] = x[slot[matings[mating, DAM]], lane]
