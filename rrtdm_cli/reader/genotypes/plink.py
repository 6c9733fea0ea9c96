"""PLINK's .bed, with its .bim and .fam.

The bytes are taken as they are, since bed-reader would unpack every call only for it to be packed again.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader.arrow_arrays import flags
from rrtdm_cli.reader.genotypes.call_rows import CallRows, write_samples
from rrtdm_cli.reader.genotypes.chip_file import ChipFile, marker_table
from rrtdm_cli.reader.genotypes.marker_maps import positions
from rrtdm_cli.reader.genotypes.text_lines import line_blocks, split_cells
from rrtdm_cli.reader.table_format import BLANKS
from rrtdm_cli.reader.text import reading

MAGIC = b"\x6c\x1b"


def companions(path: Path) -> list[Path]:
    return [path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix) for suffix in (".bim", ".fam")]


def read_bed(path: Path, scratch: Path) -> ChipFile:
    with reading(path), path.open("rb") as file:
        start, size = file.read(3), path.stat().st_size
    if not start.startswith(MAGIC):
        raise InputError(f"{path}: is a compressed .bed; unpack it, and put its .bim and .fam beside it")
    by_marker, (bim, fam) = start[2] == 1, companions(path)
    ids = _six_columns(fam, path)[1]
    chromosome, name, _, position, allele, other = _six_columns(bim, path)
    markers = marker_table(
        bim, name, chromosome=chromosome, position=positions(bim, position, name), allele=allele, other_allele=other
    )
    rows, across = (len(markers), len(ids)) if by_marker else (len(ids), len(markers))
    calls = CallRows(path, across, offset=3)
    if size != (expected := 3 + rows * calls.width):
        raise InputError(
            f"{path}: has {size:,} bytes, but the {len(ids):,} animals of {fam.name} and the {len(markers):,} markers "
            f"of {bim.name} need {expected:,}; one of the three is cut short or from another export, so copy them again"
        )
    _check_filling(calls, rows, fam if by_marker else bim)
    return ChipFile(path, ids, markers, calls if by_marker else write_samples(scratch, _samples(calls, rows)))


def _six_columns(path: Path, bed: Path) -> list[pa.Array]:
    if not path.exists():
        raise InputError(f"{path}: no such file, and {bed.name} cannot be read without it; put the two side by side")
    blocks = []
    for texts, numbers in line_blocks(path):
        # Between tabs, an ID may hold a blank.
        tabs = flags(pc.equal(pc.count_substring(texts, "\t"), 5)).all()
        blocks.append(pc.ascii_trim_whitespace(split_cells(path, (texts, numbers), "\t" if tabs else BLANKS, 6)))
    if not blocks:
        raise InputError(f"{path}: is empty; export it again")
    cells = pa.concat_arrays(blocks)
    return [cells.take(np.arange(column, len(cells), 6)) for column in range(6)]


def _check_filling(calls: CallRows, rows: int, listing: Path) -> None:
    """A list that has lost up to three lines can still fit the size. Then calls lie where there should be filling."""
    if used := calls.samples % 4:
        filling = calls.take(np.arange(0, rows, max(1, rows // 200)))[:, -1] >> 2 * used
        if filling.min() != filling.max():
            raise InputError(
                f"{calls.path}: holds calls for more than the {calls.samples:,} lines of {listing.name}; "
                "restore that file, and let PLINK remove what is not wanted"
            )


def _samples(calls: CallRows, samples: int) -> Iterator[np.ndarray]:
    """Of a file that has a row for each sample."""
    step = max(1, (1 << 20) // calls.width)
    for start in range(0, samples, step):
        rows = calls.take(np.arange(start, min(start + step, samples)))
        yield np.stack([rows >> shift & 3 for shift in (0, 2, 4, 6)], axis=2).reshape(len(rows), -1)[:, : calls.samples]
