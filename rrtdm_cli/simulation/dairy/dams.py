"""Trace the recorded cows' dams back in time, adding the ancestors that have no records, and the bulls."""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.pedigree.pedigree import UNKNOWN
from rrtdm_cli.simulation.dairy.design import FIRST_YEAR, FOUNDING_YEAR, YEARS, days_in, year_of
from rrtdm_cli.simulation.dairy.herds import Cows

ANIMALS_A_COW = 1.517
_DAM_AGES, _DAM_AGE_SHARES = (3, 4, 5, 6), (0.42, 0.30, 0.18, 0.10)
_DAM_KNOWN = 0.94
_DAM_RECORDED = 0.95  # in the years that have recorded cows
_BOUGHT = 0.08
_NEW_ANCESTOR = 0.75  # otherwise a cow shares her dam with a herd mate


@dataclass(frozen=True)
class Animals:
    """Everyone, by date of birth."""

    birth: np.ndarray
    male: np.ndarray
    dam: np.ndarray  # a bull's is chosen later, on her merit
    of_cow: np.ndarray  # each recorded cow's number here

    def cohorts(self) -> dict[int, slice]:
        year = year_of(self.birth)
        years = range(FOUNDING_YEAR, int(year[-1]) + 1)
        bounds = np.searchsorted(year, [*years, years.stop])
        return {born: slice(bounds[k], bounds[k + 1]) for k, born in enumerate(years)}


def trace_dams(cows: Cows, random: np.random.Generator) -> Animals:
    count, herds = len(cows.herd), int(cows.herd[-1]) + 1
    born = year_of(cows.birth)
    dam_born = _dam_years(born, _DAM_KNOWN, random)
    birth_herd = np.where(random.random(count) < _BOUGHT, random.choice(cows.herd, count), cows.herd)
    cohort_share = np.bincount(born) / (count / YEARS)
    has_recorded_dam = random.random(count) < _DAM_RECORDED * np.minimum(cohort_share[dam_born], 1)
    bulls = _bull_births(count, int(born.max()) - 2, random)

    # The ancestors' own dams are known just often enough to give the wanted number of animals.
    first_ancestors = _NEW_ANCESTOR * np.count_nonzero((dam_born > 0) & ~has_recorded_dam)
    wanted = max((ANIMALS_A_COW - 1) * count - len(bulls), 1)
    ancestor_dam_known = float(np.clip((1 - first_ancestors / wanted) / _NEW_ANCESTOR, 0, 1))

    births, links = [cows.birth], []
    total = count
    # Rows: the daughter, the herd she was born in, and her dam's year of birth.
    waiting = np.stack([np.arange(count), birth_herd, dam_born], dtype=np.int32)[:, (dam_born > 0) & ~has_recorded_dam]
    for year in range(int(born.max()), FOUNDING_YEAR - 1, -1):
        daughters = np.flatnonzero(has_recorded_dam & (dam_born == year))
        if len(daughters):
            cohort = np.flatnonzero(born == year)
            links.append((daughters, cohort[_herd_mates(birth_herd[daughters], cows.herd[cohort], herds, random)]))
        daughters, herd, _ = waiting[:, waiting[2] == year]
        order = np.argsort(herd, kind="stable")
        daughters, herd = daughters[order], herd[order]
        is_new = (np.diff(herd, prepend=-1) != 0) | (random.random(len(herd)) < _NEW_ANCESTOR - 0.03)
        links.append((daughters, total + np.cumsum(is_new) - 1))
        new = int(is_new.sum())
        births.append(days_in(year, new, random))
        ancestors = [total + np.arange(new), herd[is_new], _dam_years(np.full(new, year), ancestor_dam_known, random)]
        waiting = np.hstack([waiting[:, waiting[2] < year], np.stack(ancestors, dtype=np.int32)])
        total += new

    birth = np.concatenate([*births, bulls])
    order = np.argsort(birth.astype(np.uint16), kind="stable")
    number = np.empty(len(birth), np.int32)
    number[order] = np.arange(len(birth))
    dam = np.full(len(birth), UNKNOWN, np.int32)
    for daughters, dams in links:
        dam[number[daughters]] = number[dams]
    return Animals(birth[order], order >= total, dam, number[:count])


def _dam_years(born: np.ndarray, known: float, random: np.random.Generator) -> np.ndarray:
    """0 where the dam is unknown."""
    years = born - random.choice(_DAM_AGES, len(born), p=_DAM_AGE_SHARES)
    return np.where(random.random(len(born)) < known, years, 0)


def _herd_mates(herd: np.ndarray, cohort_herd: np.ndarray, herds: int, random: np.random.Generator) -> np.ndarray:
    """For each herd, one of its cows in the cohort, or anyone in the cohort if it has none."""
    first = np.searchsorted(cohort_herd, np.arange(herds + 1))
    size, chance = np.diff(first)[herd], random.random(len(herd))
    return np.where(size > 0, first[herd] + chance * size, chance * len(cohort_herd)).astype(np.int64)


def _bull_births(cows: int, last_year: int, random: np.random.Generator) -> np.ndarray:
    yearly = cows / 3000 + np.sqrt(cows) / 12
    years = np.arange(FOUNDING_YEAR, last_year + 1)
    counts = np.ceil(yearly * np.interp(years, [FOUNDING_YEAR, FIRST_YEAR - 8], [0.25, 1])).astype(int)
    return np.concatenate([days_in(int(year), count, random) for year, count in zip(years, counts, strict=True)])
