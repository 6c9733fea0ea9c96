"""Breed values down a pedigree."""

import numpy as np

from rrtdm_cli.kernels.jit import hot_kernel


@hot_kernel
def inherit(parents: np.ndarray, values: np.ndarray) -> None:
    """Mendelian sampling terms (nodes, size) become breeding values."""
    for node in range(len(parents)):
        for side in range(2):
            if parents[node, side] >= 0:
                for j in range(values.shape[1]):
                    values[node, j] += 0.5 * values[parents[node, side], j]
