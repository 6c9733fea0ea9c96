"""Cluster a graph by merging each loosely closed cluster into its strongest neighbour, until none is left."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rrtdm_cli.kernels.jit import kernel


@dataclass(frozen=True)
class Clusters:
    of_vertex: np.ndarray  # int32
    size: np.ndarray
    links: sparse.csr_array  # symmetric; the diagonal counts a cluster's inner links twice

    @staticmethod
    def apart(size: np.ndarray, one: np.ndarray, other: np.ndarray) -> "Clusters":
        """Each vertex alone, with a link for each pair of `one` and `other`."""
        return Clusters(np.arange(len(size), dtype=np.int32), size, _links(one, other, len(size)))

    @property
    def outer(self) -> np.ndarray:
        return np.asarray(self.links.sum(axis=1) - self.links.diagonal())

    def linked(self, one: np.ndarray, other: np.ndarray) -> "Clusters":
        """With more links between vertices."""
        more = _links(self.of_vertex[one], self.of_vertex[other], len(self.size))
        return Clusters(self.of_vertex, self.size, self.links + more)

    def merged(self, is_open: Callable[["Clusters", np.ndarray], np.ndarray], shun_hubs: bool = False) -> "Clusters":
        """`is_open` also gets each cluster's strongest link. As a cluster chooses one neighbour, it bridges no two.

        With `shun_hubs`, a link counts for less the more its other end has. A sire that is used on both sides of a
        divide then draws few clusters across it.
        """
        clusters = self
        while True:
            links = clusters.links
            appeal = np.maximum(links.sum(axis=1), 1) ** -0.5 if shun_hubs else np.ones(len(clusters.size))
            neighbour, strongest = _strongest(links.indptr, links.indices, links.data, appeal)
            moving = np.flatnonzero((strongest > 0) & is_open(clusters, strongest))
            if not len(moving):
                return clusters
            label, entries = components(moving, neighbour[moving], len(neighbour)), links.tocoo()
            size = np.bincount(label, clusters.size)
            links = sparse.csr_array((entries.data, (label[entries.row], label[entries.col])), (len(size),) * 2)
            clusters = Clusters(label[clusters.of_vertex], size, links)


def components(one: np.ndarray, other: np.ndarray, count: int) -> np.ndarray:
    graph = sparse.coo_array((np.ones(len(one), bool), (one, other)), (count, count))
    return connected_components(graph, directed=False)[1]


def _links(one: np.ndarray, other: np.ndarray, count: int) -> sparse.csr_array:
    half = sparse.csr_array((np.ones(len(one), np.int32), (one, other)), (count, count))
    return sparse.csr_array(half + half.T)


@kernel
def _strongest(
    starts: np.ndarray, neighbours: np.ndarray, weights: np.ndarray, appeal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    neighbour, strongest = np.zeros(len(appeal), np.int32), np.zeros(len(appeal), np.int32)
    for row in range(len(appeal)):
        for entry in range(starts[row], starts[row + 1]):
            other = neighbours[entry]
            if other != row and weights[entry] * appeal[other] > strongest[row] * appeal[neighbour[row]]:
                neighbour[row], strongest[row] = other, weights[entry]
    return neighbour, strongest
