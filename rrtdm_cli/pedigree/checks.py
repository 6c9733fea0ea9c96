"""Find the links that cannot be true, and cut as few as will make the pedigree possible."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rrtdm_cli.pedigree.loops import find_loops, links_to_cut
from rrtdm_cli.pedigree.order import DAM, SIRE, progeny_counts
from rrtdm_cli.pedigree.pedigree import UNKNOWN

MALE, FEMALE = 0, 1

OWN_PARENT = "an animal is its own parent"
BOTH_SEXES = "an animal is both a sire and a dam"
BORN_LATER = "a parent was born after its progeny"
LOOP = "animals are their own ancestors"


@dataclass(frozen=True)
class Births:
    """The first and last day on which each animal may have been born; infinite where nothing is known."""

    earliest: np.ndarray
    latest: np.ndarray


@dataclass(frozen=True)
class Cuts:
    """The links cut for one kind of fault."""

    fault: str
    animal: np.ndarray
    role: np.ndarray
    parent: np.ndarray
    loops: tuple[np.ndarray, ...] = ()  # for LOOP, the animals in each link's loop


def cut_false_links(
    parents: np.ndarray, births: Births, sex: np.ndarray, names: Callable[[np.ndarray], list[str]]
) -> list[Cuts]:
    """Changes `parents`. Ties are broken by `names`, so the cuts do not depend on how the animals are numbered."""
    found = []

    def cut(fault: str, links: tuple[np.ndarray, ...], loops: tuple[np.ndarray, ...] = ()) -> None:
        animal, role = links
        if len(animal):
            found.append(Cuts(fault, animal, role, parents[animal, role], loops))
            parents[animal, role] = UNKNOWN

    cut(OWN_PARENT, np.nonzero(parents == np.arange(len(parents), dtype=np.int32)[:, None]))
    cut(BORN_LATER, np.nonzero((parents >= 0) & (births.earliest.take(parents, mode="clip") > births.latest[:, None])))
    cut(BOTH_SEXES, _links_in_the_wrong_role(parents, sex))
    links = [(*link, loop) for loop in find_loops(parents) for link in _open_loop(parents, births, loop, names)]
    if links:
        animals, roles, loops = zip(*links, strict=True)
        cut(LOOP, (np.array(animals), np.array(roles)), loops)
    return found


def _links_in_the_wrong_role(parents: np.ndarray, sex: np.ndarray) -> tuple[np.ndarray, ...]:
    """The role against the animal's given sex, or else the one with fewer progeny, or else that of sire."""
    as_sire, as_dam = (progeny_counts(parents[:, role], len(parents)) for role in (SIRE, DAM))
    both = (as_sire > 0) & (as_dam > 0)
    if not both.any():
        return np.empty(0, int), np.empty(0, int)
    male = np.where(sex == UNKNOWN, as_sire > as_dam, sex == MALE)
    wrong_role = np.where(both, np.where(male, DAM, SIRE), UNKNOWN).astype(np.int8)
    return np.nonzero((parents >= 0) & (wrong_role.take(parents, mode="clip") == [SIRE, DAM]))


def _open_loop(
    parents: np.ndarray, births: Births, loop: np.ndarray, names: Callable[[np.ndarray], list[str]]
) -> list[tuple[int, int]]:
    loop = loop[np.argsort(names(loop))]
    place = {int(animal): number for number, animal in enumerate(loop)}
    links = np.array([[place.get(int(parent), UNKNOWN) for parent in pair] for pair in parents[loop]], np.int32)

    def trust(animal: int, role: int) -> tuple[bool, int, int]:
        borne_out = births.latest[loop[links[animal, role]]] < births.earliest[loop[animal]]
        return bool(borne_out), animal, role

    return [(int(loop[animal]), role) for animal, role in links_to_cut(links, trust)]
