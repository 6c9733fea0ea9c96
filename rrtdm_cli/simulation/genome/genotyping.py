"""Who is genotyped: bulls, the youngest cows, and calves that are bred for it."""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.simulation.dairy.dams import Animals
from rrtdm_cli.simulation.dairy.design import FIRST_YEAR, YEARS, days_in, year_of

_CALF_SHARE = 0.1
_CALF_YEAR = FIRST_YEAR + YEARS - 1
_CALF_DAM_AGES = (3, 5)
_FIRST_BULL_YEAR = 2006


@dataclass(frozen=True)
class Genotyping:
    animals: int
    markers: int

    @property
    def calves(self) -> int:
        return round(_CALF_SHARE * self.animals)


def with_calves(animals: Animals, calves: int, random: np.random.Generator) -> Animals:
    """They are born in the last year, after everyone else."""
    cows = np.sort(animals.of_cow)
    age, (youngest, oldest) = _CALF_YEAR - year_of(animals.birth[cows]), _CALF_DAM_AGES
    cows, age = cows[age >= youngest], age[age >= youngest]
    dams = cows[age <= max(oldest, age.min())]
    return Animals(
        np.append(animals.birth, np.sort(days_in(_CALF_YEAR, calves, random))),
        np.append(animals.male, random.random(calves) < 0.5),
        np.append(animals.dam, random.choice(dams, calves)),
        animals.of_cow,
    )


def choose_genotyped(animals: Animals, genotyping: Genotyping) -> np.ndarray:
    """Ascending. The bulls take at most half of the places, the youngest first."""
    adults = len(animals.birth) - genotyping.calves
    bulls = np.flatnonzero(animals.male[:adults])
    bulls = bulls[year_of(animals.birth[bulls]) >= _FIRST_BULL_YEAR][-(genotyping.animals // 2) :]
    cows = np.sort(animals.of_cow)[-(genotyping.animals - genotyping.calves - len(bulls)) :]
    return np.sort(np.concatenate([bulls, cows, np.arange(adults, len(animals.birth))]))
