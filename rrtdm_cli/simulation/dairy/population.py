"""A whole simulated population, short of its records."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rrtdm_cli.simulation.dairy.dams import Animals, trace_dams
from rrtdm_cli.simulation.dairy.design import (
    GENETIC,
    MEAN_CURVES,
    PARITIES,
    PERIOD_YEARS,
    POLYGENIC,
    REGIONS,
    SEASON_MONTHS,
    curve_columns,
)
from rrtdm_cli.simulation.dairy.genetics import breeding_values
from rrtdm_cli.simulation.dairy.herds import Cows, Herds, draw_cows, draw_herds
from rrtdm_cli.simulation.dairy.identities import animal_ids
from rrtdm_cli.simulation.dairy.selection import Matings, mate
from rrtdm_cli.simulation.genome.chips import Chips
from rrtdm_cli.simulation.genome.genotyping import Genotyping, choose_genotyped, with_calves
from rrtdm_cli.simulation.genome.loci import Descent, draw_genome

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
    chips: Chips | None = None

    def pedigree(self, block: slice) -> pa.Table:
        male = self.animals.male
        return pa.table(
            {
                "animal": animal_ids(np.arange(block.start, block.stop), male),
                "sire": animal_ids(self.matings.sire[block], male),
                "dam": animal_ids(self.matings.dam[block], male),
                "birth_date": pa.array(self.animals.birth[block], pa.date32()),
                "sex": pa.array(["F", "M"]).take(male[block].astype(np.int8)),
            }
        )


def breed(cows: int, seed: int, genetic: np.ndarray = GENETIC) -> Population:
    random = np.random.default_rng(seed)
    herds = draw_herds(cows, random)
    recorded = draw_cows(herds, random)
    animals = trace_dams(recorded, random)
    matings = mate(animals, random)
    parents = np.column_stack([matings.sire, matings.dam])
    values = breeding_values(parents, matings.mendelian_draw, genetic, animals.cohorts(), random)
    return Population(seed, herds, recorded, animals, matings, values, _fixed_curves(cows, random))


def breed_with_loci(cows: int, seed: int, genotyping: Genotyping) -> Population:
    random = np.random.default_rng(seed)
    herds = draw_herds(cows, random)
    recorded = draw_cows(herds, random)
    animals = with_calves(trace_dams(recorded, random), genotyping.calves, random)
    genome, cohorts = draw_genome(genotyping.markers, seed), animals.cohorts()
    descent = Descent(genome, cohorts)
    matings = mate(animals, random, descent)
    values, donors = descent.values, descent.donors
    del descent  # its haplotypes are the largest array of all
    parents = np.column_stack([matings.sire, matings.dam])
    values += breeding_values(parents, matings.mendelian_draw, POLYGENIC * GENETIC, cohorts, random)
    chips = Chips.of(genome, choose_genotyped(animals, genotyping), donors, cohorts)
    return Population(seed, herds, recorded, animals, matings, values, _fixed_curves(cows, random), chips)


def _fixed_curves(cows: int, random: np.random.Generator) -> np.ndarray:
    shape = [_CURVE_CLASSES[column] for column in curve_columns(cows)]
    curves = random.normal(0, [0.5, 0.3, 0.15], (*shape, 3))
    curves[:, 1, ..., 0] += 1.0  # older cows give more
    return curves + MEAN_CURVES.reshape(PARITIES, *[1] * (len(shape) - 1), -1)
