"""The animals of BLUPF90's file of genotypes."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange.blupf90.numbered_columns import NumberedColumns
from rrtdm_cli.exchange.fixed_width import joined
from rrtdm_cli.reader.arrow_arrays import flags, text_bytes
from rrtdm_cli.reader.genotypes.text_lines import line_blocks, split_cells
from rrtdm_cli.reader.table_format import BLANKS


def _rows(path: Path) -> Iterator[tuple[pa.Array, pa.Array]]:
    for lines in line_blocks(path):
        cells = split_cells(path, lines, BLANKS, 2)
        yield cells.take(np.arange(0, len(cells), 2)), cells.take(np.arange(1, len(cells), 2))


def genotyped_ids(path: Path) -> pa.Array:
    if not (ids := [animals for animals, _ in _rows(path)]):
        raise InputError(f"{path}: is empty; export it again")
    return pa.concat_arrays(ids)


def cross_referenced(path: Path, genotyped: pa.Array, by_level: pa.Array) -> pa.Array:
    """The pedigree's IDs of the `genotyped`. As in BLUPF90, line k of the _XrefID file has the level of line k."""
    reference = path.with_name(f"{path.name}_XrefID")
    if not reference.exists():
        raise InputError(
            f"{reference}: no such file; put renumf90's beside {path.name}, as it gives the animals' levels"
        )
    file = NumberedColumns(reference)
    level, original = file.levels([1])[1], file.texts([2])[2]
    if len(level) != len(genotyped):
        raise InputError(
            f"{reference}: has {len(level):,} lines, and {path.name} {len(genotyped):,}; run renumf90 again"
        )
    file.refuse(flags(pc.not_equal(original, genotyped)), f"{path.name} has another ID there", "run renumf90 again")
    ids = by_level.take(pa.array(level, mask=level >= len(by_level)))
    file.refuse(flags(ids.is_null()), "the level has no line in the pedigree", "run renumf90 again")
    return ids


def renamed_lines(path: Path, ids: pa.Array) -> Iterator[bytes]:
    """The file's text, with other IDs."""
    done = 0
    for _, calls in _rows(path):
        yield text_bytes(joined(ids[done : done + len(calls)], " ", calls, "\n")).tobytes()
        done += len(calls)
