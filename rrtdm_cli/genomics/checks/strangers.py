"""Find animals that are unlike the reference population, by their excess of the alleles that are rare in it.

The score is Σ (copies − 2p)·log((1 − p)/p). It is linear in the calls, so inbreeding does not raise it, as it does an
animal's genomic relationship with itself.
"""

import numpy as np

from rrtdm_cli.genomics.checks.markers import observed_frequencies
from rrtdm_cli.genomics.checks.stored_calls import call_matrix, stored_columns
from rrtdm_cli.genomics.packed_calls import Genotypes

_DEVIATIONS = 5.0
_LEAST_EXCESS = 0.02  # a marker; dense chips would otherwise show mere drift between families
_RUNS, _RUN = 16, 256  # the reference is sampled in runs of neighbours, which share their pages
_RAREST = 0.01


def unlike_reference(words: np.ndarray, stored: Genotypes) -> np.ndarray:
    """A mask of the samples of a slab of all the stored markers."""
    p, animals = observed_frequencies(stored.counts), len(stored.animal)
    bounded = np.clip(p, _RAREST, 1 - _RAREST)
    weight = np.log((1 - bounded) / bounded)
    starts = np.linspace(0, max(animals - _RUN, 0), _RUNS).astype(int)
    sample = np.unique(np.minimum(starts[:, None] + np.arange(_RUN), animals - 1))
    own, theirs = (call_matrix(one, p).times(weight[:, None])[:, 0] for one in (words, stored_columns(stored, sample)))

    low, middle, high, top = np.quantile(theirs, [0.16, 0.5, 0.84, 0.99])
    deviation = max((high - low) / 2, np.sqrt(np.sum(weight**2 * 2 * bounded * (1 - bounded))))
    # The reference may hold a second breed. And its own animals score lower, for having set the frequencies.
    limit = max(middle + max(_DEVIATIONS * deviation, _LEAST_EXCESS * len(p)), top + deviation) + len(p) / animals
    return np.asarray(own > limit)
