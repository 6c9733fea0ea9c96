"""Breed fractions through the pedigree, and the heterosis and recombination that they imply.

With s and d the sire's and the dam's fractions, an animal has the fractions (s + d)/2, the heterosis 1 − Σ sₖdₖ and
the recombination 1 − Σ(sₖ² + dₖ²)/2. An unknown parent is purebred, of the breed that is given for its progeny.
"""

from typing import NamedTuple

import numpy as np

from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.pedigree.order import DAM, SIRE, progeny_first


class Crossing(NamedTuple):
    """NaN for an animal with an unknown parent and no breed, and for its descendants."""

    fractions: np.ndarray  # (breeds, animals)
    heterosis: np.ndarray
    recombination: np.ndarray


def filled_from_progeny(parents: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Classes from 0, where an animal without one takes that of most of its progeny, or of its nearest descendants.

    A tie goes to the lowest number. Also returns whose progeny differed.
    """
    classes, differed, count = given.copy(), np.zeros(len(given), bool), int(given.max()) + 1
    voters = np.flatnonzero(given >= 0)
    while len(voters):
        parent = parents.take(voters, axis=0)
        voter, role = np.nonzero((parent >= 0) & (classes.take(parent, mode="clip") < 0))
        pairs, votes = np.unique(parent[voter, role] * np.int64(count) + classes[voters[voter]], return_counts=True)
        animal, chosen = np.divmod(pairs[np.lexsort((-votes, pairs // count))], count)
        voters, first, candidates = np.unique(animal, return_index=True, return_counts=True)
        classes[voters], differed[voters] = chosen[first], candidates > 1
    return classes, differed


def crossing(parents: np.ndarray, breed: np.ndarray, breeds: int) -> Crossing:
    """`breed` is that of each animal's unknown parents, or negative. The animals may be in any order."""
    found = Crossing(np.empty((breeds, len(parents))), np.ones(len(parents)), np.ones(len(parents)))
    order = progeny_first(parents)
    for number, fraction in enumerate(found.fractions):
        _add_breed(parents, order, breed, number, fraction, found.heterosis, found.recombination)
    return found


def crossing_of_matings(sire: np.ndarray, dam: np.ndarray) -> Crossing:
    """From the parents' fractions, (breeds, animals) each."""
    return Crossing((sire + dam) / 2, 1 - np.sum(sire * dam, axis=0), 1 - np.sum(sire**2 + dam**2, axis=0) / 2)


@hot_kernel
def _add_breed(
    parents: np.ndarray,
    order: np.ndarray,
    breed: np.ndarray,
    number: int,
    fraction: np.ndarray,
    heterosis: np.ndarray,
    recombination: np.ndarray,
) -> None:
    for place in range(len(order) - 1, -1, -1):
        animal = order[place]
        unknown = np.nan if breed[animal] < 0 else 1.0 if breed[animal] == number else 0.0
        s = fraction[parents[animal, SIRE]] if parents[animal, SIRE] >= 0 else unknown
        d = fraction[parents[animal, DAM]] if parents[animal, DAM] >= 0 else unknown
        fraction[animal] = (s + d) / 2
        heterosis[animal] -= s * d
        recombination[animal] -= (s * s + d * d) / 2
