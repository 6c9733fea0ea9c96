"""Calls on disk as PLINK lays them out: a row for each marker, four samples a byte, the first in the lowest bits.

A .bed is used where it is. Any other file is copied once into this form, so that markers can be taken in any order.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader.text import reading

TWO, NO_CALL, ONE, NONE = range(4)  # copies of the counted allele, in PLINK's codes
BAD = 255  # in a reader's look-up table

STRIP_BYTES = 32 << 20


@dataclass(frozen=True)
class CallRows:
    path: Path
    samples: int
    offset: int = 0

    @property
    def width(self) -> int:
        return -(-self.samples // 4)

    def take(self, markers: np.ndarray) -> np.ndarray:
        """uint8 (markers, width). A negative marker has no calls."""
        rows = np.empty((len(markers), self.width), np.uint8)
        rows[markers < 0] = NO_CALL * 0x55
        starts = np.flatnonzero((np.diff(markers, prepend=-3) != 1) | (markers == 0))
        with reading(self.path), self.path.open("rb") as file:
            for start, stop in itertools.pairwise([*starts, len(markers)]):
                if markers[start] >= 0:
                    file.seek(self.offset + int(markers[start]) * self.width)
                    if file.readinto(rows[start:stop].data) != rows[start:stop].size:
                        raise InputError(f"{self.path}: is cut short; copy or export it again")
        return rows


def four_a_byte(codes: np.ndarray) -> np.ndarray:
    """Packed along the first axis."""
    packed = codes[::4].copy()
    for place in (1, 2, 3):
        packed[: len(codes[place::4])] |= codes[place::4] << 2 * place
    return packed


def write_markers(path: Path, blocks: Iterable[np.ndarray], samples: int) -> CallRows:
    """From blocks of codes, uint8 (markers, samples)."""
    with path.open("wb") as file:
        for block in blocks:
            file.write(four_a_byte(block.T).T.tobytes())
    return CallRows(path, samples)


def write_samples(path: Path, blocks: Iterable[np.ndarray]) -> CallRows:
    """From blocks of codes, uint8 (samples, markers). They are turned in strips, which are then joined."""
    strips, markers = list[CallRows](), 0
    for samples, packed in _strips(blocks):
        strips.append(CallRows(path.with_name(f"{path.name}-{len(strips)}"), samples))
        strips[-1].path.write_bytes(packed.T.tobytes())
        markers = packed.shape[1]
    whole = CallRows(path, sum(strip.samples for strip in strips))
    step = max(1, STRIP_BYTES // max(whole.width, 1))
    with path.open("wb") as file:
        for start in range(0, markers, step):
            file.write(np.hstack([strip.take(np.arange(start, min(start + step, markers))) for strip in strips]).data)
    for strip in strips:
        strip.path.unlink()
    return whole


def _strips(blocks: Iterable[np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
    """Runs of samples, with their count. Only the last may end inside a byte."""
    parts, rest, samples = list[np.ndarray](), None, 0
    for block in blocks:
        codes = block if rest is None or not len(rest) else np.vstack([rest, block])
        whole = len(codes) // 4 * 4
        parts.append(four_a_byte(codes[:whole]))
        rest, samples = codes[whole:], samples + whole
        if samples // 4 * codes.shape[1] >= STRIP_BYTES:
            yield samples, np.vstack(parts)
            parts, samples = [], 0
    if rest is not None and samples + len(rest):
        yield samples + len(rest), np.vstack([*parts, four_a_byte(rest)])
