"""How well a solution fits the records."""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.machine.pages import release

OUTLYING = 4  # residual standard deviations


@dataclass(frozen=True)
class Sums:
    """Each (traits, parities, classes). A standard residual is in the deviations that the model gives its record."""

    count: np.ndarray
    time: np.ndarray
    observed: np.ndarray
    residual: np.ndarray
    standard: np.ndarray
    standard_squares: np.ndarray
    outlying: np.ndarray

    def mean(self, sums: np.ndarray) -> np.ndarray:
        return np.divide(sums, self.count, out=np.full(sums.shape, np.nan), where=self.count > 0)


def residual_sums(equations: Equations, x: np.ndarray, edges: np.ndarray) -> tuple[Sums, Sums]:
    """By the classes of time that start at the `edges`, and by the residual's stages. Whole lactations are left out."""
    records, design, parities = equations.datum.records, equations.design, equations.structure.parities
    present = records.class_weights > 0
    covariance = np.linalg.inv(design.precision + ~present[:, :, None] * np.eye(design.sizes.traits))
    deviation = np.sqrt(np.einsum("ctt->ct", covariance))
    present &= records.class_stage[:, None] >= 0
    times, stages = np.nan_to_num(records.point_time), int(records.class_stage.max()) + 1
    time_class = np.searchsorted(edges[1:], times, side="right")
    shape, shares = (parities, len(edges), stages), {}

    def take(part: int, weighted: np.ndarray) -> None:
        own = records.records_of(part)
        sums = np.zeros((len(Sums.__annotations__), design.sizes.traits, np.prod(shape)))
        for start in range(0, len(weighted), 1 << 18):
            piece = slice(start, start + (1 << 18))
            point, kind = records.cell[own][piece].T
            cell = (records.class_parity[kind] * len(edges) + time_class[point]) * stages
            cell += np.maximum(records.class_stage, 0)[kind]
            for trait in range(design.sizes.traits):
                seen = present[kind, trait]
                residual = np.einsum("rt,rt->r", covariance[kind, trait], weighted[piece])
                standard = residual / deviation[kind, trait]
                terms = (1, times[point], records.values[own][piece, trait], residual, standard, np.square(standard))
                for total, term in zip(sums[:, trait], (*terms, np.abs(standard) > OUTLYING), strict=True):
                    total += np.bincount(cell, seen * term, len(total))
        for array in (records.cell, records.record_copy, records.values):
            release(array[own])
        shares[part] = sums.reshape(*sums.shape[:2], *shape)

    equations.residual(x, np.empty_like(x), take=take)
    total = np.sum([shares[part] for part in records.parts], axis=0)
    return Sums(*total.sum(axis=4)), Sums(*total.sum(axis=3))
