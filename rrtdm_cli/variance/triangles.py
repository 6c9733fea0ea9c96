"""Symmetric matrices as one vector: their triangles, covariances times √2, so that products of vectors are traces."""

import functools

import numpy as np

from rrtdm_cli.kernels.blocks import symmetric
from rrtdm_cli.variance.components import Matrices


@functools.cache
def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, columns = np.tril_indices(size)
    return rows, columns, np.where(rows == columns, 1, np.sqrt(2))


def to_vector(matrices: Matrices) -> np.ndarray:
    triangles = (_triangle(len(matrix)) for matrix in matrices)
    return np.concatenate([m[rows, columns] * w for m, (rows, columns, w) in zip(matrices, triangles, strict=True)])


def to_matrices(vector: np.ndarray, sizes: list[int]) -> Matrices:
    parts = np.split(vector, np.cumsum([size * (size + 1) // 2 for size in sizes])[:-1])
    return [symmetric(part / _triangle(size)[2]) for size, part in zip(sizes, parts, strict=True)]


def congruence(root: np.ndarray) -> np.ndarray:
    """The matrix that takes the vector of X to that of root · X · root′."""
    i, j, weights = _triangle(len(root))
    pairs = root[np.ix_(i, i)] * root[np.ix_(j, j)] + root[np.ix_(i, j)] * root[np.ix_(j, i)]
    return pairs * np.outer(weights, weights) / 2
