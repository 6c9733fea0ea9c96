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

    def merged(self, is_open: Callable[["Clusters", np.ndarray], np.ndarray]) -> "Clusters":
        """`is_open` also gets each cluster's strongest link. As a cluster chooses one neighbour, it bridges no two."""
        clusters = self
        while True:
            links = clusters.links
            neighbour, strongest = _strongest(links.indptr, links.indices, links.data)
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
def _strongest(starts: np.ndarray, neighbours: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    neighbour, strongest = np.zeros(len(starts) - 1, np.int32), np.zeros(len(starts) - 1, np.int32)
    for row in range(len(neighbour)):
        for entry in range(starts[row], starts[row + 1]):
            if neighbours[entry] != row and weights[entry] > strongest[row]:
                neighbour[row], strongest[row] = neighbours[entry], weights[entry]
    return neighbour, strongest
