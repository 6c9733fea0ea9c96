"""BLUPF90's and FImpute's files: an ID, and a digit for each marker."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader.arrow_arrays import TEXT, text_bytes
from rrtdm_cli.reader.genotypes.call_rows import BAD, NO_CALL, NONE, ONE, TWO, write_samples
from rrtdm_cli.reader.genotypes.chip_file import ChipFile, marker_table
from rrtdm_cli.reader.genotypes.text_lines import line_blocks, split_cells
from rrtdm_cli.reader.table_format import BLANKS


class Digits(NamedTuple):
    cells: int  # on a line; the ID is the first, and the calls are the last
    codes: dict[str, int]
    legend: str


_COUNTS = {"0": NONE, "1": ONE, "2": TWO}
BLUPF90 = Digits(2, _COUNTS | {"5": NO_CALL}, "BLUPF90's codes are 0, 1, 2, and 5 for missing")
FIMPUTE = Digits(
    3,
    _COUNTS | dict.fromkeys("34", ONE) | dict.fromkeys("56789", NO_CALL),
    "FImpute's codes are 0 to 4, and 5 to 9 for missing",
)


def read_digits(path: Path, scratch: Path, kind: Digits, first_line: int) -> ChipFile:
    code_of = bytes(kind.codes.get(chr(byte), BAD) for byte in range(256))
    ids, markers = [pa.array([], TEXT)], 0

    def blocks() -> Iterator[np.ndarray]:
        nonlocal markers
        for texts, lines in line_blocks(path, first_line):
            cells = split_cells(path, (texts, lines), BLANKS, kind.cells)
            animals, calls = (cells.take(np.arange(at, len(cells), kind.cells)) for at in (0, kind.cells - 1))
            lengths = pc.binary_length(calls).to_numpy()
            markers = markers or int(lengths[0])
            if len(wrong := np.flatnonzero(lengths != markers)):
                raise InputError(
                    f"{path}, line {lines[wrong[0]]}: {animals[wrong[0]]} has {lengths[wrong[0]]:,} calls, and the "
                    f"first animal {markers:,}; copy the file again if it is cut short, or impute all to one chip"
                )
            codes = text_bytes(calls).tobytes().translate(code_of)
            if (bad := codes.find(BAD)) >= 0:
                row, marker = divmod(bad, markers)
                raise InputError(
                    f"{path}, line {lines[row]}: {animals[row]} has the code '{calls[row].as_py()[marker]}' at marker "
                    f"{marker + 1}; recode it, as {kind.legend}"
                )
            ids.append(pc.ascii_trim(animals, '"'))
            yield np.frombuffer(codes, np.uint8).reshape(-1, markers)

    rows = write_samples(scratch, blocks())
    numbers = pa.array(np.arange(1, markers + 1)).cast(TEXT)
    return ChipFile(path, pa.concat_arrays(ids), marker_table(path, numbers), rows, named=False)
