"""Lines and cells of the text files that have a row for each sample, and are too wide to be read by columns."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader.arrow_arrays import cut_at, flags, line_ends
from rrtdm_cli.reader.table_format import BLANKS, TableFormat
from rrtdm_cli.reader.text import text_blocks

WIDE = TableFormat(key="genotypes", wide=True)
BLOCK_BYTES = 2 << 20

Lines = tuple[pa.Array, np.ndarray]  # texts, and their numbers in the file


def line_blocks(path: Path, first_line: int = 1, form: TableFormat = WIDE) -> Iterator[Lines]:
    """The lines that hold more than separators."""
    for first, block in text_blocks(path, form, BLOCK_BYTES):
        texts = pc.ascii_trim(cut_at(block, line_ends(block)), " \n")
        numbers = first + np.arange(len(texts))
        if (kept := flags(pc.match_substring_regex(texts, r'[^\s,;|"]')) & (numbers >= first_line)).any():
            yield texts.filter(kept), numbers[kept]


def split_cells(path: Path, lines: Lines, separator: str, width: int) -> pa.Array:
    """All the cells, line after line. Each line must have `width`."""
    texts, numbers = lines
    if separator == BLANKS:
        cells = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(texts))
    else:
        cells = pc.split_pattern(texts, separator)
    counts = pc.list_value_length(cells).to_numpy()
    if len(wrong := np.flatnonzero(counts != width)):
        count = counts[wrong[0]]
        cause = "the file is cut short or the line is broken" if count < width else "a cell holds the separator"
        raise InputError(
            f"{path}, line {numbers[wrong[0]]}: has {count:,} cells where {width:,} are expected; "
            f"export it again, as {cause}"
        )
    return cells.flatten()
