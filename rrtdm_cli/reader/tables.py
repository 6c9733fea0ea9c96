"""The one reader of users' tables.

`read_table` gives a small table whole, and stops at its first bad cell. `Table.stream` hands a large one over in
batches and leaves bad cells to the caller. `Table(...).columns` is the header.
"""

import glob
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels import threads
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, is_coded, spelled, text_bytes, without
from rrtdm_cli.reader.dates import plausible
from rrtdm_cli.reader.notation import Notation
from rrtdm_cli.reader.numbers import number_or_none, typed_numbers
from rrtdm_cli.reader.table_files import Piece, TableFile, nearest_column
from rrtdm_cli.reader.table_format import TableFormat

Result = TypeVar("Result")

_ROUNDED = r"^\d([.,]\d+)?[eE]\+\d+$"
_SPOILT_ID = _ROUNDED + r"|^\d[.,]\d+[eE]\d+$|^\d+[.,]0$"


def find_files(folder: Path, names: Sequence[str]) -> list[Path]:
    """The files that names or glob patterns stand for, each once."""
    paths = []
    for name in names:
        if (folder / name).exists() or not glob.has_magic(name):
            paths.append(folder / name)
        elif matches := sorted(glob.glob(name, root_dir=folder, recursive=True)):  # noqa: PTH207
            paths += [folder / match for match in matches]
        else:
            raise InputError(f"{folder / name}: matches no file; check it, as it is relative to the parameter file")
    return list(dict.fromkeys(paths))


@dataclass(frozen=True)
class Rows:
    """A batch of one file. Text is trimmed, and empty cells are null. A Parquet row's line is its number from 1.

    `numbers` and `dates` return the values, and a mask of the cells that hold something else and became null.
    """

    batch: int  # counts through all the files; the same rows in every pass
    path: Path
    lines: np.ndarray
    cells: dict[str, pa.Array]
    notation: Notation
    floating: dict[str, tuple[pa.Array, float]]  # such columns as stored, and the size from which they lose digits

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def labels(self, column: str, missing: Sequence[str] = ()) -> pa.Array:
        return without(self.cells[column], is_among(self.cells[column], missing)) if missing else self.cells[column]

    def numbers(self, column: str, missing: Sequence[str] = ()) -> tuple[pa.Array, np.ndarray]:
        cells = self.labels(column, missing)
        numbers = self.notation.numbers(column, cells) if cells.type == TEXT else typed_numbers(cells)
        return without(numbers, is_among(numbers, missing)) if missing else numbers, _lost(cells, numbers)

    def dates(self, column: str, missing: Sequence[str] = ()) -> tuple[pa.Array, np.ndarray]:
        cells = self.labels(column, missing)
        if cells.type == pa.date32():
            dates = plausible(cells)
        else:
            self._refuse_blurred(column, flags(cells.is_valid()))
            dates = self.notation.dates(column, as_text(cells), self.lines)
        return without(dates, is_among(dates, missing)) if missing else dates, _lost(cells, dates)

    def ids(self, column: str) -> pa.Array:
        """Text, whatever the file's type. See `check_ids`."""
        self._refuse_blurred(column)
        return self.cells[column] if is_coded(self.cells[column]) else as_text(self.cells[column])

    def check_ids(self, column: str, ids: pa.Array, among: np.ndarray | None = None) -> None:
        """Refuse IDs that have been through a number format. `among` limits the search to those rows."""
        self._refuse(_SPOILT_ID, ".,+", column, ids, among)

    def check_labels(self, column: str) -> None:
        """Like `check_ids`, for a column such as the herd, whose labels may also be plain decimals."""
        self._refuse_blurred(column)
        if self.cells[column].type == TEXT or is_coded(self.cells[column]):
            self._refuse(_ROUNDED, "+", column, self.cells[column], None)

    def _refuse_blurred(self, column: str, among: np.ndarray | bool = True) -> None:
        if column not in self.floating:
            return
        numbers, limit = self.floating[column]
        if (rows := flags(pc.greater_equal(pc.abs(numbers), limit)) & among).any():
            row = int(rows.argmax())
            raise InputError(
                f"{self.place(row)}: `{column}` is {self.cells[column][row]}, stored as a floating-point number that "
                "has lost the last digits and cannot be told from its neighbours; export the column as text"
            )

    def _refuse(self, pattern: str, marks: str, column: str, ids: pa.Array, among: np.ndarray | None) -> None:
        suspects = ids if among is None else ids.take(among)
        refuse_spoilt_ids(
            suspects, lambda row: f"{self.place(row if among is None else among[row])}: `{column}`", pattern, marks
        )


