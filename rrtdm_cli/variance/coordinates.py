"""The free components as one vector, in units that do not depend on a basis or on a trait's scale.

A component is G = FΘF′, with F such that an eigenvalue of Θ is about the variance that it adds to a record, in residual
variances. The vector holds each Θ's triangle, its covariances times √2, so that products of vectors are traces.
"""

import functools
from collections.abc import Iterator

import numpy as np

from rrtdm_cli.kernels.blocks import symmetric
from rrtdm_cli.variance.components import Component, Matrices
from rrtdm_cli.variance.problem import Problem

# The least eigenvalues of Θ. The equations hold R⁻¹, so a residual has to stay further from 0.
_FLOOR, _RESIDUAL_FLOOR = 1e-6, 1e-4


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


class Coordinates:
    """Each trait's `scale` times its starting variances must be of about the right size."""

    def __init__(self, problem: Problem, scale: np.ndarray) -> None:
        self.components = problem.free
        self.sizes = [len(component) for component in problem.free]
        self.floors = [_FLOOR if component.key else _RESIDUAL_FLOOR for component in problem.free]
        self._frames = [_frame(problem, one) * np.sqrt(scale)[list(one.traits), None] for one in problem.free]

    def of(self, matrices: Matrices) -> np.ndarray:
        inverses = map(np.linalg.inv, self._frames)
        return to_vector([inverse @ m @ inverse.T for inverse, m in zip(inverses, matrices, strict=True)])

    def of_gradients(self, matrices: Matrices) -> np.ndarray:
        return to_vector([frame.T @ m @ frame for frame, m in zip(self._frames, matrices, strict=True)])

    def matrices(self, vector: np.ndarray) -> Matrices:
        return [f @ m @ f.T for f, m in zip(self._frames, to_matrices(vector, self.sizes), strict=True)]

    def directions(self) -> Iterator[tuple[Component, np.ndarray]]:
        """For each coordinate, its component and what a unit of it adds to that."""
        for component, frame in zip(self.components, self._frames, strict=True):
            for unit in np.eye(len(_triangle(len(frame))[0])):
                yield component, frame @ to_matrices(unit, [len(frame)])[0] @ frame.T

    def clipped(self, vector: np.ndarray, most: float = np.inf) -> np.ndarray:
        """With no eigenvalue below its floor, or above `most`."""
        pairs = zip(map(np.linalg.eigh, to_matrices(vector, self.sizes)), self.floors, strict=True)
        return to_vector([(vectors * values.clip(floor, most)) @ vectors.T for (values, vectors), floor in pairs])

    def slack(self, vector: np.ndarray) -> Matrices:
        return [
            m - floor * np.eye(len(m)) for m, floor in zip(to_matrices(vector, self.sizes), self.floors, strict=True)
        ]

    def ranks(self, vector: np.ndarray) -> list[int]:
        """Each component's eigenvalues that are clear of the floor."""
        pairs = zip(self.slack(vector), self.floors, strict=True)
        return [int(np.sum(np.linalg.eigvalsh(slack) > floor)) for slack, floor in pairs]


def _frame(problem: Problem, component: Component) -> np.ndarray:
    variances = np.diag(component.of(problem.start))
    if component.key is None:
        return np.diag(np.sqrt(variances))
    information = component.within(problem.record_information(component.key))
    # A coefficient that no record has takes its unit from its starting value.
    own = np.diag(information)
    information = information + np.diag(np.where(own > 0, 1e-9 * own, 1 / variances))
    return np.linalg.inv(np.linalg.cholesky(information)).T
