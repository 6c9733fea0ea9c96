"""The packed records of some of the cows, with only the ancestors and levels that these need."""

from collections import Counter
from dataclasses import replace

import numpy as np

from rrtdm_cli.equations.explicit import record_levels
from rrtdm_cli.equations.packed import Datum, LevelPlaces
from rrtdm_cli.equations.packing.record_numbering import Coded
from rrtdm_cli.equations.packing.sorting import pack
from rrtdm_cli.genomics.packed_calls import Genotypes, some_animals
from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.kernels.private_copies import renumber
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.pedigree.families import Families, arrange_families
from rrtdm_cli.pedigree.pedigree import UNKNOWN, Pedigree

# Estimation solves hundreds of times, so kernels of the model's own sizes pay far sooner than in an evaluation.
_LARGE_RECORDS = 10_000


def herds_of(datum: Datum) -> np.ndarray:
    return np.unique(datum.records.cow_herd[datum.records.cow_herd > 0])


def cows_of_sampled_herds(datum: Datum, count: int, seed: int) -> np.ndarray:
    """A mask. With the same seed, a larger sample holds a smaller one."""
    return np.isin(datum.records.cow_herd, np.random.default_rng(seed).permutation(herds_of(datum))[:count])


def restrict(structure: Structure, datum: Datum, cows: np.ndarray) -> Datum:
    return restrict_with_genotypes(structure, datum, cows, None)[0]


def restrict_with_genotypes(
    structure: Structure, datum: Datum, cows: np.ndarray, genotypes: Genotypes | None
) -> tuple[Datum, Genotypes | None]:
    """Animals that are no ancestors of a recorded one tell nothing of the covariances, and only slow the fit.

    A genotyped one does tell of its parents' genes, so it stays unless the cows are a sample.
    """
    records, families = datum.records, datum.families
    lengths = np.diff(records.run_record[records.cow_run])
    chosen = np.repeat(cows, lengths)
    levels = {effect: record_levels(structure, datum, effect)[0][chosen] for effect in structure.shared}
    genetic = [effect for effect in levels if effect in structure.genetic]

    needed = np.zeros(len(families) + 1, bool)  # the last stands for UNKNOWN
    for nodes in (records.cow_node[cows], *(levels[effect] for effect in genetic)):
        needed[nodes] = True
    if genotypes and cows.all():
        needed[families.node[genotypes.animal]] = True
    _mark_ancestors(families.parents, needed)
    pedigree, animal = _pruned(families, needed[:-1])
    levels |= {effect: animal[levels[effect]] for effect in genetic}
    animal_herd = np.full(len(pedigree), UNKNOWN, np.int32)
    animal_herd[animal[records.cow_node[cows]]] = records.cow_herd[cows]

    places = {}
    for effects in structure.level_sets:
        old = datum.places[effects[0]]
        kept, numbers = renumber(np.stack([levels[effect] for effect in effects]), len(old))
        levels |= dict(zip(effects, numbers - np.int32(kept[0] < 0), strict=True))
        places[effects[0]] = LevelPlaces(*(column[kept[kept >= 0]] for column in (old.herd, old.month, old.parity)))

    columns: dict[str | tuple[str, str], np.ndarray] = {("level", effect): level for effect, level in levels.items()}
    columns["animal"] = np.repeat(animal[records.cow_node[cows]], lengths[cows])
    columns["point"], columns["class"] = (records.cell[chosen, column].astype(np.int32) for column in range(2))
    columns["values"] = records.values[chosen]
    points = np.column_stack([records.point_time, records.point_covariates])
    classes = np.column_stack([records.class_parity, records.class_stage, records.class_weights])
    coded = Coded(columns, animal_herd, points, classes, {}, places, Counter())
    packed = pack(coded, structure, arrange_families(pedigree, animal_herd))
    if genotypes:
        genotypes = some_animals(genotypes, animal[families.node[genotypes.animal]])
    return replace(packed, large=len(packed.records.values) >= _LARGE_RECORDS), genotypes


def _pruned(families: Families, needed: np.ndarray) -> tuple[Pedigree, np.ndarray]:
    """Also each old node's row in it, and UNKNOWN after the last."""
    groups = np.flatnonzero(needed[: families.groups])
    animals = families.groups + np.flatnonzero(needed[families.groups :])
    group, animal = np.full((2, len(families) + 1), UNKNOWN, np.int32)
    group[groups], animal[animals] = np.arange(len(groups)), np.arange(len(animals))
    sire, dam = families.parents[animals].T
    own = (families.mendelian_variance[animals], families.birth_year[animals])
    return Pedigree(animal[sire], animal[dam], group[sire], group[dam], *own), animal


@hot_kernel
def _mark_ancestors(parents: np.ndarray, needed: np.ndarray) -> None:
    for node in range(len(parents) - 1, -1, -1):
        if needed[node]:
            needed[parents[node, 0]] = needed[parents[node, 1]] = True