def refuse_spoilt_ids(
    ids: pa.Array, place: Callable[[int], str], pattern: str = _SPOILT_ID, marks: str = ".,+"
) -> None:
    """`pattern` needs one of the `marks`, and looking for those is far quicker."""
    characters = text_bytes(ids.dictionary if is_coded(ids) else ids)
    if characters.min(initial=255) > ord(max(marks)) or not any(np.any(characters == ord(mark)) for mark in marks):
        return
    if (spoilt := flags(pc.match_substring_regex(ids := spelled(ids), pattern))).any():
        row = int(spoilt.argmax())
        raise InputError(
            f"{place(row)} is {ids[row]}, an ID that a spreadsheet has turned into a number; "
            "export the file again with that column as text"
        )


class Table:
    """One or more files with the same columns. `expected` and `positional` are as for `TableFile`."""

    def __init__(
        self,
        paths: Path | Sequence[Path],
        form: TableFormat | None = None,
        expected: Collection[str] = (),
        positional: Sequence[str] = (),
    ) -> None:
        self.form = form or TableFormat()
        self.paths = [paths] if isinstance(paths, Path) else list(paths)
        first = TableFile(self.paths[0], self.form, expected, positional)
        expected = dict.fromkeys([*expected, *first.types])
        self._files = [first, *(TableFile(path, self.form, expected, positional) for path in self.paths[1:])]
        self.dialect = first.dialect
        self._notations = [Notation(file) for file in self._files]
        for file in self._files:
            if different := set(file.types) ^ set(first.types):
                raise InputError(
                    f"{file.path} and {first.path} are read as one table, but only one has the column "
                    f"`{min(different)}`; give all the files the same columns"
                )
        self.types = {name: _common_type({file.types[name] for file in self._files}) for name in first.types}

    @property
    def columns(self) -> list[str]:
        return list(self.types)

    @property
    def rows(self) -> int | None:
        """The count, if it is known without reading."""
        counts = [file.rows for file in self._files]
        return None if None in counts else sum(count or 0 for count in counts)

    def require(self, column: str) -> None:
        if column not in self.types:
            raise InputError(
                f"{self.paths[0]} has no column `{column}`; name it in `{self.form.key}.columns`, as "
                f"`{column}: ITS_NAME`; {nearest_column(column, self.columns)}"
            )

    def stream(
        self, function: Callable[[Rows], Result], columns: Sequence[str] | None = None, coded: Collection[str] = ()
    ) -> Iterator[Result]:
        """`function` of each batch, in order. Batches are loaded and handled on several threads.

        The `coded` columns are only read as labels or IDs, and come as dictionaries if the file has them so.
        """
        names = list(columns or self.types)

        def handle(work: tuple[int, tuple[int, Piece]]) -> Result:
            batch, (file, piece) = work
            arrays, lines = piece()
            cells = {name: _converted(array, self.types[name]) for name, array in zip(names, arrays, strict=True)}
            limits = self._files[file].exact_below
            floating = {
                name: (array, limits[name]) for name, array in zip(names, arrays, strict=True) if name in limits
            }
            return function(Rows(batch, self.paths[file], lines, cells, self._notations[file], floating))

        pieces = ((number, piece) for number, file in enumerate(self._files) for piece in file.pieces(names, coded))
        return threads.stream(handle, enumerate(pieces))


