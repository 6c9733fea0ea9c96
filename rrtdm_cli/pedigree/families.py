"""The pedigree in the order in which it can be passed over in parallel.

The core holds the groups, the sires and the sires' ancestors. Every other animal is tied to the rest only through
the core and through its dam, so these fall into independent cow families, which are dealt into parts herd by herd.
A node is a place in this order; parents come before their progeny.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rrtdm_cli.cluster.halo import WHOLE, Halo
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import kernel
from rrtdm_cli.kernels.private_copies import Copies
from rrtdm_cli.pedigree.order import stable_order
from rrtdm_cli.pedigree.pedigree import UNKNOWN, Pedigree

_LEAST_NODES_A_PART = 1 << 12


@dataclass(frozen=True)
class Families:
    node: np.ndarray  # int32, of each animal of the pedigree; group g is node g
    parents: np.ndarray  # int32 (nodes, 2): the node of the sire and of the dam, or of their groups, or UNKNOWN
    # int32 (nodes, 2): what a node adds to a core parent goes to this row of its part's copies. UNKNOWN where there is
    # no parent or the dam is of the node's own family. The core itself needs no copies, and has its parents here.
    outlets: np.ndarray
    mendelian_variance: np.ndarray  # float64; 1 for a group
    birth_year: np.ndarray  # int32
    part_start: np.ndarray  # int64 (parts + 1); the core comes before the first
    copy_node: np.ndarray
    copy_start: np.ndarray

    def __len__(self) -> int:
        return len(self.parents)

    @property
    def groups(self) -> int:
        return len(self.parents) - len(self.node)

    @property
    def core(self) -> int:
        return int(self.part_start[0])

    # Under MPI a rank holds a share, for which these four differ.

    @property
    def whole(self) -> "Families":
        return self

    @property
    def halo(self) -> Halo:
        return WHOLE

    @property
    def core_halo(self) -> Halo:
        return WHOLE

    @property
    def owned_core(self) -> int:
        return self.core

    @cached_property
    def parts(self) -> list[tuple[int, int]]:
        return list(zip(self.part_start[:-1].tolist(), self.part_start[1:].tolist(), strict=True))

    @cached_property
    def copies(self) -> Copies:
        return Copies(self.copy_node, np.zeros(len(self.copy_node), np.uint8), self.copy_start)

    def without_groups(self) -> "Families":
        """The groups stay as nodes, but are nobody's parents."""
        is_group, unknown = self.parents < self.groups, np.int32(UNKNOWN)
        return replace(
            self, parents=np.where(is_group, unknown, self.parents), outlets=np.where(is_group, unknown, self.outlets)
        )


def arrange_families(pedigree: Pedigree, herd: np.ndarray, least_nodes: int = _LEAST_NODES_A_PART) -> Families:
    """`herd` numbers each animal's herd, or is UNKNOWN. It only keeps a herd's animals together in memory."""
    groups, animals = pedigree.groups, len(pedigree)
    family = _family_keys(pedigree.sire, pedigree.dam, herd)
    order = stable_order(np.maximum(family, 0).astype(np.int32))  # by foundress, and then by herd
    order = order.take(stable_order((family.take(order) >> 32) + 1))
    family = family[order]
    node = np.empty(animals, np.int32)
    node[order] = np.arange(groups, groups + animals, dtype=np.int32)

    core = int(np.searchsorted(family, 0))
    parts = threads.part_count(animals - core, least_nodes)
    even_cuts = core + (animals - core) * np.arange(1, parts) // parts
    part_start = groups + np.array([core, *np.searchsorted(family, family[even_cuts]), animals], np.int64)
    del family

    def by_node(values: np.ndarray, of_group: float) -> np.ndarray:
        return np.concatenate([np.full(groups, of_group, values.dtype), values[order]])

    sides = ((pedigree.sire, pedigree.sire_group), (pedigree.dam, pedigree.dam_group))
    parents = np.column_stack([by_node(np.where(known >= 0, node[known], group), UNKNOWN) for known, group in sides])
    outlets, copies = outlets_and_copies(parents, part_start)
    variance, year = by_node(pedigree.mendelian_variance, 1), by_node(pedigree.birth_year, UNKNOWN)
    return Families(node, parents, outlets, variance, year, part_start, copies.level, copies.part_start)


def outlets_and_copies(parents: np.ndarray, part_start: np.ndarray) -> tuple[np.ndarray, Copies]:
    outlets = np.where(parents < part_start[0], parents, np.int32(UNKNOWN))
    outside = outlets[part_start[0] :]
    no_copy = outside == UNKNOWN
    copies = Copies.replace(outside, part_start - part_start[0], int(part_start[0]))
    outside[no_copy] = UNKNOWN
    return outlets, copies


@kernel
def _family_keys(sire: np.ndarray, dam: np.ndarray, herd: np.ndarray) -> np.ndarray:
    """-1 in the core; otherwise the family's first herd in the upper half, and its foundress in the lower."""
    keys = np.zeros(len(sire), np.int64)
    home = herd.copy()
    for animal in range(len(sire) - 1, -1, -1):
        if sire[animal] >= 0:
            keys[sire[animal]] = -1
        if dam[animal] >= 0:
            if keys[animal] < 0:
                keys[dam[animal]] = -1
            elif herd[dam[animal]] < 0 and home[animal] >= 0:
                home[dam[animal]] = home[animal]
    for animal in range(len(sire)):
        if keys[animal] == 0:
            in_family = dam[animal] >= 0 and keys[dam[animal]] >= 0
            keys[animal] = keys[dam[animal]] if in_family else (np.int64(home[animal] + 1) << 32) + animal
    return keys
