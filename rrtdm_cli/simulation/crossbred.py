"""Holsteins, Jerseys and their crosses, milked side by side. Nobody is selected."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from rrtdm_cli.pedigree.breeds import crossing
from rrtdm_cli.pedigree.inbreeding import inbreeding_coefficients, mendelian_variances
from rrtdm_cli.pedigree.inheritance import inherit
from rrtdm_cli.pedigree.pedigree import UNKNOWN
from rrtdm_cli.simulation.dairy import design
from rrtdm_cli.simulation.dairy.dams import Animals
from rrtdm_cli.simulation.dairy.identities import animal_ids
from rrtdm_cli.simulation.dairy.lactations import draw_lactations, draw_tests
from rrtdm_cli.simulation.dairy.population import breed
from rrtdm_cli.simulation.draws import Draws
from rrtdm_cli.simulation.tables import Tables

_BREEDS, _CROSS = ("HOL", "JER"), "XXX"
# In kg of milk a day, for a coefficient of 1. The head of models/crossbred.yaml tells them to the user.
_JERSEY, _HETEROSIS, _RECOMBINATION, _INBREEDING = -5.0, 1.5, -0.8, -8.0

_JERSEY_LINES = 0.35
_CROSSED = 0.35  # of the cows, those whose sire is not of their maternal line's breed
_SIRE_KNOWN = 0.95
_HERD_TEST_DAY_SD = 2.0


def crossbred(draws: Draws, cows: int, seed: int) -> Tables:
    random, population = draws.random, breed(cows, seed)
    animals = population.animals
    parents, line = _mate(animals, random)
    mix, inbreeding = crossing(parents, line, len(_BREEDS)), inbreeding_coefficients(parents)
    factor = draws.covariances.factors["genetic"]
    genetic = random.standard_normal((len(parents), factor.shape[1])) @ factor.T
    genetic *= np.sqrt(mendelian_variances(parents, inbreeding))[:, None]
    inherit(parents, genetic)
    genetic[:, :: design.TERMS] += _JERSEY * mix.fractions[1, :, None]

    lactations = draw_lactations(population, slice(0, cows), random)
    lactation, test = draw_tests(population.herds, lactations, random)
    herd, parity, calving = lactations.herd[lactation], lactations.parity[lactation], lactations.calving[lactation]
    animal, day = animals.of_cow[lactations.cow[lactation]], population.herds.test_day.ravel()[test]
    dim = day - calving
    milk = np.sum(design.MEAN_CURVES[parity] * design.basis(dim), axis=1)
    milk += random.normal(0, _HERD_TEST_DAY_SD, population.herds.test_day.size)[test]
    milk += (_HETEROSIS * mix.heterosis + _RECOMBINATION * mix.recombination + _INBREEDING * inbreeding)[animal]
    milk += draws.random_effect("permanent", [animal], parity, dim)[:, 0]
    milk += draws.on_records("genetic", genetic, animal, parity, dim)[:, 0] + draws.residuals(parity, dim)[:, 0]

    ids = animal_ids(np.arange(len(parents)), animals.male)
    records = {
        "animal": ids.take(animal),
        "herd": herd + 1,
        "parity": parity + 1,
        "calving_date": pa.array(calving.astype(np.int32), pa.date32()),
        "test_date": pa.array(day, pa.date32()),
        "milk": np.round(milk, 2),
    }
    matings = replace(population.matings, sire=parents[:, 0], dam=parents[:, 1])
    pedigree = replace(population, matings=matings).pedigree(slice(0, len(ids)))
    is_cross = (parents >= 0).all(axis=1) & (mix.fractions.max(axis=0) < 1)
    labels = pa.array([*_BREEDS, _CROSS]).take(np.where(is_cross, len(_BREEDS), line))
    return Tables(pa.table(records), pedigree.append_column("breed", labels), draws.truth(ids, genetic))


def _mate(animals: Animals, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The parents, and the breed of each animal's maternal line, which its unknown parents have too.

    Bulls are purebred, and alternate between the breeds.
    """
    male, cohorts = animals.male, animals.cohorts()
    sire, dam = np.full(len(male), UNKNOWN, np.int32), animals.dam.copy()
    line = np.where(male, np.cumsum(male) % 2, random.random(len(male)) < _JERSEY_LINES).astype(np.int32)
    pure = np.ones(len(male), bool)
    for year, cohort in cohorts.items():
        born = np.arange(cohort.start, cohort.stop)
        adults = np.arange(*(cohorts[max(year - age, design.FOUNDING_YEAR)].start for age in (design.OLDEST_PARENT, 2)))
        line[born] = np.where(dam[born] >= 0, line[dam[born]], line[born])
        wanted = line[born] ^ (~male[born] & (random.random(len(born)) < _CROSSED))
        known = male[born] | (random.random(len(born)) < _SIRE_KNOWN)
        for own in range(len(_BREEDS)):
            purebred = adults[pure[adults] & (line[adults] == own)]
            for parent, candidates, progeny in (
                (sire, purebred[male[purebred]], born[known & (wanted == own)]),
                (dam, purebred[~male[purebred]], born[male[born] & (wanted == own)]),
            ):
                if len(candidates):
                    parent[progeny] = random.choice(candidates, len(progeny))
        pure[born] = ((dam[born] < 0) | pure[dam[born]]) & ((sire[born] < 0) | (wanted == line[born]))
    return np.column_stack([sire, dam]), line