def read_table(
    paths: Path | Sequence[Path],
    form: TableFormat | None = None,
    *,
    ids: Sequence[str] = (),
    numbers: Sequence[str] = (),
    dates: Sequence[str] = (),
    labels: Sequence[str] = (),
) -> pa.Table:
    """The named columns, all required, and `line`. Numbers are doubles; labels keep the file's type."""
    names = list(dict.fromkeys([*ids, *numbers, *dates, *labels]))
    table = Table(paths, form, names)
    for name in names:
        table.require(name)
    kinds = dict.fromkeys(ids, TEXT) | dict.fromkeys(numbers, pa.float64()) | dict.fromkeys(dates, pa.date32())
    schema = pa.schema({name: kinds.get(name, table.types[name]) for name in names} | {"line": pa.int64()})

    def convert(rows: Rows) -> pa.Table:
        missing = table.form.missing
        columns = {name: rows.labels(name, missing.get(name, [])) for name in names} | {"line": rows.lines}
        for name in ids:
            columns[name] = without(rows.ids(name), pc.is_null(columns[name]))
            rows.check_ids(name, columns[name])
        for group, parse, kind in ((numbers, rows.numbers, "number"), (dates, rows.dates, "date")):
            for name in group:
                columns[name], bad = parse(name, missing.get(name, []))
                if bad.any():
                    row = int(bad.argmax())
                    raise InputError(
                        f"{rows.place(row)}: `{name}` is '{rows.cells[name][row]}', which is not a {kind}; "
                        "mend it or leave it empty"
                    )
        return pa.table(columns).cast(schema, safe=False)

    return pa.concat_tables([schema.empty_table(), *table.stream(convert, names)])


def place_among(values: pa.Array, texts: Sequence[str]) -> pa.Array:
    """Which of the parameter file's `texts` each value is, or null. Numbers are compared as numbers."""
    if is_coded(values):
        return place_among(values.dictionary, texts).take(values.indices)
    if values.type == TEXT or values.type == pa.date32():
        # A column of codes with gaps often comes out of a data frame as 66.0.
        spellings = pa.array([*texts, *(f"{text}.0" for text in texts)], TEXT)
        return pa.array([*range(len(texts))] * 2, pa.int32()).take(pc.index_in(values.cast(TEXT), spellings))
    numbers = pa.array([number_or_none(text) for text in texts], pa.float64())
    # Adding zero turns -0.0 into 0.0, which a hash tells apart.
    return pc.index_in(pc.add(values.cast(pa.float64(), safe=False), 0.0), numbers, skip_nulls=True)


def is_among(values: pa.Array, texts: Sequence[str]) -> pa.Array:
    return place_among(values, texts).is_valid() if texts else pa.array(np.zeros(len(values), bool))


def _lost(cells: pa.Array, values: pa.Array) -> np.ndarray:
    if cells.null_count == values.null_count:
        return np.zeros(len(cells), bool)
    return flags(pc.and_(cells.is_valid(), values.is_null()))


def as_text(values: pa.Array) -> pa.Array:
    """Whole numbers keep all their digits, where Arrow would spell 276000123456 with an exponent."""
    if values.type != pa.float64():
        return values.cast(TEXT)
    whole = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**63))
    digits = values.cast(pa.int64(), safe=False).cast(TEXT)
    return digits if pc.all(whole).as_py() else pc.if_else(whole, digits, values.cast(TEXT))


def _common_type(kinds: set[pa.DataType]) -> pa.DataType:
    if len(kinds) == 1:
        return kinds.pop()
    return pa.int64() if all(pa.types.is_signed_integer(kind) for kind in kinds) else TEXT


def _converted(values: pa.Array, kind: pa.DataType) -> pa.Array:
    return values if is_coded(values) else as_text(values) if kind == TEXT else values.cast(kind)


def with_types(table: pa.Table, schema: pa.Schema, columns: Collection[str], file: Path) -> pa.Table:
    """These columns as the evaluation's records have them, although one file is text and the other Parquet."""
    for name in columns:
        try:
            values = as_text(table[name]) if schema.field(name).type == TEXT else table[name]
            table = table.set_column(table.column_names.index(name), name, values.cast(schema.field(name).type))
        except pa.ArrowException as error:
            raise InputError(
                f"{file}: `{name}` does not match that column of the records ({error}); spell its values alike in both"
            ) from None
    return table
