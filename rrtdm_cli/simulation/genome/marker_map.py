"""A cattle-like genome, and where its markers lie."""

from dataclasses import dataclass

import numpy as np

_MEGABASES = "158 136 121 120 120 118 111 113 105 103 107 87 83 82 85 81 73 66 63 72 70 61 52 62 42 52 46 46 51"
BASES = np.array(_MEGABASES.split(), np.int64) * 10**6
MORGANS = BASES / BASES.mean()
CELLS = 1 << 12  # a chromosome; crossovers fall between cells


@dataclass(frozen=True)
class MarkerMap:
    """One entry a marker, in the order of the genome."""

    chromosome: np.ndarray  # from 0
    position: np.ndarray  # in bases, from 1

    def __len__(self) -> int:
        return len(self.position)

    def cells(self) -> np.ndarray:
        """Counted through the whole genome."""
        return self.chromosome * CELLS + (self.position - 1) * CELLS // BASES[self.chromosome]

    def gaps(self) -> np.ndarray:
        """Morgans from the marker before, and infinite at the start of a chromosome."""
        gaps = np.diff(self.position, prepend=0) / BASES.mean()
        return np.where(np.diff(self.chromosome, prepend=-1) > 0, np.inf, gaps)


def draw_marker_map(markers: int, random: np.random.Generator) -> MarkerMap:
    """One marker somewhere in each of as many equal stretches, since a chip is designed to leave no long gap."""
    starts = np.append(0, np.cumsum(BASES))
    bounds = np.arange(markers + 1) * starts[-1] // markers
    place = random.integers(bounds[:-1], bounds[1:])
    chromosome = np.searchsorted(starts, place, side="right") - 1
    return MarkerMap(chromosome, place - starts[chromosome] + 1)
