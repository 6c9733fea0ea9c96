"""An approximate inverse of the marker effects' equations, once the animals are eliminated.

Those are about I + Z′WZ ⊗ Ψ̄, where WᵢΨ̄ is the information that reaches animal i's markers. Each chromosome's block is
inverted through the eigenvectors of both factors.
"""

import os

import numpy as np

from rrtdm_cli.genomics.marker_model import MarkerModel
from rrtdm_cli.genomics.marker_spectra import spectra
from rrtdm_cli.kernels import threads


class MarkerBlocks:
    def __init__(self, markers: MarkerModel, chromosome: np.ndarray, weights: np.ndarray, mean: np.ndarray) -> None:
        """`weights` is W, and `mean` is Ψ̄."""
        strengths, self._directions = np.linalg.eigh(mean)
        strengths = np.maximum(strengths, 0) * float(os.environ.get("MS", 1))
        self._blocks = [
            (block, (1 / (1 + np.outer(block.values, strengths))).astype(np.float32))
            for block in spectra(markers, chromosome, weights)
        ]
        self._level = 1 / (1 + markers.level_deviation**2 * weights.sum() * strengths)

    def solve(self, right: np.ndarray) -> np.ndarray:
        turned = right @ self._directions
        out = np.empty_like(turned)

        def of_block(number: int) -> None:
            (span, _, vectors), inverses = self._blocks[number]
            out[span] = vectors @ (vectors.T @ turned[span].astype(np.float32) * inverses)

        threads.each(of_block, range(len(self._blocks)))
        out[-1] = turned[-1] * self._level * float(os.environ.get("MU", 1))
        return out @ self._directions.T * float(os.environ.get("MW", 1))
