"""The kernels on packed haplotypes, against plain twins with one number an allele."""

import numpy as np
import pytest
from scipy.stats import poisson

from rrtdm_cli.simulation.genome.chips import plink_codes
from rrtdm_cli.simulation.genome.gametes import Births, drop, pack_sites, sites_in, unpack_sites
from rrtdm_cli.simulation.genome.loci import byte_effects, sum_effects
from rrtdm_cli.simulation.genome.marker_map import CELLS, MORGANS, draw_marker_map


def split_mix(state):
    state = (state + 0x9E3779B97F4A7C15) % 2**64
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
    return state ^ state >> 31


def strands(cells, key, animal, side):
    """Which of the parent's two haplotypes each site comes from."""
    strand = np.zeros(len(cells), int)
    for chromosome in np.unique(cells // CELLS).tolist():
        here = cells // CELLS == chromosome
        state = split_mix(split_mix(key + 2 * animal + side) + chromosome)
        strand[here] = state % 2
        for _ in range(int(poisson.ppf((state >> 32) / 2**32, MORGANS[chromosome]))):
            state = split_mix(state)
            strand[here & (cells % CELLS >= state % CELLS)] ^= 1
    return strand


@pytest.mark.parametrize("sites", [1, 63, 64, 65, 700])
def test_gametes_follow_the_crossovers_whichever_sites_are_dropped(sites):
    random = np.random.default_rng(sites)
    cells = np.sort(random.choice(draw_marker_map(900, random).cells(), sites, replace=False))
    alleles = random.integers(2, size=(6, 2, sites))
    births = Births(np.array([-7, 0, 10**7]), np.array([0, 1, 2]), np.array([[-1, -2], [0, -3], [1, 0]]))
    haplotypes, some = pack_sites(alleles), sites_in(cells, 5)
    drop(haplotypes, some, births)
    for animal, row, parents in zip(*births, strict=True):
        for side, parent in enumerate(parents):
            alleles[row, side] = alleles[parent, strands(cells, int(some.key), int(animal), side), np.arange(sites)]
    np.testing.assert_array_equal(unpack_sites(haplotypes, sites), alleles)


def test_recombination_is_haldanes():
    markers, count = draw_marker_map(150, np.random.default_rng(1)), 10_000
    haplotypes = pack_sites(np.broadcast_to([[0], [1]], (count + 1, 2, 150)))
    drop(haplotypes, sites_in(markers.cells(), 1), Births(*[np.arange(count)] * 2, np.full((count, 2), -1)))
    strand = unpack_sites(haplotypes[:-1], 150).reshape(-1, 150)
    assert strand.mean(axis=0) == pytest.approx(0.5, abs=0.015)
    recombined = (strand[:, 1:] != strand[:, :-1]).mean(axis=0)
    assert recombined == pytest.approx((1 - np.exp(-2 * markers.gaps()[1:])) / 2, abs=0.015)


@pytest.mark.parametrize(("animals", "sites"), [(1, 1), (32, 64), (33, 65), (301, 203)])
def test_sums_and_codes_come_from_the_allele_counts(animals, sites):
    random = np.random.default_rng(animals)
    alleles, rows = random.integers(2, size=(400, 2, sites)), random.integers(400, size=animals)
    haplotypes, counts = pack_sites(alleles), alleles[rows].sum(axis=1)

    effects, frequency, values = random.normal(size=(sites, 9)), random.random(sites), np.empty((animals, 9), "f4")
    sum_effects(haplotypes.view(np.uint8), rows, byte_effects(effects, frequency), values)
    assert values == pytest.approx((counts - 2 * frequency) @ effects, abs=1e-4)

    codes = plink_codes(haplotypes, rows).view(np.uint8)[:sites, :, None] >> np.arange(0, 8, 2) & 3
    wanted = np.pad(np.array([3, 2, 0])[counts.T], ((0, 0), (0, -animals % 32)))
    np.testing.assert_array_equal(codes.reshape(sites, -1), wanted)
