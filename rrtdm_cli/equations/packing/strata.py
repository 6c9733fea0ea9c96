"""Find the parts of a population that hardly mix, such as regions and breeds.

The level of such a part is almost confounded with its herds' and its curves' levels. Unless the coarse space can move
it alone, it converges so slowly that the residual does not show its error.
"""

import numpy as np
from scipy import linalg, sparse

from rrtdm_cli.kernels.distinct_rows import distinct_rows
from rrtdm_cli.kernels.jit import kernel
from rrtdm_cli.pedigree.families import Families

_MOST_STRATA = 8
_MOST_CLASSES = 1500
_LEAST_NODES_A_STOCK = 300
_LEAST_ASSOCIATION = 0.5  # a squared canonical correlation


def stocks(families: Families) -> np.ndarray:
    """Each node's stock: a set of unknown-parent groups whose descendants mate mostly among themselves."""
    if families.groups < 2:
        return np.zeros(len(families), np.uint8)
    lines = _line_groups(families.parents, families.groups)
    ends = lines[families.groups :]
    stock_of_group = _clusters(ends.ravel(), ends[:, ::-1].ravel(), families.groups)
    stock = np.append(stock_of_group, 0).astype(np.uint8)[np.where(lines[:, 1] >= 0, lines[:, 1], lines[:, 0])]
    sizes = np.bincount(stock)
    merged = np.where(sizes < _LEAST_NODES_A_STOCK, sizes.argmax(), np.arange(len(sizes)))
    return np.unique(merged, return_inverse=True)[1].astype(np.uint8)[stock]


def herd_strata(herd: np.ndarray, classifications: list[np.ndarray], herds: int) -> np.ndarray:
    """Each herd's stratum, from each lactation's herd and its class in each of several classifications."""
    strata = np.zeros(herds, np.int64)
    for classes in classifications:
        if classes.max() < _MOST_CLASSES:
            finer = np.unique(strata * _MOST_STRATA + _clusters(herd, classes, herds), return_inverse=True)[1]
            strata = finer if finer.max(initial=0) < 2 * _MOST_STRATA else strata
    return strata.astype(np.int32)


def _clusters(row: np.ndarray, column: np.ndarray, rows: int) -> np.ndarray:
    """Cluster rows by the columns that they occur with: correspondence analysis, with a pivoted QR for the centres."""
    known = (row >= 0) & (column >= 0)
    if not known.any() or not 0 < column.max() < _MOST_CLASSES:
        return np.zeros(rows, np.int64)
    first, times, _ = distinct_rows([row, column])
    first, times = first[known[first]], times[known[first]]
    counts = sparse.csr_array((times.astype(float), (row[first], column[first])), shape=(rows, column.max() + 1))
    row_scale, column_scale = (1 / np.sqrt(np.maximum(counts.sum(axis=axis), 1)) for axis in (1, 0))
    scaled = sparse.diags_array(row_scale) @ counts @ sparse.diags_array(column_scale)
    values, vectors = np.linalg.eigh((scaled.T @ scaled).toarray())
    scores = scaled @ vectors[:, -int(np.clip(np.sum(values > _LEAST_ASSOCIATION), 1, _MOST_STRATA)) :]
    centres = linalg.qr(scores.T, mode="r", pivoting=True)[1][: scores.shape[1]]
    left, _, right = np.linalg.svd(scores[centres].T, full_matrices=False)
    return np.abs(scores @ left @ right).argmax(axis=1)


@kernel
def _line_groups(parents: np.ndarray, groups: int) -> np.ndarray:
    """(nodes, 2): the group at the end of the sire line and of the dam line, or -1."""
    lines = np.empty_like(parents)
    for node in range(len(parents)):
        for side in range(2):
            parent = parents[node, side]
            lines[node, side] = node if node < groups else lines[parent, side] if parent >= 0 else -1
    return lines
