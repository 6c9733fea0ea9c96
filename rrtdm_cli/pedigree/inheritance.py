"""Breed values down a pedigree."""

import numpy as np

from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.pedigree.families import Families


@hot_kernel
def inherit(parents: np.ndarray, values: np.ndarray) -> None:
    """Mendelian sampling terms (nodes, size) become breeding values."""
    for node in range(len(parents)):
        for side in range(2):
            if parents[node, side] >= 0:
                for j in range(values.shape[1]):
                    values[node, j] += 0.5 * values[parents[node, side], j]


def add_parent_averages(families: Families, wanted: np.ndarray, values: np.ndarray) -> None:
    """To the `wanted` nodes, oldest first."""
    _add_parent_averages(0, families.owned_core, families.parents, wanted, values)
    families.core_halo.fetch(values)
    _add_parent_averages(families.core, len(families), families.parents, wanted, values)


@hot_kernel
def _add_parent_averages(first: int, last: int, parents: np.ndarray, wanted: np.ndarray, values: np.ndarray) -> None:
    for node in range(first, last):
        for parent in parents[node]:
            if wanted[node] and parent >= 0:
                for j in range(values.shape[1]):
                    values[node, j] += 0.5 * values[parent, j]
