"""Choose sires and bull dams year by year, on first-lactation yield.

Bulls are ranked on their daughters and cows on their own yield, taken as its genetic and permanent parts.
"""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.pedigree.pedigree import UNKNOWN
from rrtdm_cli.simulation.dairy.dams import Animals
from rrtdm_cli.simulation.dairy.design import FIRST_YEAR, FOUNDING_YEAR, GENETIC, OLDEST_PARENT, PERMANENT, POLYGENIC
from rrtdm_cli.simulation.genome.loci import Descent

_BY_YOUNG_BULLS = 0.3
_PROVEN_KEPT = 0.15
_BULL_DAMS_KEPT = 0.1
_SIRE_KNOWN = (0.75, 0.94)  # among the founders, and in the recorded years
_DAUGHTERS_FOR_HALF_TRUST = 9.0


@dataclass(frozen=True)
class Matings:
    """One entry an animal. The two draws are standard normal, and belong to the first coefficient."""

    sire: np.ndarray
    dam: np.ndarray
    mendelian_draw: np.ndarray
    permanent_draw: np.ndarray
    superiority: np.ndarray  # a cow's first-lactation yield over her cohort's, in standard deviations


def mate(animals: Animals, random: np.random.Generator, descent: Descent | None = None) -> Matings:
    """With `descent`, each cohort inherits its loci as it is born, and the Mendelian draw is the polygenic part's."""
    count, cohorts, male = len(animals.birth), animals.cohorts(), animals.male
    sire, dam = np.full(count, UNKNOWN, np.int32), animals.dam.copy()
    mendelian, permanent = random.standard_normal((2, count), np.float32)
    # The first coefficient's polygenic part, near enough to select on: inbreeding is only known once all are mated.
    merit, superiority = np.zeros((2, count), np.float32)
    polygenic_variance = GENETIC[0, 0] * (POLYGENIC if descent else 1)
    recorded = np.zeros(count, bool)
    recorded[animals.of_cow] = True
    bulls = np.flatnonzero(male)
    daughters, daughter_sum = np.zeros((2, len(bulls)))
    deviation = np.sqrt(GENETIC[0, 0] + PERMANENT[0, 0])
    population_mean = 0.0

    def aged(youngest: int, oldest: int) -> np.ndarray:
        start = cohorts[max(year - oldest, FOUNDING_YEAR)].start
        return np.arange(start, cohorts[year - youngest].stop if year - youngest in cohorts else start)

    for year, cohort in cohorts.items():
        milking = aged(3, 3)
        milking = milking[~male[milking] & (sire[milking] != UNKNOWN)]
        by_bull = np.searchsorted(bulls, sire[milking])
        daughters += np.bincount(by_bull, minlength=len(bulls))
        daughter_sum += np.bincount(by_bull, superiority[milking], len(bulls))

        young, proven, cows = aged(2, 3), aged(5, OLDEST_PARENT), aged(3, 4)
        young, proven, cows = young[male[young]], proven[male[proven]], cows[~male[cows]]
        proof = (daughter_sum / (daughters + _DAUGHTERS_FOR_HALF_TRUST))[np.searchsorted(bulls, proven)]
        proven = _best(proven, proof, _PROVEN_KEPT)
        if descent and not len(young):  # the calves can be born too long after the last bulls
            young = proven
        sire[cohort] = _sires(male[cohort], young, proven, year, random)
        # Selection on yields that are not in the data would bias the estimated trend.
        if len(tested := cows[recorded[cows]]):
            cows = _best(tested, superiority[tested], _BULL_DAMS_KEPT)
        if len(cows):
            sons = cohort.start + np.flatnonzero(male[cohort])
            dam[sons] = random.choice(cows, len(sons))
        # No bull is mated to his daughter.
        own = cohort.start + np.flatnonzero((dam[cohort] != UNKNOWN) & (sire[cohort] == sire[dam[cohort]]))
        sire[own] = random.choice(young, len(own)) if len(young) else UNKNOWN

        parents = np.stack([sire[cohort], dam[cohort]])
        known = parents != UNKNOWN
        merit[cohort] = np.where(known, merit[parents], population_mean).mean(axis=0)
        merit[cohort] += np.sqrt(polygenic_variance * (1 - known.sum(axis=0) / 4)) * mendelian[cohort]
        genetic = merit[cohort] + descent.beget(year, parents.T)[:, 0] if descent else merit[cohort]
        if len(yields := genetic + np.sqrt(PERMANENT[0, 0]) * permanent[cohort]):
            superiority[cohort] = (yields - yields.mean()) / deviation
        if len(mates := aged(1, 3)):
            population_mean = float(merit[mates].mean())
    return Matings(sire, dam, mendelian, permanent, superiority)


def _best(candidates: np.ndarray, index: np.ndarray, share: float) -> np.ndarray:
    """Best first."""
    return candidates[np.argsort(-index, kind="stable")[: max(4, round(share * len(candidates)))]]


def _sires(
    male: np.ndarray, young: np.ndarray, proven: np.ndarray, year: int, random: np.random.Generator
) -> np.ndarray:
    """Young bulls are tested evenly; of the proven ones, the best few get most of the matings."""
    count = len(male)
    sires = random.choice(young, count) if len(young) else np.full(count, UNKNOWN)
    if len(proven):
        use = 1 / (np.arange(len(proven)) + 3.0)
        by_proven = male | (random.random(count) > _BY_YOUNG_BULLS)
        sires = np.where(by_proven, random.choice(proven, count, p=use / use.sum()), sires)
    known = random.random(count) < np.interp(year, [FOUNDING_YEAR, FIRST_YEAR - 3], _SIRE_KNOWN)
    return np.where(male | known, sires, UNKNOWN)
