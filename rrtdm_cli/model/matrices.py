"""Read and check one covariance matrix, as the parameter file spells it."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from rrtdm_cli.errors import InputError

# Gives the text of a file that the parameter file names.
ReadFile = Callable[[str], str]
# Is told the key of a matrix that was bent, and the matrix before and after.
NoteBending = Callable[[str, np.ndarray, np.ndarray], None]

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")
# Of the scaled matrix: a printed matrix may differ from its transpose in the last digit, and no further.
_ASYMMETRY = 1e-6
_LEAST_EIGENVALUE = 1e-12


def is_file_name(source: Any) -> bool:
    return isinstance(source, str) and not re.fullmatch(r"[-+.,\d\s]*([eEdD][-+]?\d+)?", source)


def read_matrix(
    source: Any, size: int, key: str, read_file: ReadFile, semidefinite: bool = False, bending: NoteBending | str = ""
) -> np.ndarray:
    """A checked `size` × `size` matrix from a number, a list of rows or a file.

    One that is not positive definite is bent if `bending` is a function; a text is offered as a cure instead.
    """
    if is_file_name(source):
        return matrix_of_text(read_file(source), size, f"{key} ({source})", semidefinite, bending)
    listed = source if isinstance(source, list) else [source]
    rows = [[_number(cell, key) for cell in (row if isinstance(row, list) else [row])] for row in listed]
    return _checked(rows, size, key, semidefinite, bending)


def matrix_of_text(text: str, size: int, key: str, semidefinite: bool, bending: NoteBending | str) -> np.ndarray:
    return _checked(_rows_of_text(text, size, key), size, key, semidefinite, bending)


def _checked(
    rows: list[list[float]], size: int, key: str, semidefinite: bool, bending: NoteBending | str
) -> np.ndarray:
    matrix = _square(rows, size, key)
    _check(matrix, key)
    matrix = (matrix + matrix.T) / 2
    if semidefinite or is_definite(matrix):
        return matrix
    if callable(bending) and is_definite(bent := bend(matrix)):
        bending(key, matrix, bent)
        return bent
    offer = f", or {bending}" if isinstance(bending, str) and bending else ""
    raise InputError(
        f"{key}: the matrix is not positive definite, with a smallest eigenvalue of "
        f"{np.linalg.eigvalsh(matrix)[0]:.3g}; look for a misprint or too few digits, or estimate it again{offer}"
    )


def size_of_text(text: str) -> int:
    """Of a matrix file whose size nothing else gives: its rows, each on a line."""
    return len(_number_lines(text))


def is_definite(matrix: np.ndarray) -> bool:
    deviations = np.sqrt(np.diag(matrix))
    return bool(np.linalg.eigvalsh(matrix / np.outer(deviations, deviations))[0] >= _LEAST_EIGENVALUE)


def bend(matrix: np.ndarray) -> np.ndarray:
    """Schaeffer's 1.5.2: each negative eigenvalue v becomes p(B − v)² / (100B² + 1), and the eigenvectors stay.

    B is twice their sum and p the least positive one. His rule leaves a singular matrix so, hence a floor of 0.0001p.
    """
    values, vectors = np.linalg.eigh(matrix)
    low = values <= 1e-10 * values[-1]
    twice_sum, least = 2 * values[low].sum(), values[~low][0]
    values[low] = least * np.maximum((twice_sum - values[low]) ** 2 / (100 * twice_sum**2 + 1), 1e-4)
    bent = (vectors * values) @ vectors.T
    return (bent + bent.T) / 2


def bending_change(before: np.ndarray, after: np.ndarray) -> dict[str, float]:
    deviations = [np.sqrt(np.diag(matrix)) for matrix in (before, after)]
    old, new = (matrix / np.outer(d, d) for matrix, d in zip((before, after), deviations, strict=True))
    return {
        "least_eigenvalue_before": float(np.linalg.eigvalsh(before)[0]),
        "least_eigenvalue_after": float(np.linalg.eigvalsh(after)[0]),
        "largest_variance_change": float(np.abs(np.diag(after) / np.diag(before) - 1).max()),
        "largest_correlation_change": float(np.abs(new - old).max()),
    }


def describe_bending(before: np.ndarray, after: np.ndarray) -> str:
    return (
        "bent, so that its smallest eigenvalue goes from {least_eigenvalue_before:.3g} to "
        "{least_eigenvalue_after:.3g}; variances change by up to {largest_variance_change:.1%}, "
        "and correlations by up to {largest_correlation_change:.3f}"
    ).format(**bending_change(before, after))


def _number(cell: Any, where: str) -> float:
    text = str(cell).strip().replace("−", "-")
    if _NUMBER.fullmatch(text) and math.isfinite(value := float(text.lower().replace("d", "e"))):
        return value
    raise InputError(f"{where}: {str(cell)[:40]!r} is not a number; write numbers as in 0.25 or 2.5e-1")


def _number_lines(text: str) -> list[tuple[int, str]]:
    lines = [(number, re.sub("#.*|[\"']", "", line).strip()) for number, line in enumerate(text.splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line.strip(",; \t")]
    while lines and lines[0][1][0].isalpha():  # a title
        del lines[0]
    return lines


def _rows_of_text(text: str, size: int, key: str) -> list[list[float]]:
    lines = _number_lines(text)
    apart = [(number, re.split(r"[\s;]+", line.strip("; \t"))) for number, line in lines]
    # Commas are decimal where every cell reads so, and the count of cells then fits the matrix.
    decimal = all(_NUMBER.fullmatch(cell.replace(",", ".").replace("−", "-")) for _, row in apart for cell in row)
    if decimal and sum(len(row) for _, row in apart) in (size * size, size * (size + 1) // 2):
        cells = [(number, [cell.replace(",", ".") for cell in row]) for number, row in apart]
    else:
        cells = [(number, re.split(r"[\s,;]+", line.strip(",; \t"))) for number, line in lines]
    return [[_number(cell, f"{key}, line {number}") for cell in row] for number, row in cells]


def _square(rows: list[list[float]], size: int, key: str) -> np.ndarray:
    lengths = [len(row) for row in rows]
    values = [value for row in rows for value in row]
    matrix = np.zeros((size, size))
    # A square may be wrapped over more lines, as Fortran prints it; a triangle must show which one it is.
    if lengths == list(range(1, size + 1)):
        matrix[np.tril_indices(size)] = values
    elif lengths == list(range(size, 0, -1)):
        matrix.T[np.triu_indices(size)] = values
    elif len(values) == size * size and (len(rows) == 1 or max(lengths) <= size) and lengths[0] > 1:
        matrix = np.reshape(values, (size, size))
        if np.any(np.triu(matrix, 1)) == np.any(np.tril(matrix, -1)):
            return matrix
        raise InputError(
            f"{key}: the matrix is not symmetric, as one triangle is all zeros; fill it in or leave it out"
        )
    else:
        shape = (
            f"{len(rows)} × {lengths[0]}" if len(set(lengths)) == 1 else f"{len(values)} numbers in {len(rows)} rows"
        )
        raise InputError(
            f"{key}: the matrix is of the wrong size, {shape} where {size} × {size} is needed; give a row for each "
            "trait, parity and term, in that order, as the square or as a triangle"
        )
    return matrix + np.tril(matrix, -1).T


def _check(matrix: np.ndarray, key: str) -> None:
    variances = np.diag(matrix)
    if (variances <= 0).any():
        row = int(np.argmax(variances <= 0))
        raise InputError(
            f"{key}: the matrix is not positive definite, since the variance in row {row + 1} is {variances[row]:g}; "
            "make it larger than 0"
        )
    correlations = matrix / np.outer(np.sqrt(variances), np.sqrt(variances))
    asymmetry = np.abs(correlations - correlations.T)
    if asymmetry.max() > _ASYMMETRY:
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(
            f"{key}: the matrix is not symmetric, with {matrix[i, j]:g} in row {i + 1}, column {j + 1} "
            f"and {matrix[j, i]:g} in row {j + 1}, column {i + 1}; correct one of them"
        )
