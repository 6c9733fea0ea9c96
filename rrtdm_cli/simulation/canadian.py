"""Milk, fat, protein and cell score to day 365, with herd-year-season curves, pregnancy and twins."""

import numpy as np
import pyarrow as pa

from rrtdm_cli.simulation.dairy import design
from rrtdm_cli.simulation.dairy.identities import animal_ids
from rrtdm_cli.simulation.dairy.lactations import draw_lactations, draw_tests
from rrtdm_cli.simulation.dairy.population import breed
from rrtdm_cli.simulation.draws import Draws
from rrtdm_cli.simulation.tables import Tables

_LAST_DIM = 365
_GESTATION = 280
_TWINS = 0.04
_WILMINK = np.array([[33.5, -0.033, -11.0], [42.5, -0.063, -13.0], [46.0, -0.073, -15.0]])  # milk, by parity


def canadian(draws: Draws, cows: int, seed: int) -> Tables:
    random = draws.random
    population = breed(cows, seed, draws.covariances.matrix("genetic"))
    lactations = draw_lactations(population, slice(0, cows), random, _LAST_DIM)
    lactation, test = draw_tests(population.herds, lactations, random)
    herd, parity, calving = lactations.herd[lactation], lactations.parity[lactation], lactations.calving[lactation]
    animal, day = population.animals.of_cow[lactations.cow[lactation]], population.herds.test_day.ravel()[test]
    dim, year, month = day - calving, design.year_of(calving), design.month_of(calving)
    pregnant = np.maximum(dim - (lactations.interval[lactation] - _GESTATION), 0)
    twins = (random.random(len(lactations.cow)) < _TWINS)[lactation]

    level, slope, rise = _WILMINK[parity].T
    milk = level + slope * dim + rise * np.exp(-0.05 * dim)
    milk += 0.1 * (year - design.FIRST_YEAR) + np.cos(month * np.pi / 6) + lactations.old[lactation] - 0.8 * twins
    milk *= 1 - 0.1 * (pregnant / 225) ** 3.3
    values = np.column_stack([milk, 0.04 * milk, 0.033 * milk, 2 + 0.4 * parity + dim / 365])
    values += draws.random_effect("herd_year_season", [parity, herd, year, (month - 1) // 3], parity, dim)
    values += draws.random_effect("permanent", [animal], parity, dim)
    values += draws.on_records("genetic", population.breeding_values, animal, parity, dim)
    values += draws.residuals(parity, dim)

    ids = animal_ids(np.arange(len(population.animals.male)), population.animals.male)
    records = {
        "animal": ids.take(animal),
        "herd": herd + 1,
        "parity": parity + 1,
        "calving_date": pa.array(calving.astype(np.int32), pa.date32()),
        "test_date": pa.array(day, pa.date32()),
        "days_pregnant": pregnant,
        "number_born": twins + 1,
        **dict(zip(draws.structure.model.traits, np.round(values.T, 3), strict=True)),
    }
    return Tables(
        pa.table(records), population.pedigree(slice(0, len(ids))), draws.truth(ids, population.breeding_values)
    )
