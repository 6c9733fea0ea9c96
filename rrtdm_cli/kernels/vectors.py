"""Long vectors, worked on side by side and summed in a fixed order."""

import numpy as np

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel

_REPEATS = 128  # rows that are taken as one, for longer loops


def pieces(length: int, width: int = 1) -> list[slice]:
    """Rows of `width` doubles, in pieces that are worth a hand-over to another thread."""
    return [slice(*span) for span in threads.spans(length, max(1, (1 << 18) // max(width, 1)))]


def clear(x: np.ndarray) -> None:
    threads.each(lambda piece: x[piece].fill(0), pieces(len(x)))


def copy(source: np.ndarray, target: np.ndarray) -> None:
    threads.each(lambda piece: np.copyto(target[piece], source[piece]), pieces(len(source)))


def negate(x: np.ndarray) -> None:
    threads.each(lambda piece: np.negative(x[piece], out=x[piece]), pieces(len(x)))


def dot(x: np.ndarray, y: np.ndarray) -> float:
    return float(sum(threads.each(lambda piece: _dot(x[piece], y[piece]), pieces(len(x)))))


def add_multiple(x: np.ndarray, factor: float, y: np.ndarray) -> None:
    """x += factor · y."""
    threads.each(lambda piece: _combine(1.0, x[piece], factor, y[piece]), pieces(len(x)))


def add_multiple_closely(x: np.ndarray, remainder: np.ndarray, factor: float, y: np.ndarray) -> None:
    """x + remainder += factor · y, where the remainder is what x is too coarse for."""
    threads.each(lambda piece: _add_closely(x[piece], remainder[piece], factor, y[piece]), pieces(len(x)))


def scale_and_add(x: np.ndarray, factor: float, y: np.ndarray) -> None:
    """x = factor · x + y."""
    threads.each(lambda piece: _combine(factor, x[piece], 1.0, y[piece]), pieces(len(x)))


def weighted_squares(rows: np.ndarray, weights: np.ndarray) -> float:
    """The sum of all squares, each with its column's weight."""
    repeated = np.tile(weights, _REPEATS)
    return float(sum(threads.each(lambda piece: _weighted_squares(rows[piece].ravel(), repeated), pieces(*rows.shape))))


@hot_kernel
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@hot_kernel
def _weighted_squares(x: np.ndarray, weights: np.ndarray) -> float:
    total = 0.0
    for first in range(0, len(x), max(len(weights), 1)):
        stretch = x[first : first + len(weights)]
        for i in range(len(stretch)):
            total += weights[i] * stretch[i] * stretch[i]
    return total


@hot_kernel
def _add_closely(x: np.ndarray, remainder: np.ndarray, factor: float, y: np.ndarray) -> None:
    for i in range(len(x)):
        total = np.float64(x[i]) + remainder[i] + factor * y[i]
        x[i] = total
        remainder[i] = total - x[i]


@hot_kernel
def _combine(x_factor: float, x: np.ndarray, y_factor: float, y: np.ndarray) -> None:
    for i in range(len(x)):
        x[i] = x_factor * x[i] + y_factor * y[i]
