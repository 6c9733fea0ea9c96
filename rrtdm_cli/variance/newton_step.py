"""Newton's step for covariance matrices that must stay positive definite."""

import numpy as np
from scipy.linalg import block_diag

from rrtdm_cli.variance.components import Matrices
from rrtdm_cli.variance.held_entries import keeping, roots_meeting
from rrtdm_cli.variance.triangles import congruence, to_matrices, to_vector

_LAST_BARRIER = 1e-10  # in units of log-likelihood; it moves an estimate by its root, in standard errors
_MOST_NEWTON_STEPS = 100


def constrained_step(score: np.ndarray, information: np.ndarray, room: Matrices, held: np.ndarray) -> np.ndarray:
    """The d that maximises score·d − ½d′·information·d, while each of `room` plus its part of d stays semidefinite.

    Cutting the free step short would stall at a boundary, where most estimates of many components lie. This follows
    the central path of a logarithmic barrier, and so moves along the boundary as fast as inside. Also held·d = 0.
    """
    sizes, origin = [len(matrix) for matrix in room], to_vector(room)
    step = _solve_keeping(held, information, score)
    if all(np.linalg.eigvalsh(matrix)[0] > 0 for matrix in to_matrices(origin + step, sizes)):
        return step

    # The slack is kept as a root: its small eigenvalues would be lost in a sum with the large ones.
    spectra = map(np.linalg.eigh, room)
    roots = [vectors * np.sqrt(np.abs(values) + 0.1 * np.abs(values).mean() + 1e-3) for values, vectors in spectra]
    roots = roots_meeting(roots, held, held @ origin)
    identity, barrier = to_vector([np.eye(size) for size in sizes]), max(1.0, float(score @ step) / sum(sizes))
    while True:
        for _ in range(_MOST_NEWTON_STEPS):
            step = to_vector([root @ root.T for root in roots]) - origin
            scaling = block_diag(*map(congruence, roots))
            slope = scaling.T @ (score - information @ step)
            curvature = scaling.T @ information @ scaling
            move = _solve_keeping(held @ scaling, curvature + barrier * np.eye(len(step)), slope + barrier * identity)
            decrement = move @ (slope / barrier + identity)
            if decrement < (1e-6 if barrier == _LAST_BARRIER else 0.1):
                break
            moves = to_matrices(move, sizes)
            values = np.concatenate([np.linalg.eigvalsh(matrix) for matrix in moves])
            length = _line_search(values, move @ slope / barrier, move @ curvature @ move / barrier)
            roots = [r @ np.linalg.cholesky(np.eye(len(r)) + length * m) for r, m in zip(roots, moves, strict=True)]
        if barrier == _LAST_BARRIER:
            return step
        barrier = max(barrier / 20, _LAST_BARRIER)


def _solve_keeping(held: np.ndarray, curvature: np.ndarray, slope: np.ndarray) -> np.ndarray:
    step = np.linalg.solve(curvature, slope)
    return keeping(held, step, np.linalg.solve(curvature, held.T)) if len(held) else step


def _line_search(values: np.ndarray, slope: float, curvature: float) -> float:
    """Near the t ≤ 1 that maximises slope·t − ½curvature·t² + Σ log(1 + t·values)."""
    lengths = np.geomspace(1e-3, 1, 60) * min(1.0, 0.99 / max(-values.min(), 1e-300))
    gains = slope * lengths - curvature * lengths**2 / 2 + np.log1p(np.outer(lengths, values)).sum(axis=1)
    return float(lengths[gains.argmax()])


def anderson_weights(steps: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The weights, adding to 1, that make the shortest combination of the last iterations' `steps`.

    Average information is not the true curvature where data are few, the model is wrong or a matrix is singular, and
    its steps alone can then need a dozen iterations for each digit. That combination of the iterates is far nearer.
    """
    root = np.linalg.cholesky(information)
    differences = (steps[-1] - steps[:-1]) @ root
    lengths = np.maximum(np.linalg.norm(differences, axis=1), 1e-300)
    earlier = np.linalg.lstsq(differences.T / lengths, steps[-1] @ root, rcond=1e-4)[0] / lengths
    return np.append(earlier, 1 - earlier.sum())
