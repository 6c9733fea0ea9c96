"""Each herd as a population of its own, so that one solve gives the errors of all herds' levels.

A herd that keeps its own bulls is a cohort too, but there are far too many to solve for one by one. So an ancestor is
given to the herd that knows most about it, and counts as known in the others.
"""

from dataclasses import dataclass, replace

import numpy as np

from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.pedigree.families import Families
from rrtdm_cli.proofs.reliability.cohorts import Cohorts, Recorded


@dataclass(frozen=True)
class Herds:
    """Herd 0 has the animals of no herd."""

    of_cow: np.ndarray  # int32
    home: np.ndarray  # int32, by node
    families: Families  # without the links between herds
    elsewhere: np.ndarray  # by node: the information from progeny in other herds
    weight: np.ndarray  # by herd: that of its cows
    unexplained: np.ndarray  # by herd: the share of its level that is not already one of the cohorts


def herds_apart(datum: Datum, cows: Recorded, cohorts: Cohorts) -> Herds:
    families, of_cow = datum.families.without_groups(), np.maximum(datum.records.cow_herd, 0)
    weight = np.maximum(np.bincount(of_cow, cows.weight), 1e-30)
    explained = sum(np.square(np.bincount(of_cow, cows.weight * column)) for column in cohorts.of_cow.T) / weight

    home, information = np.full(len(families), -1, np.int32), np.bincount(cows.node, cows.weight, len(families))
    home[cows.node] = of_cow
    parents, lead, elsewhere = families.parents.copy(), np.where(home >= 0, np.inf, 0), np.zeros(len(families))
    _elect_homes(parents, families.mendelian_variance, information, home, lead)
    _cut_links(parents, information, home, elsewhere)
    apart = replace(families, parents=parents, outlets=np.where(parents < 0, parents, families.outlets))
    return Herds(of_cow, np.maximum(home, 0), apart, elsewhere, weight, np.clip(1 - explained, 0, 1))


@hot_kernel
def _elect_homes(
    parents: np.ndarray, mendelian: np.ndarray, information: np.ndarray, home: np.ndarray, lead: np.ndarray
) -> None:
    """Boyer and Moore's majority vote. Each node's `information` becomes its message, which is its vote's weight."""
    for node in range(len(parents) - 1, -1, -1):
        vote = information[node] = 0.25 * information[node] / (1 + mendelian[node] * information[node])
        for side in range(2):
            parent = parents[node, side]
            if parent >= 0 and vote > 0:
                information[parent] += vote
                lead[parent] += vote if home[parent] == home[node] else -vote
                if lead[parent] < 0:
                    home[parent], lead[parent] = home[node], -lead[parent]


@hot_kernel
def _cut_links(parents: np.ndarray, messages: np.ndarray, home: np.ndarray, elsewhere: np.ndarray) -> None:
    """An animal of which nothing is known stays with its dam, or else with its sire."""
    for node in range(len(parents)):
        for side in range(1, -1, -1):
            parent = parents[node, side]
            if parent >= 0 and home[node] < 0:
                home[node] = home[parent]
            if parent >= 0 and home[parent] != home[node]:
                elsewhere[parent] += messages[node]
                parents[node, side] = -1
