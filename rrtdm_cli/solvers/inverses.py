"""Generalised inverses, since fixed effects are seldom of full rank."""

import numpy as np
from scipy.linalg import lapack

from rrtdm_cli.cluster.ranks import ALONE, Ranks
from rrtdm_cli.kernels import threads, vectors
from rrtdm_cli.kernels.jit import hot_kernel

# Of a matrix scaled to a unit diagonal. Rounding leaves about 1e-13 of a true 0, and 1e-12 in a national population's
# sums. The flattest direction that matters, the level of all its breeding values, has 1e-8 or more.
_ZERO, _ZERO_IF_LARGE = 1e-11, 1e-10
_PANEL = 48  # columns, so that a panel stays in the cache


def _unit_scale(diagonal: np.ndarray) -> np.ndarray:
    return np.divide(1, np.sqrt(np.abs(diagonal)), out=np.zeros_like(diagonal), where=diagonal > 0)


def pseudo_inverses(blocks: np.ndarray) -> np.ndarray:
    """Of symmetric blocks (count, size, size), in place."""

    def invert(piece: slice) -> None:
        own = blocks[piece]
        if own.shape[1] == 1:
            np.divide(1, own, out=own, where=own > 0)
            return
        scale = _unit_scale(np.einsum("ijj->ij", own))[:, :, None]
        values, vectors = np.linalg.eigh(own * scale * scale.swapaxes(1, 2))
        vectors *= scale * _unit_scale(np.where(values > _ZERO, values, 0))[:, None, :]
        np.matmul(vectors, vectors.swapaxes(1, 2), out=own)

    threads.each(invert, vectors.pieces(len(blocks), 4 * blocks.shape[1] ** 3))
    return blocks


def times_blocks(blocks: np.ndarray, rows: np.ndarray, out: np.ndarray) -> float:
    """Each row times its block. Returns the product of `rows` and `out`."""
    pieces = vectors.pieces(len(rows), 4 * rows.shape[1] ** 2)
    return float(sum(threads.each(lambda piece: _times_blocks(blocks[piece], rows[piece], out[piece]), pieces)))


@hot_kernel
def _times_blocks(blocks: np.ndarray, rows: np.ndarray, out: np.ndarray) -> float:
    energy = 0.0
    if rows.shape[1] == 1:
        for row in range(len(rows)):
            out[row, 0] = blocks[row, 0, 0] * rows[row, 0]
            energy += out[row, 0] * rows[row, 0]
        return energy
    for row in range(len(rows)):
        for i in range(rows.shape[1]):
            total = 0.0
            for j in range(rows.shape[1]):
                total += blocks[row, i, j] * rows[row, j]
            out[row, i] = total
            energy += total * rows[row, i]
    return energy


class SemidefiniteSolver:
    """Solves with a dense singular matrix, by a Cholesky factor U that pivots and stops at the matrix's rank.

    The inverse is the sum of PP′ over panels of columns of U⁻¹. Each is read once a solve, and the ranks divide them.
    """

    def __init__(self, matrix: np.ndarray, ranks: Ranks = ALONE, large: bool = False) -> None:
        """The matrix is overwritten."""
        scale = _unit_scale(np.diag(matrix).copy())
        matrix *= scale
        matrix *= scale[:, None]
        factor, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=_ZERO_IF_LARGE if large else _ZERO, overwrite_a=True)
        self._independent, self._ranks = pivots[:rank] - 1, ranks
        root = lapack.dtrtri(factor[:rank, :rank], overwrite_c=True)[0] if rank else factor[:0, :0]
        self._panels = [
            np.triu(root[: first + _PANEL, first : first + _PANEL], -first)
            * scale[self._independent[: first + _PANEL], None]
            for first in range(ranks.rank * _PANEL, rank, ranks.count * _PANEL)
        ]

    def solve(self, right: np.ndarray) -> np.ndarray:
        ordered, total = right[self._independent], np.zeros(len(self._independent))
        for panel in self._panels:
            total[: len(panel)] += panel @ (ordered[: len(panel)] @ panel)
        self._ranks.add_up(total)
        solution = np.zeros_like(right)
        solution[self._independent] = total
        return solution
