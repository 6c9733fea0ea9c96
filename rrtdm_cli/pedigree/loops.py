"""Find animals that are their own ancestors, and the fewest links whose cutting frees them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rrtdm_cli.pedigree.order import progeny_first, renumbered


def find_loops(parents: np.ndarray) -> list[np.ndarray]:
    """Each set of animals that are all one another's ancestors."""
    stuck = np.ones(len(parents), bool)
    stuck[progeny_first(parents)] = False
    if not stuck.any():
        return []
    from scipy.sparse.csgraph import connected_components

    suspects = np.flatnonzero(stuck)
    _, label = connected_components(_graph(renumbered(parents, suspects)), connection="strong")
    looped = np.flatnonzero(np.bincount(label)[label] > 1)
    looped = looped[np.argsort(label[looped], kind="stable")]
    return np.split(suspects[looped], np.flatnonzero(np.diff(label[looped])) + 1) if len(looped) else []


def links_to_cut(links: np.ndarray, trust: Callable[[int, int], Any]) -> list[tuple[int, int]]:
    """(animal, role) pairs that open every loop in `links`, the parents within one set from `find_loops`.

    Some link of any circle must go. Each step cuts the one that leaves the fewest animals in loops, and among equals
    the one with the least `trust(animal, role)`. That is the least cut wherever one wrong link made the loop.
    """
    links, cuts = links.copy(), []

    def still_looped(link: tuple[int, int]) -> int:
        parent, links[link] = links[link], -1
        count = sum(map(len, find_loops(links)))
        links[link] = parent
        return count

    while loops := find_loops(links):
        circle = _shortest_circle(links, int(loops[0][0]))
        simple = np.count_nonzero(renumbered(links, loops[0]) >= 0) == len(circle)
        cut = min(circle, key=lambda link: (0 if simple else still_looped(link), trust(*link)))
        links[cut] = -1
        cuts.append(cut)
    return cuts


def _shortest_circle(links: np.ndarray, start: int) -> list[tuple[int, int]]:
    from scipy.sparse.csgraph import breadth_first_order

    reached, came_from = breadth_first_order(_graph(links), start)
    animal, parent = int(reached[(links[reached] == start).any(axis=1).argmax()]), start
    circle = []
    while animal >= 0:
        circle.append((animal, int(links[animal, 0] != parent)))
        animal, parent = int(came_from[animal]), animal
    return circle


def _graph(parents: np.ndarray) -> Any:
    from scipy.sparse import csr_matrix

    animal, role = np.nonzero(parents >= 0)
    return csr_matrix((np.ones(len(animal)), (animal, parents[animal, role])), shape=(len(parents), len(parents)))
