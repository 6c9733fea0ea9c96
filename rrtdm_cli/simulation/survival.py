"""Cows' herd lives. Genes, herd-year and yield act on the logarithm of a Weibull lifetime, not on the 0/1 records."""

import numpy as np
import pyarrow as pa

from rrtdm_cli.simulation.dairy import design
from rrtdm_cli.simulation.dairy.identities import animal_ids
from rrtdm_cli.simulation.dairy.population import breed
from rrtdm_cli.simulation.draws import Draws
from rrtdm_cli.simulation.tables import Tables

_SCALE, _SHAPE = 38.0, 1.6  # months
_GENETIC_SD, _HERD_SD = 0.2, 0.2
_MONTH = 30.4375


def survival(draws: Draws, count: int, seed: int) -> Tables:
    random = draws.random
    # The second coefficient is longevity: the first is what the population is selected on.
    population = breed(count, seed, np.diag([1, _GENETIC_SD**2]))
    cows, animal, longevity = population.cows, population.animals.of_cow, population.breeding_values[:, 1]
    year, old = design.year_of(cows.first_calving), cows.first_calving - cows.birth > 800
    production = np.digitize(population.matings.superiority[animal], [-0.5, 0.5])
    herd_year = random.normal(0, _HERD_SD, (len(population.herds), design.YEARS))[cows.herd, year - design.FIRST_YEAR]
    life = _SCALE * np.exp(longevity[animal] + herd_year + 0.15 * (production - 1) - 0.05 * old)
    life *= random.weibull(_SHAPE, count)
    watched = (design.LAST_DAY - cows.first_calving) / _MONTH

    ids = animal_ids(np.arange(len(longevity)), population.animals.male)
    records = {
        "animal": ids.take(animal),
        "herd": cows.herd + 1,
        "first_year": year,
        "age_class": old + 1,
        "production": production + 1,
        "months": np.minimum(life, watched).astype(np.int32),
        "censored": (life > watched).astype(np.int8),
    }
    truth = pa.table({"animal": ids, "log_lifetime": longevity})
    return Tables(pa.table(records), population.pedigree(slice(0, len(ids))), truth)
