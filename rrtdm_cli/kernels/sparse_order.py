"""The order and the size of a sparse Cholesky factor, for a symmetric graph of levels."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from rrtdm_cli.kernels.jit import kernel

_MANY_LINKS = 100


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
