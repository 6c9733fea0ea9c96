"""When cows calve, where they are milked, and when they leave."""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.simulation.dairy.design import FIRST_DIM, LAST_DAY, LAST_DIM, PARITIES
from rrtdm_cli.simulation.dairy.herds import Herds
from rrtdm_cli.simulation.dairy.population import Population

_KEPT = np.array([0.705, 0.645, 0.60])  # the chance of calving again, by parity
_KEPT_FOR_YIELD = 0.08  # more for each standard deviation
_CULLED_EARLY = 0.48  # of the cows that do not calve again, those that leave before the lactation's end
_SOLD = 0.02  # to another herd, at each later calving
_DRY_DAYS = 45
_MISSED = 0.02  # of tests
_MEDIAN_AGE = np.array([804, 1205, 1605])  # days, by parity


@dataclass(frozen=True)
class Lactations:
    """Cow by cow."""

    cow: np.ndarray  # counted from the first of the block
    parity: np.ndarray  # from 0
    herd: np.ndarray
    calving: np.ndarray
    last_day: np.ndarray
    old: np.ndarray  # for her parity
    interval: np.ndarray  # days until she is due again, whether or not she stays


def draw_lactations(
    population: Population, block: slice, random: np.random.Generator, last_dim: int = LAST_DIM
) -> Lactations:
    cows = population.cows
    shape = (block.stop - block.start, PARITIES)
    interval = 325 + np.minimum(random.gamma(2.5, 32.0, shape), 300).astype(np.int32)
    calving = cows.first_calving[block, None] + np.cumsum(interval, axis=1) - interval

    superiority = population.matings.superiority[population.animals.of_cow[block], None]
    kept = random.random(shape) < _KEPT + _KEPT_FOR_YIELD * superiority
    happens = calving <= LAST_DAY
    happens[:, 1:] &= np.logical_and.accumulate(kept[:, :-1], axis=1)
    leaves_early = ~kept & (random.random(shape) < _CULLED_EARLY)
    length = np.where(leaves_early, random.integers(45, last_dim, shape), np.minimum(interval - _DRY_DAYS, last_dim))

    herd = np.repeat(cows.herd[block, None], PARITIES, axis=1)
    for parity in range(1, PARITIES):
        buyer = random.choice(cows.herd, shape[0])
        herd[:, parity] = np.where(random.random(shape[0]) < _SOLD, buyer, herd[:, parity - 1])

    old = calving - cows.birth[block, None] > _MEDIAN_AGE
    last_day = np.minimum(calving + length, LAST_DAY)
    cow, parities = np.nonzero(happens)
    return Lactations(cow, parities, *(table[happens] for table in (herd, calving, last_day, old, interval)))


def draw_tests(herds: Herds, lactations: Lactations, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each record's lactation, and its index among all herds' test days."""
    first = herds.next_test(lactations.herd, lactations.calving + FIRST_DIM)
    counts = np.maximum(herds.next_test(lactations.herd, lactations.last_day + 1) - first, 0)
    lactation = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(lactation)) - (np.cumsum(counts) - counts)[lactation]
    present = (place == 0) | (random.random(len(place)) > _MISSED)
    return lactation[present], (first[lactation] + place)[present]
