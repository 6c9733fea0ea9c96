"""Choose one sample for each animal."""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.genomics.checks.call_counts import Calls, pair_counts

# Two readings of one animal differ in about 0.1% of their calls, or a few percent if imputed; full sibs in a quarter.
_MOST_UNLIKE = 0.05


@dataclass(frozen=True)
class Repeats:
    best: np.ndarray  # by animal: its sample with the highest call rate, and the first of those
    spare: np.ndarray  # the other samples
    unlike: np.ndarray  # for each of those, the share of its calls that differ from the best's
    contradicts: np.ndarray  # and whether it is a sound sample of another animal


def choose_samples(
    calls: Calls, markers: np.ndarray, animal: np.ndarray, call_rate: np.ndarray, least_rate: float
) -> Repeats:
    """`animal` numbers the samples' animals from 0. A failed sample, the usual cause of a second, is ignored."""
    order = np.lexsort((-call_rate, animal))
    is_best = np.diff(animal[order], prepend=-1) > 0
    best, spare = order[is_best], order[~is_best]
    counts = pair_counts(calls, markers, spare, best[animal[spare]])
    unlike = counts.unlike / np.maximum(counts.called, 1)
    return Repeats(best, spare, unlike, (unlike > _MOST_UNLIKE) & (call_rate[spare] >= least_rate))
