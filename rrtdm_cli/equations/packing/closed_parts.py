"""Find the parts of a population that the pedigree hardly ties to the rest, such as a closed herd or a breed.

Raising all the animals of such a part, and lowering its levels of a fixed effect alike, changes no record and few
Mendelian deviations. That direction is so flat that the rounds may never meet it, unless the coarse space has it.
"""

import numpy as np

from rrtdm_cli.equations.packed import ClosedParts, Datum
from rrtdm_cli.equations.packing.clustering import Clusters
from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.pedigree.families import Families

_MOST_TIES = 0.05  # to parents or progeny outside, for each animal; more make the direction no flatter than others
_MOST_PARTS = 256
_LARGE_SHARE = 1 / 32
_LEAST_LARGE = 300  # animals


def closed_parts(datum: Datum) -> ClosedParts | None:
    """None if the population is of one piece."""
    of_node = parts_of_nodes(datum.families, datum.records.cow_node)
    if not of_node.any():
        return None
    records = datum.records
    counts = np.diff(records.run_record[records.cow_run])
    votes = {name: (np.zeros(len(one), np.uint8), np.zeros(len(one), np.int64)) for name, one in datum.places.items()}
    for part in records.parts:
        cows = slice(*records.cows_of(part))
        of_record = np.repeat(of_node[records.cow_node[cows]], counts[cows])
        for name, (leader, lead) in votes.items():
            _vote(datum.record_levels(name, part), of_record, leader, lead)
    return ClosedParts(of_node, {name: leader for name, (leader, _) in votes.items()})


def has_own_trends(size: np.ndarray) -> np.ndarray:
    """Whether parts of these sizes are so large that their own trends are flat directions too."""
    return size >= max(_LARGE_SHARE * size.sum(), _LEAST_LARGE)


def parts_of_nodes(families: Families, recorded: np.ndarray) -> np.ndarray:
    """uint8, the largest part first. That one also takes whatever is not closed, or has no records."""
    vertex = np.full(len(families) + 1, -1, np.int32)
    ground = _half_sib_families(families.parents, families.groups, families.core, vertex)
    vertex[-1] = ground  # for the unknown parents that have no group
    child, parent = np.repeat(vertex[families.groups : -1], 2), vertex[families.parents[families.groups :].ravel()]
    known = (families.groups <= parent) & (parent < ground)
    crossing = known & (child != parent)
    size = np.bincount(vertex[families.groups : -1], minlength=ground + 1)

    def is_open(clusters: Clusters, _: np.ndarray) -> np.ndarray:
        return clusters.outer > _MOST_TIES * clusters.size

    def is_small_and_open(clusters: Clusters, strongest: np.ndarray) -> np.ndarray:
        moving = is_open(clusters, strongest) & ~has_own_trends(clusters.size)
        moving[clusters.of_vertex[ground]] = False
        return moving

    # Groups come second, or all that share one would merge through it before their own ties are seen.
    clusters = Clusters.apart(size, child[crossing], parent[crossing]).merged(is_open, shun_hubs=True)
    clusters = clusters.linked(child[~known], parent[~known]).merged(is_small_and_open)

    cluster = clusters.of_vertex[vertex[:-1]]
    size = np.where(np.bincount(cluster[recorded], minlength=len(clusters.size)) > 0, clusters.size, 0)
    size[clusters.of_vertex[ground]] *= has_own_trends(size)[clusters.of_vertex[ground]]
    largest = np.argsort(-size, kind="stable")[: min(_MOST_PARTS, np.count_nonzero(size))]
    number = np.zeros(len(size), np.uint8)
    number[largest] = np.arange(len(largest))
    return number[cluster]


@hot_kernel
def _half_sib_families(parents: np.ndarray, groups: int, core: int, vertex: np.ndarray) -> int:
    """Make the graph small: outside the core an animal joins its sire, or else a calf or its dam. Counts vertices."""
    count = core
    for node in range(len(parents)):
        vertex[node] = node if node < core else parents[node, 0] if parents[node, 0] >= groups else -1
    for node in range(len(parents) - 1, core - 1, -1):
        dam = parents[node, 1]
        if dam >= core and vertex[dam] < 0 and parents[dam, 1] < groups:
            vertex[dam] = vertex[node]
    for node in range(core, len(parents)):
        if vertex[node] < 0 and parents[node, 1] >= groups:
            vertex[node] = vertex[parents[node, 1]]
        elif vertex[node] < 0:
            vertex[node] = count
            count += 1
    return count


@hot_kernel
def _vote(levels: np.ndarray, parts: np.ndarray, leader: np.ndarray, lead: np.ndarray) -> None:
    """Boyer and Moore's vote: a part that has most of a level's records ends as its leader."""
    for record in range(len(levels)):
        level = levels[record]
        if level >= 0:
            if lead[level] == 0:
                leader[level] = parts[record]
            lead[level] += 1 if leader[level] == parts[record] else -1
