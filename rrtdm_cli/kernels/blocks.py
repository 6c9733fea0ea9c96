"""Dense algebra on the small blocks of one animal. A triangle is a lower one, stored row after row."""

import math

import numpy as np

from rrtdm_cli.kernels.jit import inline


def symmetric(triangles: np.ndarray) -> np.ndarray:
    """The matrices whose triangles lie along the last axis. Kernels use `unpack`."""
    size = math.isqrt(2 * triangles.shape[-1])
    matrices, (rows, columns) = np.empty((*triangles.shape[:-1], size, size)), np.tril_indices(size)
    matrices[..., rows, columns] = matrices[..., columns, rows] = triangles
    return matrices


@inline
def triangle(size: int) -> int:
    """The entries of a triangle, and so where row `size` of a larger one starts."""
    return (size * (size + 1)) >> 1


@inline
def clear(vector: np.ndarray, size: int) -> None:
    for i in range(size):
        vector[i] = 0.0


@inline
def clear_matrix(matrix: np.ndarray, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            matrix[i, j] = 0.0


@inline
def unpack(packed: np.ndarray, size: int, matrix: np.ndarray) -> None:
    """The symmetric matrix of a triangle."""
    for i in range(size):
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = packed[triangle(i) + j]


@inline
def pack(matrix: np.ndarray, size: int, packed: np.ndarray) -> None:
    for i in range(size):
        for j in range(i + 1):
            packed[triangle(i) + j] = matrix[i, j]


@inline
def multiply(a: np.ndarray, b: np.ndarray, rows: int, inner: int, columns: int, out: np.ndarray) -> None:
    """out = AB."""
    for i in range(rows):
        for j in range(columns):
            out[i, j] = 0.0
        for m in range(inner):
            factor = a[i, m]
            for j in range(columns):
                out[i, j] += factor * b[m, j]


@inline
def multiply_transposed(a: np.ndarray, b: np.ndarray, rows: int, inner: int, columns: int, out: np.ndarray) -> None:
    """out = A′B."""
    for i in range(rows):
        for j in range(columns):
            out[i, j] = 0.0
        for m in range(inner):
            factor = a[m, i]
            for j in range(columns):
                out[i, j] += factor * b[m, j]


@inline
def inverse_root(matrix: np.ndarray, size: int, least_pivot: float, root: np.ndarray) -> None:
    """The lower triangular F with F′F = matrix⁻¹. The matrix is overwritten.

    Pivots are kept at `least_pivot` or above, which is for callers who know that only rounding can take them lower.
    """
    for i in range(size):
        for j in range(size):
            root[i, j] = 1.0 if i == j else 0.0
    # Whole rows, although half of each is not needed: loops of one length make far better vector code.
    for m in range(size):
        reciprocal = 1.0 / max(matrix[m, m], least_pivot)
        for i in range(m + 1, size):
            factor = matrix[m, i] * reciprocal
            for j in range(size):
                matrix[i, j] -= factor * matrix[m, j]
                root[i, j] -= factor * root[m, j]
        scale = np.sqrt(reciprocal)
        for j in range(size):
            root[m, j] *= scale


@inline
def invert(matrix: np.ndarray, size: int, row: np.ndarray) -> None:
    """Invert a positive definite matrix in place, by Gauss-Jordan steps. `row` is scratch."""
    for m in range(size):
        reciprocal = 1.0 / matrix[m, m]
        for j in range(size):
            row[j] = (1.0 if j == m else matrix[m, j]) * reciprocal
        for i in range(size):
            factor = matrix[i, m]
            for j in range(size):
                matrix[i, j] = (0.0 if j == m else matrix[i, j]) - factor * row[j]
        for j in range(size):
            matrix[m, j] = row[j]


@inline
def semidefinite_root(matrix: np.ndarray, size: int, scale: np.ndarray, root: np.ndarray) -> None:
    """The upper triangular U with U′U = matrix, which is overwritten.

    A pivot that is mere rounding beside its entry of `scale` leaves a row of zeros.
    """
    for m in range(size):
        pivot = matrix[m, m]
        factor = 1.0 / np.sqrt(pivot) if pivot > 1e-11 * scale[m] else 0.0
        for j in range(size):
            root[m, j] = factor * matrix[m, j] if j >= m else 0.0
        for i in range(m + 1, size):
            factor = root[m, i]
            for j in range(size):
                matrix[i, j] -= factor * root[m, j]


@inline
def quadratic_form(matrix: np.ndarray, size: int, vector: np.ndarray) -> float:
    total = 0.0
    for i in range(size):
        for j in range(size):
            total += vector[i] * matrix[i, j] * vector[j]
    return total
