"""The loci behind the true values, and their descent through the whole population, cohort by cohort."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rrtdm_cli.kernels.jit import kernel
from rrtdm_cli.kernels.threads import each, spans
from rrtdm_cli.pedigree.pedigree import UNKNOWN
from rrtdm_cli.simulation.dairy.design import FOUNDING_YEAR, GENETIC, GROUP_YEARS, OLDEST_PARENT, POLYGENIC
from rrtdm_cli.simulation.genome.breed_history import STOCK, founding_stock
from rrtdm_cli.simulation.genome.gametes import Births, drop, pack_sites, sites_in, unpack_sites
from rrtdm_cli.simulation.genome.marker_map import MarkerMap, draw_marker_map

_LOCI = 2048
_COEFFICIENTS = len(GENETIC)  # a constant, so that the kernel's loop unrolls
_UNKNOWN_AGES = (2, 4)
_ANIMALS_A_PIECE = 1 << 12
_ANIMALS_A_TILE = 256


@dataclass(frozen=True)
class Genome:
    """The loci are among the markers, so the single-step model holds at any density."""

    seed: int
    markers: MarkerMap
    stock: np.ndarray  # haplotypes at all markers
    loci: np.ndarray  # their numbers as markers
    effects: np.ndarray  # loci × coefficients, of one more copy


def draw_genome(markers: int, seed: int) -> Genome:
    random = np.random.default_rng([seed, 4])
    marker_map = draw_marker_map(markers, random)
    stock = founding_stock(marker_map, seed, random)
    loci = np.sort(random.choice(markers, min(markers, _LOCI), replace=False))
    frequency = unpack_sites(stock, markers)[..., loci].mean(axis=(0, 1))
    # Normal effects, turned so that Σ 2p(1 − p)aa′ is the loci's share exactly.
    draws = random.standard_normal((len(loci), len(GENETIC)))
    drawn = np.linalg.cholesky(draws.T * (2 * frequency * (1 - frequency)) @ draws)
    effects = np.linalg.cholesky((1 - POLYGENIC) * GENETIC) @ np.linalg.solve(drawn, draws.T)
    return Genome(seed, marker_map, stock, loci, effects.T)


class Descent:
    """Takes the cohorts in order. Keeps haplotypes only while an animal can become a parent."""

    def __init__(self, genome: Genome, cohorts: dict[int, slice]) -> None:
        animals = cohorts[max(cohorts)].stop
        # Whose gametes an animal has, known or not. The stock's members count back from −1.
        self.donors = np.empty((animals, 2), np.int32)
        self.values = np.empty((animals, len(GENETIC)), np.float32)  # from the stock's mean
        self._cohorts, self._random = cohorts, np.random.default_rng([genome.seed, 5])
        self._sites = sites_in(genome.markers.cells()[genome.loci], genome.seed)
        alleles = unpack_sites(genome.stock, len(genome.markers))[..., genome.loci]
        self._byte_effects = byte_effects(genome.effects, alleles.mean(axis=(0, 1)))
        self._rows = max(
            cohort.stop - cohorts[max(year - OLDEST_PARENT, FOUNDING_YEAR)].start for year, cohort in cohorts.items()
        )
        stock = pack_sites(alleles)
        self._haplotypes = np.empty((self._rows + STOCK, *stock.shape[1:]), np.uint64)
        self._haplotypes[-STOCK:] = stock

    def beget(self, year: int, parents: np.ndarray) -> np.ndarray:
        """The cohort's values, from its (animals, 2) parents."""
        cohort = self._cohorts[year]
        self.donors[cohort] = np.where(parents == UNKNOWN, self._strangers(year, parents.shape), parents)
        each(partial(self._beget_piece, cohort.start), spans(len(parents), _ANIMALS_A_PIECE))
        return self.values[cohort]

    def _strangers(self, year: int, shape: tuple[int, ...]) -> np.ndarray:
        """Anyone of the time stands in for an unknown parent, which keeps the groups on the trend."""
        youngest, oldest = _UNKNOWN_AGES
        if year < GROUP_YEARS[1]:
            return self._random.integers(-STOCK, 0, shape)
        start, stop = self._cohorts[year - oldest].start, self._cohorts[year - youngest].stop
        return self._random.integers(min(start, stop - 1), stop, shape)  # a tiny population has empty years

    def _beget_piece(self, first: int, span: tuple[int, int]) -> None:
        piece = slice(first + span[0], first + span[1])
        animal, donors = np.arange(piece.start, piece.stop), self.donors[piece].astype(np.int64)
        births = Births(animal, animal % self._rows, np.where(donors < 0, donors, donors % self._rows))
        drop(self._haplotypes, self._sites, births)
        sum_effects(self._haplotypes.view(np.uint8), births.row, self._byte_effects, self.values[piece])


def byte_effects(effects: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """(bytes, 256, coefficients): what each byte of a gamete is worth, over the mean at these frequencies."""
    filling = -len(effects) % 8
    effects = np.pad(effects, ((0, filling), (0, 0))).reshape(-1, 8, effects.shape[1])
    alleles = np.arange(256)[:, None] >> np.arange(8) & 1
    return ((alleles - np.pad(frequency, (0, filling)).reshape(-1, 1, 8)) @ effects).astype(np.float32)


@kernel
def sum_effects(haplotypes: np.ndarray, rows: np.ndarray, table: np.ndarray, values: np.ndarray) -> None:
    """`haplotypes` are seen as bytes. A tile of animals shares each byte's table while it is in the cache."""
    values[:] = 0
    for start in range(0, len(rows), _ANIMALS_A_TILE):
        for byte in range(len(table)):
            for animal in range(start, min(start + _ANIMALS_A_TILE, len(rows))):
                paternal, maternal = haplotypes[rows[animal], 0, byte], haplotypes[rows[animal], 1, byte]
                for k in range(_COEFFICIENTS):
                    values[np.uint64(animal), k] += table[byte, paternal, k] + table[byte, maternal, k]
