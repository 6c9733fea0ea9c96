"""A model's covariances as a list of the matrices that are estimated one by one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels.blocks import symmetric
from rrtdm_cli.model.covariances import Covariances, coefficient_indices, orthogonal_factor
from rrtdm_cli.model.matrices import ReadFile, read_matrix
from rrtdm_cli.model.structure import Structure

Matrices = list[np.ndarray]  # one for each of a list of components


@dataclass(frozen=True)
class Component:
    """A key of `covariances` or one of its independent parities; or the residual of one parity and stage."""

    label: str  # as the parameter file nests it: genetic, genetic.2, residual.1.3
    names: tuple[str, ...]  # of its rows
    traits: tuple[int, ...]  # of its rows
    key: str | None = None  # None for a residual
    rows: tuple[int, ...] = ()  # in its key's matrix
    cell: tuple[int, int] = (0, 0)  # a residual's parity and stage

    def __len__(self) -> int:
        return len(self.names)

    def is_named(self, name: str) -> bool:
        return self.label == name or self.label.startswith(f"{name}.")

    def of(self, covariances: Covariances) -> np.ndarray:
        if self.key is None:
            return covariances.residual[self.cell]
        return self.within(covariances.matrix(self.key))

    def within(self, matrix: np.ndarray) -> np.ndarray:
        return matrix[np.ix_(self.rows, self.rows)]


def components_of(structure: Structure) -> list[Component]:
    model, found = structure.model, []
    for key, effects in model.correlated.items():
        names = [
            f"{effect}_{name}" if len(effects) > 1 else name
            for effect in effects
            for name in structure.coefficient_names(effect)
        ]
        parts, (traits, parity, _) = {key: list(range(len(names)))}, coefficient_indices(structure, effects)
        if isinstance(model.covariances[key], dict):
            parts = {f"{key}.{p + 1}": np.flatnonzero(parity == p).tolist() for p in range(structure.parities)}
        for label, rows in parts.items():
            found.append(
                Component(label, tuple(names[r] for r in rows), tuple(traits[rows].tolist()), key, tuple(rows))
            )
    parities = [f".{p + 1}" for p in range(structure.parities)] if isinstance(model.residual.variances, dict) else [""]
    stages = [f".{stage + 1}" for stage in range(len(model.residual.breaks))] if model.residual.breaks else [""]
    for p, s in np.ndindex(len(parities), len(stages)):
        label = f"residual{parities[p]}{stages[s]}"
        found.append(Component(label, tuple(model.traits), tuple(range(structure.traits)), cell=(p, s)))
    return found


def read_component(component: Component, source: Any, key: str, read_file: ReadFile) -> np.ndarray:
    """Its matrix in a `source` that is nested by parity and stage as the model's own is."""
    for number in component.label.removeprefix(component.key or "residual").split(".")[1:]:
        parts = dict(enumerate(source, 1)) if isinstance(source, list) else source if isinstance(source, dict) else {}
        source = {str(place): part for place, part in parts.items()}.get(number)
        if source is None:
            raise InputError(f"{key}: has nothing for {component.label}; lay it out as the model's own")
    return read_matrix(source, len(component), key, read_file)


def with_matrices(covariances: Covariances, components: Sequence[Component], matrices: Matrices) -> Covariances:
    whole, residual = {}, covariances.residual.copy()
    for component, matrix in zip(components, matrices, strict=True):
        if component.key is None:
            residual[component.cell] = matrix
            continue
        if component.key not in whole:
            whole[component.key] = covariances.matrix(component.key)
        whole[component.key][np.ix_(component.rows, component.rows)] = matrix
    return Covariances(covariances.factors | {key: orthogonal_factor(m) for key, m in whole.items()}, residual)


def entries(matrices: Matrices) -> np.ndarray:
    """Their lower triangles, row after row."""
    return np.concatenate([matrix[np.tril_indices(len(matrix))] for matrix in matrices])


def from_entries(components: Sequence[Component], values: np.ndarray) -> Matrices:
    ends = np.cumsum([len(one) * (len(one) + 1) // 2 for one in components])
    return [symmetric(triangle) for triangle in np.split(values, ends[:-1])]


def entry_names(components: Sequence[Component]) -> list[tuple[str, str, str]]:
    """The component, row and column of each of `entries`."""
    return [
        (one.label, row, other) for one in components for i, row in enumerate(one.names) for other in one.names[: i + 1]
    ]


def spelled(structure: Structure, covariances: Covariances) -> dict[str, Any]:
    """`covariances` and `residual` as the parameter file has them."""

    def inline(matrix: np.ndarray) -> Any:
        # Fifteen digits drop the rounding of LL′, so that a held matrix reads as it was given.
        scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        matrix = np.where(np.abs(matrix) < 1e-14 * scale, 0.0, (matrix + matrix.T) / 2)
        rows = [[float(f"{value:.15g}") for value in row] for row in matrix]
        return rows[0][0] if len(rows) == 1 else rows

    model, components, keys = structure.model, components_of(structure), {}
    for key, source in model.covariances.items():
        parts = [inline(one.of(covariances)) for one in components if one.key == key]
        keys[key] = dict(enumerate(parts, 1)) if isinstance(source, dict) else parts[0]
    breaks = [int(start) if start.is_integer() else start for start in model.residual.breaks or []]
    parities = [[*map(inline, own[: len(breaks)])] if breaks else inline(own[0]) for own in covariances.residual]
    variances = dict(enumerate(parities, 1)) if isinstance(model.residual.variances, dict) else parities[0]
    return {"covariances": keys, "residual": {"breaks": breaks, "variances": variances} if breaks else variances}


def with_full_rank(covariances: Covariances, key: str) -> Covariances:
    """A twentieth is added to each of that matrix's variances, so that an estimate can move in every direction."""
    matrix = covariances.matrix(key)
    variances = np.diag(matrix)
    matrix += 0.05 * np.diag(np.where(variances > 1e-12 * variances.max(), variances, variances.mean()))
    return replace(covariances, factors=covariances.factors | {key: orthogonal_factor(matrix)})
