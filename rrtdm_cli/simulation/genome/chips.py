"""The genotyped animals' calls, a stretch of markers at a time, in PLINK's codes."""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.kernels.jit import kernel
from rrtdm_cli.simulation.genome.breed_history import STOCK
from rrtdm_cli.simulation.genome.gametes import WORD, Births, drop, sites_in
from rrtdm_cli.simulation.genome.loci import Genome

_MISSING_SHARE = 0.002
_MARKERS_A_BLOCK = 8 * WORD


@dataclass(frozen=True)
class Chips:
    """Each block has its own random stream, so threads do not change the calls."""

    genome: Genome
    genotyped: np.ndarray  # ascending
    births: Births  # theirs and their ancestors'

    @classmethod
    def of(cls, genome: Genome, genotyped: np.ndarray, donors: np.ndarray, cohorts: dict[int, slice]) -> "Chips":
        # The stock's negative numbers index the spare entries at the end.
        needed = np.zeros(len(donors) + STOCK, bool)
        needed[genotyped] = True
        for cohort in reversed(cohorts.values()):
            needed[donors[cohort][needed[cohort]]] = True
        needed[-STOCK:] = True
        animal, row = np.flatnonzero(needed[:-STOCK]), np.cumsum(needed) - 1
        return cls(genome, genotyped, Births(animal, row[animal], row[donors[animal]]))

    def blocks(self) -> list[slice]:
        markers = len(self.genome.markers)
        return [slice(start, min(start + _MARKERS_A_BLOCK, markers)) for start in range(0, markers, _MARKERS_A_BLOCK)]

    def calls(self, animals: int, block: slice) -> np.ndarray:
        """uint8 (markers, bytes): the rows of a .bed file of the first `animals` of the genotyped."""
        genome, markers = self.genome, block.stop - block.start
        stock = genome.stock[..., block.start // WORD : -(-block.stop // WORD)]
        haplotypes = np.empty((len(self.births.row) + STOCK, *stock.shape[1:]), np.uint64)
        haplotypes[-STOCK:] = stock
        drop(haplotypes, sites_in(genome.markers.cells()[block], genome.seed), self.births)
        rows = np.searchsorted(self.births.animal, self.genotyped[:animals])
        codes = plink_codes(haplotypes, rows).view(np.uint8)[:markers, : -(-animals // 4)].copy()

        # Drawn for all the genotyped, so that an animal misses the same calls in an earlier file.
        random, cells = np.random.default_rng([genome.seed, 6, block.start]), len(self.genotyped) * markers
        missing = random.integers(cells, size=random.binomial(cells, _MISSING_SHARE))
        animal, marker = np.divmod(missing[missing < animals * markers], markers)
        low_bit = (1 << 2 * (animal % 4)).astype(np.uint8)
        np.bitwise_or.at(codes, (marker, animal // 4), low_bit)
        np.bitwise_and.at(codes, (marker, animal // 4), ~(low_bit << 1))
        return codes


@kernel
def plink_codes(haplotypes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """uint64 (sites, words of 32 animals): 0 for two copies, 2 for one, 3 for none, and 0 after the last animal."""
    codes = np.empty((haplotypes.shape[2] * 64, (len(rows) + 31) // 32), np.uint64)
    square = np.empty(64, np.uint64)
    for group in range(codes.shape[1]):
        for word in range(haplotypes.shape[2]):
            # Each animal's low bits and then its high bits: transposed, these are the codes.
            square[:] = 0
            for place, row in enumerate(rows[32 * group : 32 * group + 32]):
                paternal, maternal = haplotypes[row, 0, word], haplotypes[row, 1, word]
                square[2 * place], square[2 * place + 1] = ~(paternal | maternal), ~(paternal & maternal)
            width, mask = 32, np.uint64(0xFFFFFFFF)
            while width:
                for start in range(0, 64, 2 * width):
                    for upper in range(start, start + width):
                        swapped = (square[upper] >> np.uint64(width) ^ square[upper + width]) & mask
                        square[upper] ^= swapped << np.uint64(width)
                        square[upper + width] ^= swapped
                width //= 2
                mask ^= mask << np.uint64(width)
            for site in range(64):
                codes[64 * word + site, group] = square[site]
    return codes
