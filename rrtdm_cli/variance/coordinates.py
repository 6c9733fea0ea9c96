"""The free components as one vector, in units that do not depend on a basis or on a trait's scale.

A component is G = FΘF′, with F such that an eigenvalue of Θ is about the variance that it adds to a record, in residual
variances. The vector holds each Θ's triangle.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from rrtdm_cli.variance.components import Component, Matrices
from rrtdm_cli.variance.held_entries import HeldEntry, roots_meeting
from rrtdm_cli.variance.problem import Problem
from rrtdm_cli.variance.triangles import to_matrices, to_vector

# The least eigenvalues of Θ. The equations hold R⁻¹, so a residual has to stay further from 0.
_FLOOR, _RESIDUAL_FLOOR = 1e-6, 1e-4


class Coordinates:
    """Each trait's `scale` times its starting variances must be of about the right size."""

    def __init__(self, problem: Problem, scale: np.ndarray, held: Sequence[HeldEntry] = ()) -> None:
        self.components = problem.free
        self.sizes = [len(component) for component in problem.free]
        self.floors = [_FLOOR if component.key else _RESIDUAL_FLOOR for component in problem.free]
        self._frames = [_frame(problem, one) * np.sqrt(scale)[list(one.traits), None] for one in problem.free]
        self.held = list(held)
        gradients = np.array([self._gradient(entry) for entry in held]).reshape(len(held), len(self._floor))
        lengths = np.linalg.norm(gradients, axis=1)
        self.constraints = gradients / lengths[:, None]  # times the vector, they give the held values
        self._values = np.array([entry.value for entry in held]) / lengths

    @property
    def _floor(self) -> np.ndarray:
        return to_vector([floor * np.eye(size) for floor, size in zip(self.floors, self.sizes, strict=True)])

    def _gradient(self, entry: HeldEntry) -> np.ndarray:
        units = [np.zeros((size, size)) for size in self.sizes]
        units[self.components.index(entry.component)][entry.row, entry.column] = 0.5
        return self.of_gradients([unit + unit.T for unit in units])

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
            for unit in np.eye(len(frame) * (len(frame) + 1) // 2):
                yield component, frame @ to_matrices(unit, [len(frame)])[0] @ frame.T

    def clipped(self, vector: np.ndarray, most: float = np.inf) -> np.ndarray:
        """With no eigenvalue below its floor, or above `most`, as far as the held entries allow."""
        pairs = zip(map(np.linalg.eigh, to_matrices(vector, self.sizes)), self.floors, strict=True)
        matrices = [(vectors * values.clip(floor, most)) @ vectors.T for (values, vectors), floor in pairs]
        if self.held:
            roots = roots_meeting([np.linalg.cholesky(matrix) for matrix in matrices], self.constraints, self._values)
            matrices = [root @ root.T for root in roots]
        return to_vector(matrices)

    def can_hold(self) -> bool:
        """Whether any matrices that are clear of their floors have the held entries."""
        above_floor = self._values - self.constraints @ self._floor
        try:
            roots_meeting([np.eye(size) for size in self.sizes], self.constraints, above_floor)
        except np.linalg.LinAlgError:
            return False
        return True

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
