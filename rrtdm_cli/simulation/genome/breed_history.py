"""The stock from which the pedigree's founders come, with a dairy breed's linkage disequilibrium.

An old, large population leaves disequilibrium between close markers only. Some generations as a small breed then add
the long haplotypes, which limit the number of independent segments.
"""

import numpy as np
from scipy.special import ndtri

from rrtdm_cli.simulation.genome.gametes import Births, drop, pack_sites, sites_in
from rrtdm_cli.simulation.genome.marker_map import MarkerMap

STOCK = 150
_GENERATIONS = 20
_OLD_REACH = 0.002  # Morgans, over which the correlation behind the old alleles falls to 1/e
_RAREST = 0.1  # before drift, since a chip's markers are chosen to be common


def founding_stock(markers: MarkerMap, seed: int, random: np.random.Generator) -> np.ndarray:
    """Haplotypes of STOCK animals at all markers."""
    old = pack_sites(_old_alleles(markers, random))
    haplotypes = np.concatenate([old, old])
    sites, member = sites_in(markers.cells(), seed), np.arange(STOCK)
    for generation in range(_GENERATIONS):
        parents = random.integers(STOCK // 2, size=(STOCK, 2)) * 2 + [0, 1]
        # Negative numbers leave the others to the pedigree's animals.
        drop(haplotypes, sites, Births(-1 - generation * STOCK - member, STOCK + member, parents))
        haplotypes[:STOCK] = haplotypes[STOCK:]
    return haplotypes[:STOCK]


def _old_alleles(markers: MarkerMap, random: np.random.Generator) -> np.ndarray:
    """(STOCK, 2, markers): whether an autoregression along the chromosome is below each marker's threshold."""
    kept = np.exp(-markers.gaps() / _OLD_REACH)
    threshold = ndtri(random.uniform(_RAREST, 1 - _RAREST, len(markers)))
    alleles, level = np.empty((len(markers), STOCK, 2), bool), np.zeros((STOCK, 2))
    for marker, fresh in enumerate(np.sqrt(1 - kept**2)):
        level = kept[marker] * level + fresh * random.standard_normal(level.shape)
        alleles[marker] = level < threshold[marker]
    # Which allele is counted is arbitrary, so neighbours correlate with either sign.
    return alleles.transpose(1, 2, 0) ^ (random.random(len(markers)) < 0.5)
