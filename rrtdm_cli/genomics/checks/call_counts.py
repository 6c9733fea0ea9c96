"""Counts over packed calls, a slab of markers at a time.

A slab is laid out as `Genotypes.calls` is, uint64 (tiles, samples), but with no filling of samples.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from rrtdm_cli.genomics.packed_calls import TILE, tiles
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel, inline, kernel
from rrtdm_cli.progress import progress

Result = TypeVar("Result")

SLAB_CALLS = 1 << 26

_LOW = np.uint64(0x5555555555555555)  # the lower bit of every call
_ONE = np.uint64(1)
# For each step of a transposition: the distance in calls, and the calls that stay.
_STEPS = np.array([16, 8, 4, 2, 1])
_STAYING = np.array([(2**64 - 1) // (4 ** int(step) + 1) for step in _STEPS], np.uint64)
# (byte, marker of its four × code): whether the byte has that code there.
_CODES_OF_BYTE = (np.arange(256)[:, None, None] >> 2 * np.arange(4)[:, None] & 3 == np.arange(4)).reshape(256, 16)


class Calls(Protocol):
    @property
    def samples(self) -> int: ...

    def slab(self, markers: np.ndarray) -> np.ndarray: ...


class PairCounts(NamedTuple):
    called: np.ndarray  # markers that are called in both
    opposite: np.ndarray  # of those, opposite homozygotes
    unlike: np.ndarray  # or different in any way


def over_slabs(
    calls: Calls, markers: np.ndarray, what: str, function: Callable[[np.ndarray, slice], Result]
) -> Iterator[Result]:
    """`function` of each slab and its stretch of `markers`, in order."""
    size = TILE * min(64, max(1, SLAB_CALLS // (TILE * calls.samples)))
    parts = [slice(start, min(start + size, len(markers))) for start in range(0, len(markers), size)]
    with progress(what, len(markers), "markers") as advance:
        results = threads.stream(lambda part: function(calls.slab(markers[part]), part), parts)
        for part, result in zip(parts, results, strict=True):
            yield result
            advance(part.stop - part.start)


def slab_of_rows(rows: np.ndarray, swapped: np.ndarray, samples: int) -> np.ndarray:
    """From PLINK's rows, uint8 (markers, bytes). A `swapped` marker counts its other allele."""
    words = np.zeros((len(rows), tiles(samples)), "<u8")
    words.view(np.uint8)[:, : rows.shape[1]] = rows
    slab = np.empty((tiles(len(rows)), samples), np.uint64)
    _transpose(words, swapped * _LOW, slab)
    return slab


def call_rates(calls: Calls, markers: np.ndarray) -> np.ndarray:
    """By sample."""
    missing = sum(over_slabs(calls, markers, "call rates", lambda slab, _: _missing(slab)))
    return np.asarray((len(markers) - missing) / len(markers))


def pair_counts(calls: Calls, markers: np.ndarray, first: np.ndarray, second: np.ndarray) -> PairCounts:
    counts = np.zeros((3, len(first)), np.int64)
    if len(first):
        first, second = first.astype(np.int64), second.astype(np.int64)
        counts = sum(over_slabs(calls, markers, "comparing", lambda slab, _: _compare(slab, first, second)), counts)
    return PairCounts(len(markers) - counts[0], counts[1], counts[2])


