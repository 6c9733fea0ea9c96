"""Genotypes at two bits a call.

`calls` is uint64 (tiles, animals): a word holds one animal's calls at the 32 markers of a tile, the first in the lowest
bits. A call is the number of copies of the counted allele, or MISSING. The animals are filled up to a multiple of 32,
and all filling, of animals and of markers, is 0.
"""

from dataclasses import dataclass, replace

import numpy as np

TILE = 32
MISSING = 3


@dataclass(frozen=True)
class Genotypes:
    """The animals and the markers that are used. Markers are in the order of the genome."""

    calls: np.ndarray
    animal: np.ndarray  # int32: rows of the pedigree, in any order
    marker: np.ndarray  # int32: rows of `genotypes/markers.parquet`
    chromosome: np.ndarray  # int32, ascending; 0 for an unplaced marker
    frequency: np.ndarray  # float64: the p of the model, for the counted allele
    counts: np.ndarray  # int32 (markers, 4): the animals with each code


def tiles(count: int) -> int:
    return -(-count // TILE)


def pack(codes: np.ndarray) -> np.ndarray:
    """`calls` from uint8 (animals, markers)."""
    animals, markers = codes.shape
    filled = np.zeros((tiles(animals) * TILE, tiles(markers) * TILE), np.uint8)
    filled[:animals, :markers] = codes
    quads = filled.view("<u4")
    quads = quads | quads >> 6
    return np.ascontiguousarray((quads | quads >> 12).astype(np.uint8).view("<u8").T)


def unpack(calls: np.ndarray) -> np.ndarray:
    """uint8 (animals, markers), with the filling, from a few tiles or a few animals."""
    quads = np.ascontiguousarray(calls.T).view(np.uint8).astype("<u4")
    quads |= quads << 12
    return ((quads | quads << 6) & 0x03030303).view(np.uint8)


def some_animals(genotypes: Genotypes, rows: np.ndarray) -> Genotypes:
    """With these rows of another pedigree, and without the animals that have a negative one. Frequencies stay."""
    if (kept := rows >= 0).all():
        return replace(genotypes, animal=rows)
    count, markers = int(kept.sum()), len(genotypes.marker)
    calls = np.zeros((len(genotypes.calls), tiles(count) * TILE), np.uint64)
    counts = np.empty((len(calls), TILE, MISSING + 1), np.int32)
    for tile, words in enumerate(genotypes.calls):
        calls[tile, :count] = words[: len(kept)][kept]
        counts[tile] = np.sum(unpack(calls[tile : tile + 1, :count])[:, :, None] == np.arange(MISSING + 1), axis=0)
    return replace(genotypes, calls=calls, animal=rows[kept], counts=counts.reshape(-1, MISSING + 1)[:markers])
