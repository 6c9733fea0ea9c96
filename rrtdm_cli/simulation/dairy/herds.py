"""Herds, their test days, and the cows that start milking in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rrtdm_cli.simulation.dairy.design import FIRST_DAY, LAST_DAY, REGIONS, YOUNGEST_CALVING

# Recorded cows of a herd over all the years. This sets the herd test days a cow.
COWS_A_HERD = 232
_FEWEST_HERDS = 3
_LONGEST_INTERVAL = 38  # days between tests
_TESTS = (LAST_DAY - FIRST_DAY) // 30 + 3
_DAYS = 1 << 16


@dataclass(frozen=True)
class Herds:
    first_cow: np.ndarray  # herds + 1; cows are numbered herd by herd
    region: np.ndarray
    alternating: np.ndarray  # whether it is tested in the morning and the evening by turns
    test_day: np.ndarray  # herds × tests, ascending, and running past LAST_DAY
    level: np.ndarray  # kg a day at the start
    trend: np.ndarray  # kg a day, each year

    def __len__(self) -> int:
        return len(self.region)

    def next_test(self, herd: np.ndarray, day: np.ndarray) -> np.ndarray:
        """The herd's first test on or after the day, as an index into the flattened `test_day`."""
        return np.searchsorted(self._keys, herd.astype(np.int64) * _DAYS + np.minimum(day, LAST_DAY + 1))

    @cached_property
    def _keys(self) -> np.ndarray:
        return (np.arange(len(self))[:, None] * _DAYS + self.test_day).ravel()


@dataclass(frozen=True)
class Cows:
    """The recorded ones."""

    herd: np.ndarray
    first_calving: np.ndarray
    birth: np.ndarray


def draw_herds(cows: int, random: np.random.Generator) -> Herds:
    count = max(_FEWEST_HERDS, -(-cows // COWS_A_HERD))
    share = np.cumsum(random.lognormal(0, 0.7 if count > 10 else 0.35, count))
    intervals = random.integers(31, _LONGEST_INTERVAL - 3, (count, 1)) + random.integers(-3, 4, (count, _TESTS))
    test_day = FIRST_DAY - random.integers(28, size=(count, 1)) + np.cumsum(intervals, axis=1)
    test_day[:, -1] = np.maximum(test_day[:, -1], LAST_DAY + 1)
    return Herds(
        first_cow=np.append(0, np.round(cows * share / share[-1])).astype(np.int64),
        region=(np.arange(count) * REGIONS // count).astype(np.int8),
        alternating=np.arange(count) % 4 == 1,
        test_day=test_day.astype(np.int32),
        level=random.normal(0, 2.5, count),
        trend=random.normal(0.12, 0.1, count),
    )


def draw_cows(herds: Herds, random: np.random.Generator) -> Cows:
    sizes = np.diff(herds.first_cow)
    herd = np.repeat(np.arange(len(herds), dtype=np.int32), sizes)
    # Where there are too few cows to fill the herds, each herd takes in heifers for only a spell of the years.
    filled = len(herd) / (COWS_A_HERD * len(herds))
    spell = max(0.1, 1.15 * filled - 0.2) if filled < 0.97 else 1.0
    middle = (herds.first_cow[:-1] + sizes / 2) / len(herd)
    when = (middle[herd] + (random.random(len(herd)) - 0.5) * spell) % 1
    # Every cow calves early enough to be tested once.
    first_calving = (FIRST_DAY + when * (LAST_DAY - FIRST_DAY - _LONGEST_INTERVAL - 5)).astype(np.int32)
    age = YOUNGEST_CALVING + np.minimum(random.gamma(3.0, 50.0, len(herd)), 480).astype(np.int32)
    return Cows(herd, first_calving, first_calving - age)
