"""Meiosis on packed haplotypes.

`haplotypes` is uint64 (rows, 2, words): the sire's and the dam's gamete, at one bit a site, the first site in the
lowest bit. Crossovers follow from the seed, the animal and the chromosome alone. So any sites can be dropped through
any part of the pedigree, at any time, and agree with all others.
"""

from typing import NamedTuple

import numpy as np

from rrtdm_cli.kernels.jit import inline, kernel
from rrtdm_cli.simulation.genome.marker_map import CELLS, MORGANS

WORD = 64
_MOST_CROSSOVERS = 12


class Sites(NamedTuple):
    """Some of the markers, with an entry for each chromosome that has any."""

    key: np.uint64  # from the seed
    chromosome: np.ndarray
    first_site: np.ndarray  # chromosomes × (CELLS + 1): the first in or after each cell
    at_most: np.ndarray  # chromosomes × counts: Poisson's distribution of crossovers, in units of 2⁻³²


class Births(NamedTuple):
    """One entry an animal, parents first."""

    animal: np.ndarray  # int64: the number that seeds its crossovers
    row: np.ndarray  # int64, in `haplotypes`
    parent_rows: np.ndarray  # int64 (animals, 2); negative ones count from the end


def sites_in(cells: np.ndarray, seed: int) -> Sites:
    chromosome = np.unique(cells // CELLS)
    first_site = np.searchsorted(cells, chromosome[:, None] * CELLS + np.arange(CELLS + 1)).astype(np.uint32)
    length = MORGANS[chromosome, None]
    chances = np.cumprod(np.hstack([np.exp(-length), length / np.arange(1, _MOST_CROSSOVERS)]), axis=1)
    key = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    return Sites(key, chromosome, first_site, (np.cumsum(chances, axis=1) * 2**32).astype(np.uint64))


def pack_sites(alleles: np.ndarray) -> np.ndarray:
    """Words from 0 and 1, along the last axis."""
    filled = np.zeros((*alleles.shape[:-1], -(-alleles.shape[-1] // WORD) * WORD), np.uint8)
    filled[..., : alleles.shape[-1]] = alleles
    return np.packbits(filled, axis=-1, bitorder="little").view(np.uint64)


def unpack_sites(words: np.ndarray, sites: int) -> np.ndarray:
    return np.unpackbits(words.view(np.uint8), axis=-1, count=sites, bitorder="little")


@inline
def _next(state: np.uint64) -> np.uint64:
    """SplitMix64."""
    state += np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)


@inline
def _switch(switches: np.ndarray, site: np.uint32, wanted: np.uint64) -> None:
    switches[np.uint64(site) >> np.uint64(6)] ^= wanted << (np.uint64(site) & np.uint64(63))


@kernel
def drop(haplotypes: np.ndarray, sites: Sites, births: Births) -> None:
    """Fill the animals' rows with a gamete of each parent. Crossovers do not interfere."""
    words, one = haplotypes.shape[2], np.uint64(1)
    key, chromosome, first_site, at_most = sites
    switches = np.empty(words + 1, np.uint64)  # a bit for each site at which the gamete changes strands
    for birth in range(len(births.animal)):
        for side in range(2):
            switches[:] = 0
            meiosis = _next(key + np.uint64(2 * births.animal[birth] + side))
            for c in range(len(chromosome)):
                state = _next(meiosis + np.uint64(chromosome[c]))
                strand, chance = state & one, state >> np.uint64(32)
                _switch(switches, first_site[c, 0], strand)
                for count in range(_MOST_CROSSOVERS):
                    if chance < at_most[c, count]:
                        break
                    state = _next(state)
                    _switch(switches, first_site[c, state % np.uint64(CELLS)], one)
                    strand ^= one
                _switch(switches, first_site[c, CELLS], strand)  # the next chromosome starts afresh
            row, parent, second = births.row[birth], births.parent_rows[birth, side], np.uint64(0)
            for word in range(words):
                # A running parity of the switches marks the sites that come from the second strand.
                second = switches[word] ^ second >> np.uint64(63)
                for step in range(6):
                    second ^= second << (one << np.uint64(step))
                first = haplotypes[parent, 0, word]
                haplotypes[row, side, word] = first ^ (first ^ haplotypes[parent, 1, word]) & second
