"""The eigenvectors of Z′WZ, chromosome by chromosome, from a sample of the animals."""

import itertools
from typing import NamedTuple

import numpy as np

from rrtdm_cli.genomics.marker_model import MarkerModel
from rrtdm_cli.kernels import threads

_MOST_MARKERS = 1600  # of a block, whose cost grows with their cube
_SAMPLE = 16_000
_ROWS_AT_ONCE = 1 << 11


class Spectrum(NamedTuple):
    """Of a block of markers, scaled to effects with a variance of 1."""

    markers: slice
    values: np.ndarray  # ascending
    vectors: np.ndarray  # float32 (markers, values)


def block_spans(chromosome: np.ndarray) -> list[slice]:
    """Long chromosomes are cut evenly."""
    ends = [0, *(np.flatnonzero(np.diff(chromosome)) + 1).tolist(), len(chromosome)]
    cuts = (np.linspace(a, b, -(-(b - a) // _MOST_MARKERS) + 1).astype(int) for a, b in itertools.pairwise(ends))
    return [slice(*span) for one in cuts for span in itertools.pairwise(one.tolist())]


def spectra(
    markers: MarkerModel, chromosome: np.ndarray, weights: np.ndarray, means: np.ndarray | None = None
) -> list[Spectrum]:
    """`means`, in the scale of the effects, are taken from Z first."""
    shift = np.zeros(len(chromosome)) if means is None else means / (markers.marker_deviation or 1)
    calls, spans, (animals, stands_for) = markers.calls, block_spans(chromosome), _sampled(weights)
    own = calls.is_own(animals)
    animals, roots = animals[own], (markers.marker_deviation * np.sqrt(stands_for[own, None])).astype(np.float32)

    def cross_products(span: slice) -> np.ndarray:
        total = np.zeros((span.stop - span.start,) * 2, np.float32)
        for first in range(0, len(animals), _ROWS_AT_ONCE):
            z = calls.rows(animals[first : first + _ROWS_AT_ONCE], span)
            z -= shift[span].astype(np.float32)
            z *= roots[first : first + _ROWS_AT_ONCE]
            total += z.T @ z
        return total

    def decomposed(number: int) -> Spectrum:
        values, blocks[number][:] = np.linalg.eigh(blocks[number])
        return Spectrum(spans[number], np.maximum(values, 0), blocks[number])

    blocks = threads.each(cross_products, spans)
    for block in blocks:
        calls.ranks.add_up(block)
    return threads.each(decomposed, range(len(blocks)))


def _sampled(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Animals taken evenly along their summed weights, and the weight that each then stands for."""
    step = weights.sum() / _SAMPLE
    if np.count_nonzero(weights > 0.01 * step) <= _SAMPLE:
        return np.arange(len(weights)), weights
    animals = np.flatnonzero(np.diff(np.floor(np.cumsum(weights) / step + 0.5), prepend=0))
    return animals, np.maximum(weights[animals], step)
