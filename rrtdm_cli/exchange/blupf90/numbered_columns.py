"""BLUPF90's data and pedigree files: cells between blanks, without a header."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader.arrow_arrays import flags, one_array
from rrtdm_cli.reader.layout import unnamed
from rrtdm_cli.reader.table_format import BLANKS, TableFormat
from rrtdm_cli.reader.tables import Table, read_table


class NumberedColumns:
    """Columns count from 1. An empty cell is refused."""

    def __init__(self, path: Path, skip: int = 0) -> None:
        self.path = path
        self._form = TableFormat(key="BLUPF90", separator=BLANKS, decimal=".", header=False, skip=skip)
        self.width = len(Table(path, self._form).columns)
        self.lines = np.empty(0, np.int64)

    def numbers(self, columns: Iterable[int]) -> dict[int, np.ndarray]:
        return {column: cells.to_numpy() for column, cells in self._read(columns, "numbers").items()}

    def texts(self, columns: Iterable[int]) -> dict[int, pa.Array]:
        return self._read(columns, "ids")

    def levels(self, columns: Iterable[int]) -> dict[int, np.ndarray]:
        found = self.numbers(columns)
        for column, values in found.items():
            faulty = (values < 0) | (values >= 2**31) | (values % 1 != 0)
            self.refuse(faulty, f"column {column} is no whole number from 0", "renumber the file with renumf90")
        return {column: values.astype(np.int64) for column, values in found.items()}

    def refuse(self, faulty: np.ndarray, cause: str, cure: str) -> None:
        if faulty.any():
            more = int(faulty.sum()) - 1
            others = f", and so on {more:,} more lines" if more else ""
            raise InputError(f"{self.path}, line {self.lines[faulty.argmax()]}: {cause}{others}; {cure}")

    def _read(self, columns: Iterable[int], kind: str) -> dict[int, pa.Array]:
        names = {column: unnamed(column) for column in sorted(set(columns))}
        for column in (column for column in names if not 1 <= column <= self.width):
            raise InputError(f"{self.path}: has {self.width} columns, so no column {column}; mend the parameter file")
        if not names:
            return {}
        table = read_table(self.path, self._form, **{kind: list(names.values())})
        self.lines = table["line"].to_numpy()
        found = {column: one_array(table[name]) for column, name in names.items()}
        for column, cells in found.items():
            self.refuse(flags(cells.is_null()), f"column {column} is NA", "write 0 or the missing code")
        return found
