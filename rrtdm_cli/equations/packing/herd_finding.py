"""Find the herds of records that have no column `herd`: the contemporary groups that share their cows."""

from dataclasses import replace

import numpy as np

from rrtdm_cli.equations.packing.clustering import Clusters
from rrtdm_cli.equations.packing.level_numbering import Extents
from rrtdm_cli.equations.packing.record_numbering import Coded
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.model.structure import Structure

_LEAST_SHARED = 0.05  # of a cluster's cows; fewer have merely been sold
_LEAST_TIME_WITHIN = 0.1  # of its variance; levels with less are the steps of a curve


def with_found_herds(coded: Coded, structure: Structure) -> Coded:
    """They order the cows and place the levels. What users are told of herds still needs the column."""
    if coded.animal_herd.max() >= 0 or (effect := _contemporary_effect(coded, structure)) is None:
        return coded
    animal, level = coded.columns["animal"], coded.columns["level", effect]
    levels = next(len(coded.places[names[0]]) for names in structure.level_sets if effect in names)
    latest, before = np.full(len(coded.animal_herd), -1, np.int32), np.empty_like(level)
    _levels_before(animal, level, latest, before)
    followed = before >= 0
    clusters = Clusters.apart(np.bincount(level + 1, minlength=levels + 1)[1:], before[followed], level[followed])
    del before, followed

    def is_open(clusters: Clusters, strongest: np.ndarray) -> np.ndarray:
        cows = clusters.size - clusters.links.diagonal() / 2
        return strongest >= _LEAST_SHARED * cows

    herd = np.append(clusters.merged(is_open).of_vertex + 1, 0).astype(np.int32)
    places = {}
    for names in structure.level_sets:
        extents = Extents(len(coded.places[names[0]]))
        for span in (slice(*span) for span in threads.spans(len(level))):
            where = np.zeros((span.stop - span.start, 3), np.int32)
            where[:, 0] = herd[level[span]]
            for name in names:
                extents.widen(np.where(where[:, 0] > 0, coded.columns["level", name][span], -1), where)
        places[names[0]] = replace(coded.places[names[0]], herd=extents.places().herd)
    return replace(coded, places=places, found_herd=np.where(latest < 0, latest, herd[latest]))


def _contemporary_effect(coded: Coded, structure: Structure) -> str | None:
    """The one that is named, or else the fixed effect with most levels that does not draw a curve."""
    if (named := structure.model.contemporary_group) and any(named in names for names in structure.level_sets):
        return named
    fixed = sorted(structure.model.effects_of("fixed"), key=lambda name: -len(coded.places[name]))
    return next((name for name in fixed if len(coded.places[name]) > 1 and not _has_steps(coded, name)), None)


def _has_steps(coded: Coded, effect: str) -> bool:
    time, level = np.nan_to_num(coded.points[:, 0])[coded.columns["point"]], coded.columns["level", effect] + 1
    time -= time.mean()
    between = np.sum(np.square(np.bincount(level, time)) / np.maximum(np.bincount(level), 1))
    return bool(between > (1 - _LEAST_TIME_WITHIN) * (time @ time))


@hot_kernel
def _levels_before(animal: np.ndarray, level: np.ndarray, latest: np.ndarray, before: np.ndarray) -> None:
    for record in range(len(animal)):
        before[record] = latest[animal[record]] if level[record] >= 0 else -1
        if level[record] >= 0:
            latest[animal[record]] = level[record]
