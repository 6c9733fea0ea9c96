"""An approximate inverse of the marker effects' equations, once the animals are eliminated.

Those are about I + Z′WZ ⊗ Ψ̄, where Wᵢ Ψ̄ is the information that reaches animal i's markers. Z′WZ is taken chromosome
by chromosome, from a sample of the animals, and the whole is inverted through the eigenvectors of both.
"""

import itertools
import os

import numpy as np
from scipy import linalg

from rrtdm_cli.genomics.marker_model import MarkerModel
from rrtdm_cli.kernels import threads

_MOST_MARKERS = 1600  # of a block, whose cost grows with their cube
_SAMPLE = int(os.environ.get("SAMPLE", 16_000))
_ROWS_AT_ONCE = 1 << 11


def block_spans(chromosome: np.ndarray) -> list[slice]:
    """Long chromosomes are cut evenly."""
    ends = [0, *(np.flatnonzero(np.diff(chromosome)) + 1).tolist(), len(chromosome)]
    cuts = (np.linspace(a, b, -(-(b - a) // _MOST_MARKERS) + 1).astype(int) for a, b in itertools.pairwise(ends))
    return [slice(*span) for one in cuts for span in itertools.pairwise(one.tolist())]


def sampled(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About so many animals, evenly along their summed weights, and the weight that each then stands for."""
    step = weights.sum() / count
    if np.count_nonzero(weights > 0.01 * step) <= count:
        return np.arange(len(weights)), weights
    hits = np.diff(np.floor(np.cumsum(weights) / step + 0.5), prepend=0)
    animals = np.flatnonzero(hits)
    return animals, np.maximum(weights[animals], step)


class MarkerBlocks:
    def __init__(self, markers: MarkerModel, chromosome: np.ndarray, weights: np.ndarray, mean: np.ndarray) -> None:
        """`weights` is W, and `mean` is Ψ̄."""
        self._spans, calls = block_spans(chromosome), markers.calls
        strengths, self._directions = np.linalg.eigh(mean)
        strengths = np.maximum(strengths, 0)
        animals, stands_for = sampled(weights, _SAMPLE)
        own = calls.is_own(animals)
        animals, roots = animals[own], (markers.marker_deviation * np.sqrt(stands_for[own, None])).astype(np.float32)

        def cross_products(span: slice) -> np.ndarray:
            total = np.zeros((span.stop - span.start,) * 2, np.float32)
            for first in range(0, len(animals), _ROWS_AT_ONCE):
                z = calls.rows(animals[first : first + _ROWS_AT_ONCE], span)
                z *= roots[first : first + _ROWS_AT_ONCE]
                total += z.T @ z
            return total

        def decomposed(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, vectors = np.linalg.eigh(block)
            return vectors, (1 / (1 + np.outer(np.maximum(values, 0), strengths))).astype(np.float32)

        blocks = threads.each(cross_products, self._spans)
        for block in blocks:
            calls.ranks.add_up(block)
        self._blocks = threads.each(decomposed, blocks)
        self._level = 1 / (1 + markers.level_deviation**2 * weights.sum() * strengths)

    def solve(self, right: np.ndarray) -> np.ndarray:
        turned = right @ self._directions
        out = np.empty_like(turned)

        def of_block(number: int) -> None:
            span, (vectors, inverses) = self._spans[number], self._blocks[number]
            out[span] = vectors @ (vectors.T @ turned[span].astype(np.float32) * inverses)

        threads.each(of_block, range(len(self._spans)))
        out[-1] = turned[-1] * self._level * float(os.environ.get("MU", 1))
        return out @ self._directions.T * float(os.environ.get("MW", 1))
