"""Trace a pedigree back from some of its animals."""

import numpy as np


def with_ancestors(sire: np.ndarray, dam: np.ndarray, chosen: np.ndarray, depth: int | None = None) -> np.ndarray:
    """The mask `chosen`, widened by `depth` generations or by all. An unknown parent is negative."""
    reached, youngest, generation = chosen.copy(), np.flatnonzero(chosen), 0
    while len(youngest) and generation != depth:
        parents = np.unique(np.concatenate([sire[youngest], dam[youngest]]))
        youngest = parents[(parents >= 0) & ~reached[np.maximum(parents, 0)]]
        reached[youngest] = True
        generation += 1
    return reached
