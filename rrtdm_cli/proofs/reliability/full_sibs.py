"""The pedigree as the messages pass over it, with a node for each family of full sibs.

Full sibs close a loop through their two parents, around which a message would count twice. A family's node is its
parents' average, and the only parent of its sibs, so the loop is gone.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.private_copies import Copies
from rrtdm_cli.pedigree.families import Families, outlets_and_copies
from rrtdm_cli.proofs.reliability.message_order import Stretch, cut_part, deal_stretch

ANIMAL, SIB, FAMILY = 0, 1, 2
NO_VARIANCE = 1e-6  # stands for 0 where an inverse is needed


class Links(NamedTuple):
    """By row. Groups are nobody's parents."""

    kind: np.ndarray  # uint8
    parents: np.ndarray  # int32 (rows, 2); a sib has its family in its dam's place, and no sire
    outlets: np.ndarray  # as in `Families`
    mendelian: np.ndarray


@dataclass(frozen=True)
class Network:
    row: np.ndarray  # int32, of each node of `Families`, in the same order
    links: Links
    copies: Copies
    of_core: Stretch
    of_parts: list[list[Stretch]]

    def __len__(self) -> int:
        return len(self.links.kind)

    @property
    def core(self) -> int:
        return self.of_core.last

    def by_node(self, by_row: np.ndarray) -> np.ndarray:
        """Without the families' rows; in place, as the memory is at its peak."""
        for first, last in threads.spans(len(self.row), 1 << 13):
            by_row[first:last] = by_row.take(self.row[first:last], 0)
        return by_row[: len(self.row)]


def make_network(families: Families, join_sibs: bool) -> Network:
    parents, nodes = families.without_groups().parents, len(families)
    sibs, family = _full_sibs(parents) if join_sibs else np.empty((2, 0), np.int64)
    eldest = sibs[np.flatnonzero(np.diff(family, prepend=-1))]
    # A family comes just before its eldest, but within the core if its dam is, as her young are then in any part.
    before = np.where(parents[eldest, 1] < families.core, np.minimum(eldest, families.core), eldest)
    row = (np.arange(nodes + 1) + np.cumsum(np.bincount(before, minlength=nodes + 1))).astype(np.int32)
    order, family_row = np.argsort(before, kind="stable"), np.empty(len(before), np.int32)
    family_row[order] = before[order] + np.arange(len(before))

    rows, part_start, row = int(row[-1]), row[families.part_start].astype(np.int64), row[:-1]
    kind, linked, mendelian = np.full(rows, ANIMAL, np.uint8), np.empty((rows, 2), np.int32), np.empty(rows)
    linked[row], mendelian[row] = np.where(parents >= 0, row[parents], parents), families.mendelian_variance
    kind[family_row], linked[family_row], mendelian[family_row] = FAMILY, linked[row[eldest]], NO_VARIANCE
    kind[row[sibs]], linked[row[sibs], 0], linked[row[sibs], 1] = SIB, -1, family_row[family]
    outlets, copies = outlets_and_copies(linked, part_start)
    of_parts = threads.each(lambda ends: cut_part(linked, *ends), pairwise(part_start.tolist()))
    of_core = deal_stretch(linked, 0, int(part_start[0]))
    return Network(row, Links(kind, linked, outlets, mendelian), copies, of_core, of_parts)


def _full_sibs(parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that have a full sib, family by family and eldest first, and their families' numbers."""
    known = np.flatnonzero((parents[:, 0] >= 0) & (parents[:, 1] >= 0))
    couple = parents[known, 1].astype(np.int64) << 32 | parents[known, 0]
    order = np.argsort(couple, kind="stable")
    same = np.zeros(len(order) + 1, bool)
    same[1:-1] = np.diff(couple[order]) == 0
    has_sib = same[:-1] | same[1:]
    return known[order[has_sib]], np.cumsum(~same[:-1][has_sib]) - 1
