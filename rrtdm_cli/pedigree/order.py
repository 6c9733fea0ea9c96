"""Put parents before their progeny.

`parents` has a row for each animal: its sire's number and its dam's, negative where unknown.
"""

import numpy as np

from rrtdm_cli.kernels.jit import hot_kernel

SIRE, DAM = 0, 1
ROLES = ("sire", "dam")


@hot_kernel
def _peel(parents: np.ndarray, progeny: np.ndarray, order: np.ndarray) -> int:
    count = 0
    for next_animal in range(len(parents)):
        if progeny[next_animal] != 0:
            continue
        done = count
        order[count] = next_animal
        count += 1
        while done < count:
            animal = order[done]
            done += 1
            for role in range(2):
                parent = parents[animal, role]
                if parent >= 0:
                    progeny[parent] -= 1
                    if progeny[parent] == 0 and parent < next_animal:  # the outer loop will reach the others
                        order[count] = parent
                        count += 1
    return count


@hot_kernel
def _count_generations(parents: np.ndarray, order: np.ndarray, generation: np.ndarray) -> None:
    for place in range(len(order) - 1, -1, -1):
        animal = order[place]
        for role in range(2):
            parent = parents[animal, role]
            if parent >= 0 and generation[parent] >= generation[animal]:
                generation[animal] = generation[parent] + 1


@hot_kernel
def _count(parent: np.ndarray, counts: np.ndarray) -> None:
    for one in parent:
        if one >= 0:
            counts[one] += 1


def progeny_counts(parent: np.ndarray, animals: int) -> np.ndarray:
    counts = np.zeros(animals, np.int32)
    _count(np.array(parent, np.int32).reshape(-1), counts)
    return counts


def progeny_first(parents: np.ndarray) -> np.ndarray:
    """The animals, each before its parents. Those in a loop, and their ancestors, are left out."""
    order = np.arange(len(parents), dtype=np.int32)
    if np.all(np.maximum(*parents.T) < order):  # as in most files
        return order[::-1].copy()
    return order[: _peel(parents, progeny_counts(parents, len(parents)), order)]


def generations(parents: np.ndarray) -> np.ndarray:
    """0 for an animal without known parents, else one more than its later parent. There must be no loop."""
    generation = np.zeros(len(parents), np.int32)
    _count_generations(parents, progeny_first(parents), generation)
    return generation


def stable_order(keys: np.ndarray) -> np.ndarray:
    """A stable argsort of non-negative 32-bit keys; sorting packed values is several times faster than numpy's own."""
    packed = keys.astype(np.int64) << 32
    packed |= np.arange(len(keys))
    packed.sort()
    return packed.astype(np.int32)


def places(order: np.ndarray, animals: int) -> np.ndarray:
    """Each animal's place in `order`, or -1."""
    place = np.full(animals, -1, np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    return place


def renumbered(parents: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The rows `order`, with parents numbered by their place in it. A parent that is left out becomes -1."""
    place, chosen = places(order, len(parents)), parents.take(order, axis=0)
    return np.where(chosen >= 0, place.take(chosen, mode="clip"), chosen)
