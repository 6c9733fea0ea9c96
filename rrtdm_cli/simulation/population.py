"""A whole simulated population, short of its records."""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.pedigree.inbreeding import inbreeding_coefficients, mendelian_variances
from rrtdm_cli.simulation.dams import Animals, trace_dams
from rrtdm_cli.simulation.design import MEAN_CURVES, PARITIES, PERIOD_YEARS, REGIONS, SEASON_MONTHS, curve_columns
from rrtdm_cli.simulation.genetics import breeding_values
from rrtdm_cli.simulation.herds import Cows, Herds, draw_cows, draw_herds
from rrtdm_cli.simulation.selection import Matings, mate

_CURVE_CLASSES = {
    "parity": PARITIES,
    "age_class": 2,
    "season": len(SEASON_MONTHS),
    "period": len(PERIOD_YEARS),
    "interval_class": 2,
    "region": REGIONS,
}


@dataclass(frozen=True)
class Population:
    seed: int
    herds: Herds
    cows: Cows
    animals: Animals
    matings: Matings
    breeding_values: np.ndarray  # animals × coefficients
    fixed_curves: np.ndarray  # an axis for each of `curve_columns`, then the terms


def breed(cows: int, seed: int) -> Population:
    random = np.random.default_rng(seed)
    herds = draw_herds(cows, random)
    recorded = draw_cows(herds, random)
    animals = trace_dams(recorded, random)
    matings = mate(animals, random)
    values = breeding_values(matings, _mendelian_variance(matings), animals.cohorts(), random)
    return Population(seed, herds, recorded, animals, matings, values, _fixed_curves(cows, random))


def _mendelian_variance(matings: Matings) -> np.ndarray:
    parents = np.column_stack([matings.sire, matings.dam])
    return mendelian_variances(parents, inbreeding_coefficients(parents))


def _fixed_curves(cows: int, random: np.random.Generator) -> np.ndarray:
    shape = [_CURVE_CLASSES[column] for column in curve_columns(cows)]
    curves = random.normal(0, [0.5, 0.3, 0.15], (*shape, 3))
    curves[:, 1, ..., 0] += 1.0  # older cows give more
    return curves + MEAN_CURVES.reshape(PARITIES, *[1] * (len(shape) - 1), -1)
