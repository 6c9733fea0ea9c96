"""A model's covariances and residual variances, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.matrices import NoteBending, ReadFile, is_file_name, read_matrix
from rrtdm_cli.model.schema.models import Model
from rrtdm_cli.model.structure import Structure

# Gives a checked matrix from its source, size and key.
_Read = Callable[..., np.ndarray]


@dataclass(frozen=True)
class Covariances:
    # By key of `covariances`, an L (own coefficients, rank) with orthogonal columns and LL′ the covariance.
    factors: dict[str, np.ndarray]
    residual: np.ndarray  # (parities or 1, stages, traits, traits)

    def matrix(self, key: str) -> np.ndarray:
        return self.factors[key] @ self.factors[key].T

    def loadings(self, structure: Structure, effects: tuple[str, ...]) -> dict[str, np.ndarray]:
        """Each effect's coefficients as a function of independent standard ones, which these effects share."""
        sets = {key: names for key, names in structure.model.correlated.items() if names[0] in effects}
        rank = sum(self.factors[key].shape[1] for key in sets)
        loadings = {name: np.zeros((structure.size(name), rank)) for name in effects}
        column = 0
        for key, names in sets.items():
            factor = structure.padded(names, self.factors[key], axis=0)
            ends = np.cumsum([structure.size(name) for name in names])
            for name, rows in zip(names, np.split(factor, ends[:-1]), strict=True):
                loadings[name][:, column : column + factor.shape[1]] = rows
            column += factor.shape[1]
        return loadings


def orthogonal_factor(matrix: np.ndarray) -> np.ndarray:
    """L with LL′ = matrix and orthogonal columns, the longest first.

    Rotating the Cholesky factor keeps small variances exact beside large ones, which eigenvectors would not.
    """
    root = np.linalg.cholesky(matrix)
    return root @ np.linalg.svd(root)[2].T


def covariance_files(model: Model) -> list[str]:
    """The files that `read_covariances` will ask for."""

    def by_parity(source: Any) -> list[Any]:
        return list(source.values()) if isinstance(source, dict) else [source]

    residuals = by_parity(model.residual.variances)
    if model.residual.breaks:
        residuals = [stage for stages in residuals if isinstance(stages, list) for stage in stages]
    sources = [part for source in model.covariances.values() for part in by_parity(source)]
    return sorted({source for source in sources + residuals if is_file_name(source)})


def read_covariances(
    structure: Structure, key: str, read_file: ReadFile, note_bending: NoteBending | None = None
) -> Covariances:
    """`key` is the model's, for messages. Without `note_bending` nothing is bent."""
    for name in structure.model.bend:
        if name not in (known := [*structure.model.covariances, "residual"]):
            raise InputError(f"{key}.bend: the model has no matrix {name!r}; name any of {', '.join(known)}")

    def reader(name: str) -> _Read:
        offer = f"have it bent by adding `bend: [{name}]` to the model"
        bending = "" if note_bending is None else note_bending if name in structure.model.bend else offer
        return partial(read_matrix, read_file=read_file, bending=bending)

    factors = {}
    for name, effects in structure.model.correlated.items():
        rank = structure.model.rank.get(name)
        source, where = structure.model.covariances[name], f"{key}.covariances.{name}"
        if isinstance(source, dict):
            matrix = _independent_parities(structure, effects, source, where, reader(name))
        else:
            matrix = reader(name)(source, structure.own_size(*effects), where, semidefinite=rank is not None)
        factors[name] = orthogonal_factor(matrix) if rank is None else _reduced(matrix, rank, f"{key}.rank.{name}")
    return Covariances(factors, _residual(structure, f"{key}.residual", reader("residual")))


def _reduced(matrix: np.ndarray, rank: int, key: str) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    if rank > (positive := int(np.sum(values > 1e-12 * values[-1]))):
        raise InputError(f"{key}: the matrix has only {positive} positive eigenvalues; ask for that rank or less")
    return (vectors * np.sqrt(np.abs(values)))[:, : -rank - 1 : -1].copy()


def _by_parity(source: dict[Any, Any], parities: int, key: str) -> list[Any]:
    given = {str(parity).lstrip("0"): value for parity, value in source.items()}
    wanted = [str(parity + 1) for parity in range(parities)]
    if len(source) != parities or set(given) != set(wanted):
        raise InputError(
            f"{key}: given for parities {', '.join(map(str, source)) or 'none'}; "
            f"give one for each of {', '.join(wanted)}"
        )
    return [given[parity] for parity in wanted]


def coefficient_indices(structure: Structure, effects: tuple[str, ...]) -> np.ndarray:
    """(3, rows of their matrix): each row's trait in the model, its parity and its term."""
    indices = np.hstack([np.indices(structure.shape(name)).reshape(3, -1) for name in effects])
    return indices[:, structure.own_places(*effects)]


def _independent_parities(
    structure: Structure, effects: tuple[str, ...], source: dict[Any, Any], key: str, read: _Read
) -> np.ndarray:
    if not all(structure.model.effects[name].per_parity for name in effects):
        raise InputError(f"{key}: a matrix for each parity needs `per_parity: true`; set that, or give one matrix")
    _, parity_of, _ = coefficient_indices(structure, effects)
    matrix = np.zeros((len(parity_of), len(parity_of)))
    for parity, part in enumerate(_by_parity(source, structure.parities, key)):
        rows = np.flatnonzero(parity_of == parity)
        matrix[np.ix_(rows, rows)] = read(part, len(rows), f"{key}.{parity + 1}")
    return matrix


def _residual(structure: Structure, key: str, read: _Read) -> np.ndarray:
    breaks, source = structure.model.residual.breaks, structure.model.residual.variances

    def stages(variances: Any, where: str) -> list[np.ndarray]:
        if breaks is None:
            return [read(variances, structure.traits, where)]
        if not isinstance(variances, list) or len(variances) != len(breaks):
            count = len(variances) if isinstance(variances, list) else 1
            raise InputError(
                f"{where}: {count} variances for {len(breaks)} breaks; give a list with one for each break"
            )
        return [
            read(variance, structure.traits, f"{where}, stage {stage}") for stage, variance in enumerate(variances, 1)
        ]

    key += ".variances" if breaks else ""
    if not isinstance(source, dict):
        return np.array([stages(source, key)])
    parts = _by_parity(source, structure.parities, key)
    return np.array([stages(part, f"{key}.{parity}") for parity, part in enumerate(parts, 1)])


def residual_stage(breaks: list[float] | None, times: np.ndarray) -> np.ndarray:
    """From 0; a time before the first break joins the first stage."""
    return np.searchsorted((breaks or [])[1:], times, side="right")
