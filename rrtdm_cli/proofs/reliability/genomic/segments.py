"""The genotypes as a few thousand independent columns X, with XX′ nearly the markers' part of G, and a tail.

A breed has far fewer independent segments than markers. The columns are the chromosomes' leading eigenvectors, turned
so that they are also uncorrelated across chromosomes among the animals that have information. With few animals they
are G's own eigenvectors, and there is no tail.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rrtdm_cli.genomics.marker_model import MarkerModel
from rrtdm_cli.genomics.marker_spectra import Spectrum, spectra
from rrtdm_cli.genomics.products import CallMatrix
from rrtdm_cli.kernels import threads

_FEW_ANIMALS = 2048
_ROWS_AT_ONCE, _MARKERS_AT_ONCE = 1 << 11, 1 << 11
_NEGLIGIBLE = 1e-6  # of the largest eigenvalue


@dataclass(frozen=True)
class Segments:
    """X = [Z·blocks, level] · turn."""

    marker_start: np.ndarray  # (blocks + 1)
    column_start: np.ndarray  # (blocks + 1)
    blocks: np.ndarray  # float32: each one's (markers, columns) in turn, flat
    deviations: np.ndarray  # of a marker's effect, and of the level
    turn: np.ndarray  # float32 (columns, columns)

    def of(self, calls: CallMatrix) -> tuple[np.ndarray, np.ndarray]:
        """X, as float32 (animals, columns), and each animal's variance in the tail."""
        x, tail = _unturned(self, calls)
        threads.each(lambda rows: np.matmul(x[rows], self.turn, out=x[rows]), _pieces(len(x)))
        return x, tail


def find_segments(
    markers: MarkerModel, chromosome: np.ndarray, weights: np.ndarray, most: int
) -> tuple[Segments, np.ndarray, np.ndarray, np.ndarray]:
    """With what `Segments.of` gives for these animals, and the variance an animal along each direction of the tail."""
    count = len(weights)
    found = (
        [_of_few(markers)] if count <= min(_FEW_ANIMALS, most) else spectra(markers, chromosome, np.ones(count) / count)
    )
    values = np.sort(np.concatenate([block.values for block in found]))[::-1]
    least = max(values[most - 1] if len(values) >= most else 0, _NEGLIGIBLE * values[0])
    kept = [block.vectors[:, block.values > least] * np.float32(markers.marker_deviation) for block in found]
    segments = Segments(
        np.array([0, *(block.markers.stop for block in found)]),
        np.cumsum([0, *(block.shape[1] for block in kept)]),
        np.concatenate([block.ravel() for block in kept]),
        np.array([markers.marker_deviation, markers.level_deviation]),
        np.empty((0, 0), np.float32),
    )
    x, tail = _unturned(segments, markers.calls)

    def cross_products(rows: slice) -> np.ndarray:
        weighted = x[rows] * np.sqrt(weights[rows, None], dtype=np.float32)
        return weighted.T @ weighted

    total = np.zeros((x.shape[1],) * 2, np.float32)
    for share in threads.stream(cross_products, _pieces(count, 4 * _ROWS_AT_ONCE)):
        total += share
    turn = np.ascontiguousarray(linalg.eigh(total, driver="evd")[1][:, ::-1])
    threads.each(lambda rows: np.matmul(x[rows], turn, out=x[rows]), _pieces(count))
    in_tail = values[(values <= least) & (values > _NEGLIGIBLE * values[0])]
    return Segments(**vars(segments) | {"turn": turn}), x, tail, in_tail


def _pieces(count: int, size: int = _ROWS_AT_ONCE) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _of_few(markers: MarkerModel) -> Spectrum:
    calls, (count, width) = markers.calls, markers.calls.shape
    animals, spans, cross = np.arange(count), _pieces(width, _MARKERS_AT_ONCE), np.zeros((count, count))
    for share in threads.stream(lambda span: (z := calls.rows(animals, span)) @ z.T, spans):
        cross += share
    values, vectors = np.linalg.eigh(cross)
    kept = values > _NEGLIGIBLE * values[-1]
    back = (vectors[:, kept] / np.sqrt(values[kept])).astype(np.float32)
    by_marker = np.vstack(threads.each(lambda span: calls.rows(animals, span).T @ back, spans))
    return Spectrum(slice(0, width), values[kept] * markers.marker_deviation**2 / count, by_marker)


def _unturned(segments: Segments, calls: CallMatrix) -> tuple[np.ndarray, np.ndarray]:
    markers, columns = (
        [slice(*span) for span in itertools.pairwise(starts.tolist())]
        for starts in (segments.marker_start, segments.column_start)
    )
    sizes = np.diff(segments.marker_start) * np.diff(segments.column_start)
    blocks, count = np.split(segments.blocks, np.cumsum(sizes)[:-1]), calls.shape[0]
    x, tail = np.empty((count, segments.column_start[-1] + 1), np.float32), np.zeros(count)
    x[:, -1] = segments.deviations[1]

    def fill(rows: slice) -> None:
        for span, own, block in zip(markers, columns, blocks, strict=True):
            z = calls.rows(np.arange(rows.start, rows.stop), span)
            x[rows, own] = z @ block.reshape(z.shape[1], own.stop - own.start)
            tail[rows] += segments.deviations[0] ** 2 * np.einsum("ij,ij->i", z, z)
        tail[rows] -= np.einsum("ij,ij->i", x[rows, :-1], x[rows, :-1])

    threads.each(fill, _pieces(count, _ROWS_AT_ONCE // 4))
    return x, np.maximum(tail, 0)