def code_counts(calls: Calls, markers: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """int32 (markers, 4): how many of the `samples` have each code."""
    samples = samples.astype(np.int64)

    def count(slab: np.ndarray, _: slice) -> np.ndarray:
        return (_byte_counts(slab, samples) @ _CODES_OF_BYTE.astype(np.int32)).reshape(-1, 4)

    return np.vstack([np.empty((0, 4), np.int32), *over_slabs(calls, markers, "frequencies", count)])[: len(markers)]


def opposites_if_close(panel: np.ndarray, own: np.ndarray, limit: float) -> np.ndarray:
    """For each row of `panel`, uint64 (samples, tiles), the opposite homozygotes with `own`; -1 if clearly more than
    the share `limit`, or if the two are as alike as twins."""
    found = np.empty(len(panel), np.int32)
    _search(panel, own, limit, found)
    return found


@inline
def _count(bits: np.uint64) -> int:
    """Of bits within _LOW."""
    bits = (bits + (bits >> np.uint64(2))) & np.uint64(0x3333333333333333)
    bits = (bits + (bits >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64(bits * np.uint64(0x0101010101010101) >> np.uint64(56))  # type: ignore[return-value]


@inline
def _uncalled(a: np.uint64, b: np.uint64) -> np.uint64:
    return (a & a >> _ONE | b & b >> _ONE) & _LOW


@inline
def _opposite(a: np.uint64, b: np.uint64) -> np.uint64:
    return (a ^ b) >> _ONE & ~(a | b) & _LOW


@inline
def _unlike(a: np.uint64, b: np.uint64) -> np.uint64:
    return (a ^ b | (a ^ b) >> _ONE) & _LOW & ~_uncalled(a, b)


@kernel
def _transpose(words: np.ndarray, swapped: np.ndarray, slab: np.ndarray) -> None:
    """Recode and transpose each square of 32 markers by 32 samples, 64 squares side by side for the vector units."""
    squares = np.empty((TILE, 64), np.uint64)
    for tile in range(len(slab)):
        for start in range(0, words.shape[1], 64):
            count = min(64, words.shape[1] - start)
            squares[:] = 0
            for j in range(min(TILE, len(words) - TILE * tile)):
                row, swap, square = words[TILE * tile + j, start:], swapped[TILE * tile + j], squares[j]
                for k in range(count):
                    high = row[k] >> _ONE & _LOW
                    low = high ^ row[k] & _LOW
                    square[k] = (high ^ _LOW ^ swap & ~low) << _ONE | low
            for level in range(len(_STEPS)):
                step, staying, shift = _STEPS[level], _STAYING[level], np.uint64(2 * _STEPS[level])
                for j in range(TILE):
                    if not j & step:
                        upper, lower = squares[j], squares[j + step]
                        for k in range(count):
                            moving = (upper[k] >> shift ^ lower[k]) & staying
                            upper[k] ^= moving << shift
                            lower[k] ^= moving
            into = slab[tile, TILE * start :]
            for i in range(min(TILE * count, len(into))):
                into[i] = squares[i & 31, i >> 5]


@kernel
def _missing(slab: np.ndarray) -> np.ndarray:
    missing = np.zeros(slab.shape[1], np.int64)
    for words in slab:
        for i in range(len(words)):
            missing[i] += _count(_uncalled(words[i], words[i]))
    return missing


@kernel
def _compare(slab: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    counts = np.zeros((3, len(first)), np.int32)
    for words in slab:
        for pair in range(len(first)):
            a, b = words[first[pair]], words[second[pair]]
            counts[0, pair] += _count(_uncalled(a, b))
            counts[1, pair] += _count(_opposite(a, b))
            counts[2, pair] += _count(_unlike(a, b))
    return counts


@kernel
def _byte_counts(slab: np.ndarray, samples: np.ndarray) -> np.ndarray:
    counts = np.zeros((8 * len(slab), 256), np.int32)
    for tile in range(len(slab)):
        own = counts[8 * tile :]
        for sample in samples:
            word = slab[tile, sample]
            for byte in range(8):
                own[byte, word >> np.uint64(8 * byte) & np.uint64(255)] += 1
    return counts


@hot_kernel
def _search(panel: np.ndarray, own: np.ndarray, limit: float, found: np.ndarray) -> None:
    for sample in range(len(panel)):
        opposite = 0
        for tile in range(len(own)):
            opposite += _count(_opposite(panel[sample, tile], own[tile]))
            if opposite > 2 + 2 * limit * TILE * (tile + 1):
                opposite = -1
                break
        if opposite >= 0:
            unlike = 0
            for tile in range(len(own)):
                unlike += _count(_unlike(panel[sample, tile], own[tile]))
            if unlike < len(own):
                opposite = -1
        found[sample] = opposite
