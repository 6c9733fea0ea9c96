"""New samples beside a few of an evaluation's stored animals, whose calls are too many to pass over."""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.genomics.checks.call_counts import Calls, opposites_if_close, over_slabs
from rrtdm_cli.genomics.checks.markers import observed_frequencies
from rrtdm_cli.genomics.checks.parentage import Conflicts
from rrtdm_cli.genomics.packed_calls import TILE, Genotypes, tiles
from rrtdm_cli.genomics.products import CallMatrix
from rrtdm_cli.kernels import threads
from rrtdm_cli.machine.pages import release

_TILES_AT_ONCE = 16
_SCREENING_TILES = 48
_MOST_SCREENED = 2e8  # pairs; some seconds
_CLOSEST = 16


@dataclass(frozen=True)
class PackedCalls:
    """`Calls` in memory, whose markers are numbered as the stored ones."""

    words: np.ndarray  # a slab of all the markers

    @staticmethod
    def of(calls: Calls, markers: np.ndarray) -> "PackedCalls":
        return PackedCalls(np.vstack(list(over_slabs(calls, markers, "packing", lambda slab, _: slab))))

    @property
    def samples(self) -> int:
        return int(self.words.shape[1])

    def slab(self, markers: np.ndarray) -> np.ndarray:
        first, count = markers[0] // TILE, tiles(len(markers))
        if np.array_equal(markers, first * TILE + np.arange(len(markers))):
            slab = self.words[first : first + count].copy()
            slab[-1] &= np.uint64(2**64 - 1 >> 2 * (-len(markers) % TILE))
            return slab
        slab = np.zeros((count, self.samples), np.uint64)
        for place in range(TILE):
            own = markers[place::TILE]
            calls = self.words[own // TILE] >> (2 * (own % TILE)).astype(np.uint64)[:, None] & np.uint64(3)
            slab[: len(own)] |= calls << np.uint64(2 * place)
        return slab

    def beside(self, stored: Genotypes, columns: np.ndarray) -> "PackedCalls":
        return PackedCalls(np.hstack([self.words, stored_columns(stored, columns)])) if len(columns) else self


def call_matrix(words: np.ndarray, frequency: np.ndarray) -> CallMatrix:
    return CallMatrix(np.pad(words, [(0, 0), (0, -words.shape[1] % TILE)]), frequency, words.shape[1])


def stored_columns(stored: Genotypes, columns: np.ndarray) -> np.ndarray:
    """A slab of these animals."""

    def take(first: int) -> np.ndarray:
        mapped = stored.calls[first : first + _TILES_AT_ONCE]
        taken = mapped.take(columns, axis=1)
        release(mapped)
        return taken

    return np.vstack(threads.each(take, range(0, len(stored.calls), _TILES_AT_ONCE)))


def close_animals(
    calls: PackedCalls, conflicts: Conflicts, stored: Genotypes, may_be: np.ndarray, limit: float
) -> tuple[np.ndarray, int]:
    """The stored animals that fit best in the parents' places, on a few tiles from all over the genome; and for how
    many conflicts they were sought. `may_be` (2, stored animals) are the candidates for a sire and for a dam."""
    if not len(conflicts.progeny):
        return np.empty(0, np.int64), 0
    p = observed_frequencies(stored.counts)
    telling = np.add.reduceat(np.square(p * (1 - p)), np.arange(0, len(p), TILE))
    stretches = np.array_split(np.arange(len(telling)), min(_SCREENING_TILES, len(telling)))
    chosen = np.array([stretch[telling[stretch].argmax()] for stretch in stretches])
    candidates = [np.flatnonzero(mask) for mask in may_be]
    panels = {role: stored.calls[np.ix_(chosen, candidates[role])].T.copy() for role in np.unique(conflicts.role)}
    searched = int(np.searchsorted(np.cumsum(may_be.sum(axis=1)[conflicts.role]), _MOST_SCREENED, "right"))

    def closest(conflict: int) -> np.ndarray:
        role = conflicts.role[conflict]
        opposite = opposites_if_close(panels[role], calls.words[chosen, conflicts.progeny[conflict]], limit)
        close = np.flatnonzero(opposite >= 0)
        return np.asarray(candidates[role][close[np.argsort(opposite[close], kind="stable")[:_CLOSEST]]])

    return np.unique(np.concatenate(threads.each(closest, range(searched)))), searched
