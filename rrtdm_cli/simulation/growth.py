"""Pigs in litters, some from transferred embryos and some fostered, weighed from birth to market."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy.linalg import block_diag

from rrtdm_cli.pedigree.pedigree import UNKNOWN
from rrtdm_cli.simulation.dairy.design import FIRST_YEAR
from rrtdm_cli.simulation.dairy.genetics import breeding_values
from rrtdm_cli.simulation.draws import Draws
from rrtdm_cli.simulation.tables import Tables

_GENERATIONS = 5  # with weights, one a year
_LITTER = 8
_LITTERS_A_SOW, _LITTERS_A_BOAR, _LITTERS_A_HERD = 2, 6, 25
_TRANSFERRED, _FOSTERED = 0.1, 0.1  # of litters, and of piglets
_AGES = np.array([1, 23, 48, 73, 103, 133, 163, 193])  # the middles of periods
_PEN_AGES = [30, 90]  # at which pigs are moved
_PEN = 24


@dataclass(frozen=True)
class _Pigs:
    """Founders first. The litters are numbered generation by generation, and within that herd by herd."""

    parents: np.ndarray  # (animals, 2)
    cohorts: dict[int, slice]
    birth_dam: np.ndarray  # of each litter


def mean_weight(age: np.ndarray) -> np.ndarray:
    """Gompertz's function as in Schaeffer's Figure 5.1, for a slower pig."""
    return 1.4 + 200 * (1 - np.exp(-np.exp(-10.8) * age**2.1))


def growth(draws: Draws, count: int, seed: int) -> Tables:
    random = draws.random
    litters = -(-count // (_LITTER * _GENERATIONS))  # a generation
    pigs = _breed(litters, random)
    founders, herds = pigs.cohorts[0].stop, -(-litters // _LITTERS_A_HERD)
    covariance = block_diag(*map(draws.covariances.matrix, ("direct+maternal", "prenatal")))
    first_draw = random.standard_normal(len(pigs.parents))
    genetic = breeding_values(pigs.parents, first_draw, covariance, pigs.cohorts, random)[: founders + count]

    born_in = np.arange(count) // _LITTER
    home = np.arange(len(pigs.birth_dam)) * herds // litters  # each litter's year and herd
    first, last = (np.searchsorted(home, home[born_in], side) for side in ("left", "right"))
    reared_in = np.where(random.random(count) < _FOSTERED, random.integers(first, last), born_in)
    order = np.argsort(pigs.birth_dam, kind="stable")
    dam_parity = np.empty_like(order)
    dam_parity[order] = np.arange(len(order)) - np.searchsorted(pigs.birth_dam[order], pigs.birth_dam[order])

    pig, weighing = np.divmod(np.arange(count * len(_AGES)), len(_AGES))
    animal, born, litter = founders + pig, born_in[pig], reared_in[pig]
    age = _AGES[weighing] + 5 * random.integers(-1, 2, len(pig)) * (weighing > 0)
    year, herd, male = born // litters, home[born] % herds, animal % 2 == 1
    birth_dam, rearing_dam, older_dam = pigs.birth_dam[born], pigs.birth_dam[litter], dam_parity[born] > 0
    stage = np.searchsorted(_PEN_AGES, age)
    pens = (np.arange(count)[:, None] + random.integers(2 * _PEN, size=(count, 3)) * [0, 1, 1]) // _PEN
    pen, parity = 3 * pens[pig, stage] + stage, np.zeros_like(pig)

    weight = (mean_weight(age) * (0.98 + 0.03 * male + 0.01 * older_dam))[:, None] + draws.residuals(parity, age)
    levels = {"pen": [herd, pen], "litter": [litter], "maternal_environment": [rearing_dam], "permanent": [pig]}
    for effect, by in levels.items():
        weight += draws.random_effect(effect, by, parity, age)
    owners = {"direct": animal, "maternal": rearing_dam, "prenatal": birth_dam}
    ends = np.cumsum([draws.structure.size(effect) for effect in owners])
    for (effect, owner), values in zip(owners.items(), np.split(genetic, ends[:-1], axis=1), strict=True):
        weight += draws.on_records(effect, values, owner, parity, age)

    ids = pa.array(np.char.add("PIG", np.arange(1, founders + count + 1).astype(str)))
    records = {
        "animal": ids.take(animal),
        "herd": herd + 1,
        "birth_year": FIRST_YEAR + year,
        "sex": pa.array(["F", "M"]).take(male.astype(np.int8)),
        "birth_dam": ids.take(birth_dam),
        "dam_parity": older_dam + 1,
        "rearing_dam": ids.take(rearing_dam),
        "litter": litter + 1,
        "pen": pen + 1,
        "age": age,
        "weight": np.round(weight[:, 0], 2),
    }
    sire, dam = (ids.take(pa.array(parent, mask=parent < 0)) for parent in pigs.parents[: len(ids)].T)
    return Tables(pa.table(records), pa.table({"animal": ids, "sire": sire, "dam": dam}), draws.truth(ids, genetic))


def _breed(litters: int, random: np.random.Generator) -> _Pigs:
    """Even numbers are females. Each generation's parents come from the one before, unselected."""
    founders, size = 2 * (litters + 2), litters * _LITTER
    cohorts, parents, birth_dams = {0: slice(0, founders)}, [np.full((founders, 2), UNKNOWN)], []
    for generation in range(1, _GENERATIONS + 1):
        before = cohorts[generation - 1]
        females = random.permutation(np.arange(before.start, before.stop, 2))
        boars = random.choice(females + 1, 1 + litters // _LITTERS_A_BOAR, replace=False)
        sows = females[np.arange(litters) // _LITTERS_A_SOW]
        dams = np.where(random.random(litters) < _TRANSFERRED, random.choice(females, litters), sows)
        parents.append(np.repeat(np.column_stack([random.choice(boars, litters), dams]), _LITTER, axis=0))
        birth_dams.append(sows)
        cohorts[generation] = slice(before.stop, before.stop + size)
    return _Pigs(np.concatenate(parents).astype(np.int32), cohorts, np.concatenate(birth_dams))
