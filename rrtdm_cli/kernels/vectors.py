"""Long vectors, worked on side by side and summed in a fixed order."""

import numpy as np

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel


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


def scale_and_add(x: np.ndarray, factor: float, y: np.ndarray) -> None:
    """x = factor · x + y."""
    threads.each(lambda piece: _combine(factor, x[piece], 1.0, y[piece]), pieces(len(x)))


def column_squares(rows: np.ndarray) -> np.ndarray:
    def squares(piece: slice) -> np.ndarray:
        out = np.zeros(rows.shape[1])
        _column_squares(rows[piece], out)
        return out

    return np.sum(threads.each(squares, pieces(*rows.shape)), axis=0)


@hot_kernel
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@hot_kernel
def _column_squares(rows: np.ndarray, out: np.ndarray) -> None:
    if len(out) == 1:
        out[0] = _dot(rows[:, 0], rows[:, 0])
        return
    for i in range(len(rows)):
        for j in range(len(out)):
            out[j] += rows[i, j] * rows[i, j]


@hot_kernel
def _combine(x_factor: float, x: np.ndarray, y_factor: float, y: np.ndarray) -> None:
    for i in range(len(x)):
        x[i] = x_factor * x[i] + y_factor * y[i]
