"""The order and the size of a sparse Cholesky factor, for a symmetric graph of levels."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from rrtdm_cli.kernels.jit import kernel

_MANY_LINKS = 100
_DENSE_LINKS = 300


def minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """SciPy orders only on the way to a factor, so this asks for one that keeps next to nothing."""
    if graph.shape[0] < 2:
        return np.arange(graph.shape[0])
    dominant = sparse.csc_array(graph.astype(bool).astype(float) + sparse.diags_array(np.diff(graph.indptr) + 1.0))
    options = {"SymmetricMode": True}
    return np.argsort(spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).perm_c)


def quick_order(links: sparse.csr_array) -> np.ndarray:
    """Minimum degree spends its time on the levels with many links, which it puts last in any case."""
    degree = np.diff(links.indptr)
    order = np.argsort(degree, kind="stable")
    few = np.flatnonzero(degree <= max(_MANY_LINKS, 4 * np.median(degree))) if len(degree) else order
    order[: len(few)] = few[minimum_degree(links[few][:, few])]
    return order


def order_in_waves(links: sparse.csr_array) -> np.ndarray:
    """Nearly minimum degree, in seconds for a pedigree of millions, where SciPy's takes minutes.

    Each wave eliminates unlinked levels with up to twice the fewest links. What is left then fills in whole anyway.
    """
    graph, left, waves = links.astype(bool), np.arange(links.shape[0]), []
    while len(left) and (degree := np.diff(graph.indptr)).min() <= _DENSE_LINKS:
        few = np.flatnonzero(degree <= min(max(2 * degree.min(), degree.min() + 2), _DENSE_LINKS))
        taken = _unlinked(graph.indptr, graph.indices, few[np.argsort(degree[few], kind="stable")])
        waves.append(left[taken])
        through, left = graph[taken][:, ~taken], left[~taken]
        graph = graph[~taken][:, ~taken] + through.T.tocsr() @ through
    return np.concatenate([*waves, left[np.argsort(np.diff(graph.indptr), kind="stable")]])


@kernel
def _unlinked(starts: np.ndarray, neighbours: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    taken, blocked = np.zeros(len(starts) - 1, np.bool_), np.zeros(len(starts) - 1, np.bool_)
    for level in candidates:
        if not blocked[level]:
            taken[level] = True
            for entry in range(starts[level], starts[level + 1]):
                blocked[neighbours[entry]] = True
    return taken


@kernel
def elimination_tree(starts: np.ndarray, neighbours: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each level's parent in the elimination tree, or -1, and the factor's rows below its own."""
    parent, seen = np.full(len(sizes), -1), np.full(len(sizes), -1)
    below = np.zeros(len(sizes), np.int64)
    for row in range(len(sizes)):
        for entry in range(starts[row], starts[row + 1]):
            level = np.int64(neighbours[entry])
            while level < row and seen[level] != row:
                seen[level] = row
                below[level] += sizes[row]
                if parent[level] < 0:
                    parent[level] = row
                level = parent[level]
    return parent, below
