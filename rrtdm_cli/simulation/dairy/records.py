"""Test-day yields: herd test day + fixed curve + permanent curve + genetic curve + residual."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rrtdm_cli.simulation.dairy import design
from rrtdm_cli.simulation.dairy.genetics import correlated
from rrtdm_cli.simulation.dairy.identities import animal_ids
from rrtdm_cli.simulation.dairy.lactations import Lactations, draw_lactations, draw_tests
from rrtdm_cli.simulation.dairy.population import Population

_COWS_A_BLOCK = 1 << 15


@dataclass(frozen=True)
class Recording:
    """Makes the records block by block. Each block has its own random stream, so threads do not change them."""

    population: Population
    herd_test_day: np.ndarray  # (herds × tests) × parities
    until: int
    herd_sd: np.ndarray  # what multiplies each herd's genetic, permanent and residual parts

    @classmethod
    def of(cls, population: Population, until: int, herd_sd: tuple[float, float]) -> "Recording":
        random, herds = np.random.default_rng([population.seed, 1]), population.herds
        years = (herds.test_day - design.FIRST_DAY) / 365.25
        day = herds.level[:, None] + herds.trend[:, None] * years + 0.8 * np.sin(2 * np.pi * years)
        day += random.normal(0, 1.2, day.shape)
        effects = day.reshape(-1, 1) + random.normal(0, 0.5, (day.size, design.PARITIES))
        return cls(population, effects.astype(np.float32), until, random.permutation(np.linspace(*herd_sd, len(herds))))

    def blocks(self) -> list[slice]:
        cows = len(self.population.cows.herd)
        return [slice(start, min(start + _COWS_A_BLOCK, cows)) for start in range(0, cows, _COWS_A_BLOCK)]

    def records(self, block: slice) -> pa.Table:
        population, herds = self.population, self.population.herds
        random = np.random.default_rng([population.seed, 2, block.start])
        lactations = draw_lactations(population, block, random)
        curves = self._curves(lactations, block, random)
        lactation, test = draw_tests(herds, lactations, random)

        herd, parity, calving = lactations.herd[lactation], lactations.parity[lactation], lactations.calving[lactation]
        day = herds.test_day.ravel()[test]
        dim = day - calving
        scheme = np.where(herds.alternating[herd], 1 + test % 2, 0)
        days = np.arange(design.LAST_DIM + 1)
        stage = np.searchsorted(design.RESIDUAL_BREAKS, days, side="right") - 1
        variance = design.RESIDUAL_VARIANCES[parity, stage[dim]] / np.array([*design.SCHEME_WEIGHTS.values()])[scheme]
        milk = self.herd_test_day[test, parity] + np.einsum("rt,rt->r", curves[lactation], design.basis(days)[dim])
        milk += self.herd_sd[herd] * np.sqrt(variance) * random.standard_normal(len(milk))

        ids = animal_ids(population.animals.of_cow[block], population.animals.male)
        table = pa.table(
            {
                "animal": pa.DictionaryArray.from_arrays(lactations.cow[lactation].astype(np.int32), ids),
                "herd": herd + 1,
                "region": herds.region[herd] + 1,
                "parity": (parity + 1).astype(np.int8),
                "calving_date": pa.array(calving.astype(np.int32), pa.date32()),
                "age_class": lactations.old[lactation].astype(np.int8) + 1,
                "calving_interval": lactations.interval[lactation].astype(np.int16),
                "test_date": pa.array(day, pa.date32()),
                "scheme": pa.DictionaryArray.from_arrays(scheme.astype(np.int32), list(design.SCHEME_WEIGHTS)),
                "milk": np.round(milk, 1),
            }
        )
        return table.filter(day <= self.until) if self.until < design.LAST_DAY else table

    def _curves(self, lactations: Lactations, block: slice, random: np.random.Generator) -> np.ndarray:
        """Lactations × terms: the sum of the three curves."""
        population = self.population
        animal = population.animals.of_cow[block]
        own = correlated(population.matings.permanent_draw[animal], design.PERMANENT, random)
        own += population.breeding_values[animal]
        classes = {
            "parity": lactations.parity,
            "age_class": lactations.old.astype(int),
            "season": np.searchsorted(design.SEASON_MONTHS, design.month_of(lactations.calving), side="right") - 1,
            "period": np.searchsorted(design.PERIOD_YEARS, design.year_of(lactations.calving), side="right") - 1,
            "interval_class": (lactations.interval >= design.LONG_INTERVAL).astype(int),
            "region": population.herds.region[lactations.herd],
        }
        fixed = population.fixed_curves[tuple(classes[by] for by in design.curve_columns(len(population.cows.herd)))]
        own = own.reshape(-1, design.PARITIES, design.TERMS)[lactations.cow, lactations.parity]
        return fixed + self.herd_sd[lactations.herd, None] * own
