"""An approximate inverse of the marker effects' equations, once the animals are eliminated.

Those are about I + Z′WZ ⊗ Ψ̄, where WᵢΨ̄ is the information that reaches animal i's markers. Each chromosome's block is
inverted through the eigenvectors of both factors. Z is centred for that, whatever its frequencies. The animals' mean,
which all the chromosomes and the level can move, is one more term of rank one.
"""

import numpy as np

from rrtdm_cli.genomics.genomic_prior import GenomicPrior
from rrtdm_cli.genomics.marker_spectra import spectra
from rrtdm_cli.kernels import threads

# A family's share of the genes shows on every chromosome, and all the blocks would correct for it at once.
_WEIGHT = 0.5


class MarkerBlocks:
    def __init__(self, prior: GenomicPrior, weights: np.ndarray, mean: np.ndarray) -> None:
        """`weights` is W, and `mean` is Ψ̄."""
        strengths, self._directions = np.linalg.eigh(mean)
        strengths, markers = np.maximum(strengths, 0), prior.markers
        means = markers.sums(weights[:, None] / max(weights.sum(), 1e-300), exact=False)
        self._blocks = [
            (block, (1 / (1 + np.outer(block.values, strengths))).astype(np.float32))
            for block in spectra(markers, prior.genotypes.chromosome, weights, means[:-1, 0])
        ]
        # What holds the mean: the records, in series with the polygenic effects that could stand in for it.
        records, polygenic = weights.sum() * strengths, prior.inverse_of_ones.sum()
        stiffness = records / (1 + records * prior.blend.polygenic / polygenic)
        moved = self._by_blocks(np.repeat(means, len(strengths), axis=1))
        self._by_mean = moved * np.sqrt(stiffness / (1 + stiffness * np.sum(means * moved, axis=0)))

    def solve(self, right: np.ndarray) -> np.ndarray:
        turned = right @ self._directions
        out = self._by_blocks(turned) - self._by_mean * np.einsum("md,md->d", self._by_mean, turned)
        return out @ (_WEIGHT * self._directions.T)

    def _by_blocks(self, turned: np.ndarray) -> np.ndarray:
        out = turned.copy()

        def of_block(number: int) -> None:
            (span, _, vectors), inverses = self._blocks[number]
            out[span] = vectors @ (vectors.T @ turned[span].astype(np.float32) * inverses)

        threads.each(of_block, range(len(self._blocks)))
        return out
