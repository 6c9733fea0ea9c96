"""One file of a user's table, Parquet or text, as pieces that threads can load side by side."""

import difflib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT, is_coded, one_array, spelled, without
from rrtdm_cli.reader.cells import CellCutter, keep_quotes_whole, tidy
from rrtdm_cli.reader.layout import find_dialect, find_layout, folded
from rrtdm_cli.reader.table_format import MAX_COLUMNS, TableFormat
from rrtdm_cli.reader.text import is_workbook, reading, text_blocks

BLOCK_BYTES = 8 << 20
BLOCK_ROWS = 1 << 18

# In nanoseconds, the 9999-12-31 of an INT96 column would wrap round to 1816.
_PARQUET = {"coerce_int96_timestamp_unit": "ms"}
_MOST_BYTES_A_CODE = 4  # texts that take more in the file are not stored by a dictionary, or hardly repeat
_EXACT_BELOW = {pa.float16(): 2.0**11, pa.float32(): 2.0**24}

# Loads the columns asked for, and the line of each row.
Piece = Callable[[], tuple[list[pa.Array], np.ndarray]]


def nearest_column(name: str, columns: Collection[str]) -> str:
    """The end of a message about a column that is not there."""
    by_fold = {folded(column): column for column in columns}
    close = difflib.get_close_matches(folded(name), by_fold, 1, 0.5)
    listed = ", ".join(column[:40] for column in list(columns)[:40])
    return (f"did you mean `{by_fold[close[0]]}`? " if close else "") + f"The columns are: {listed}"


class TableFile:
    """`expected` names help to find the header, and match it in any letter case.

    A file without a header is read only if there are `positional` names for its first columns, or the format says so.
    """

    def __init__(self, path: Path, form: TableFormat, expected: Collection[str], positional: Sequence[str]) -> None:
        self.path, self.form = path, form
        self.separator = ""
        with reading(path), path.open("rb") as file:
            self._is_parquet = file.read(5) == b"PAR1\x15"
        if is_workbook(path):
            # Its numbers have a point whatever the sheet shows.
            decimal = "." if form.decimal == "." else None
            self.form = form = replace(form, separator="\t", encoding=None, decimal=decimal)
        self.dialect = None if self._is_parquet else find_dialect(path, form)
        if self.dialect:
            self.form = form = replace(form, fixed_width=self.dialect.fixed_width, header=False, decimal=".")
        if self._is_parquet:
            with self._reading_parquet():
                self._metadata = pq.read_metadata(path)
                self._fields = list(self._metadata.schema.to_arrow_schema())
            if len(self._fields) > MAX_COLUMNS and not form.wide:
                raise InputError(f"{path}: has {len(self._fields):,} columns; export at most {MAX_COLUMNS:,}")
            names, types = [field.name.strip() for field in self._fields], [_plain(f.type) for f in self._fields]
            positional = ()
        else:
            in_header = [name for name in (*expected, *form.columns.values()) if not name.isdigit()]
            self._layout = layout = find_layout(path, form, in_header, bool(positional))
            names, types, self.separator = layout.names, [TEXT] * len(layout.names), layout.separator
            if layout.has_header or form.fixed_width:
                positional = ()
            if layout.first_line > 1 + layout.has_header + form.skip:
                log.info("%s: the rows start on line %d", path, layout.first_line)
        self._positions = self._name_columns(names, expected, positional)
        self.types = {name: types[position] for name, position in self._positions.items()}
        # Of the columns of doubles: from this size on, neighbouring whole numbers are stored alike.
        self.exact_below = {
            name: _EXACT_BELOW.get(self._fields[position].type, 2.0**53)
            for name, position in self._positions.items()
            if types[position] == pa.float64()
        }
        if positional:
            log.info("%s has no header; its columns are read as %s", path, ", ".join(self.types))
        for name, kind in list(self.types.items()):
            if pa.types.is_nested(kind):
                log.warning("%s: column `%s` is left out, since it holds lists or structures", path, name)
                del self.types[name]

    @property
    def rows(self) -> int | None:
        """Known beforehand only for Parquet."""
        return self._metadata.num_rows if self._is_parquet else None

    def pieces(self, columns: Sequence[str], coded: Collection[str] = ()) -> Iterator[Piece]:
        """A piece has the same rows whichever columns are asked for. The `coded` ones may come as dictionaries."""
        positions = [self._positions[name] for name in columns]
        if self._is_parquet:
            return self._parquet_pieces(positions, [name in coded for name in columns])
        return self._text_pieces(positions)

    def _name_columns(self, names: list[str], expected: Collection[str], positional: Sequence[str]) -> dict[str, int]:
        ours = {}
        for name, theirs in self.form.columns.items():
            position = self._position(theirs, names)
            if position is None and theirs.isdecimal() and 1 <= int(theirs) <= len(names):
                position = int(theirs) - 1
            if position is None:
                raise InputError(
                    f"{self.form.key}.columns.{name}: {self.path} has no column `{theirs}`; "
                    + nearest_column(theirs, names)
                )
            ours[name] = position
        for position, name in enumerate(positional[: len(names)]):
            if position not in ours.values():
                ours.setdefault(name, position)
        for name in expected:
            found = None if name in ours else self._position(name, names)
            if (
                found is not None
                and found not in ours.values()
                and (names[found] == name or names[found] not in expected)
            ):
                ours[name] = found
        taken, repeats = set(ours.values()), Counter(names)
        for position, name in enumerate(names):
            if position not in taken:
                ours[f"{name}_{position + 1}" if name in ours or repeats[name] > 1 else name] = position
        return dict(sorted(ours.items(), key=lambda entry: entry[1]))

    def _position(self, name: str, names: list[str]) -> int | None:
        matches = [k for k, other in enumerate(names) if other == name]
        matches = matches or [k for k, other in enumerate(names) if folded(other) == folded(name)]
        if len(matches) > 1:
            raise InputError(
                f"{self.path}: columns {matches[0] + 1} and {matches[1] + 1} are both named `{name}`; rename one"
            )
        return matches[0] if matches else None

    def _text_pieces(self, positions: list[int]) -> Iterator[Piece]:
        cutter = CellCutter(self.path, self._layout, self.form)

        def cut(line: int, block: bytes) -> tuple[list[pa.Array], np.ndarray]:
            if not self.dialect:
                return cutter.cut(line, block, positions)
            cells, lines = cutter.cut(line, block, range(len(self._layout.names)))
            cells = self.dialect.clean(self.path, cells, lines)
            return [cells[position] for position in positions], lines

        for line, block in keep_quotes_whole(self._data_blocks()):
            yield partial(cut, line, block)

    def _data_blocks(self) -> Iterator[tuple[int, bytes]]:
        for line, block in text_blocks(self.path, self.form, BLOCK_BYTES):
            if (above := self._layout.first_line - line) > 0:
                line, block = line + above, block.split(b"\n", above)[-1]
            if block:
                yield line, block

    def _parquet_pieces(self, positions: list[int], coded: list[bool]) -> Iterator[Piece]:
        names = [self._fields[position].name for position in positions]
        distinct = list(dict.fromkeys(names))

        def load(first: int, rows: list[int] | pa.RecordBatch) -> tuple[list[pa.Array], np.ndarray]:
            with self._reading_parquet():
                if isinstance(rows, list):
                    with pq.ParquetFile(
                        self.path,
                        metadata=self._metadata,
                        read_dictionary=self._repetitive(rows[0], distinct),
                        **_PARQUET,
                    ) as file:
                        table = file.read_row_groups(rows, distinct, use_threads=False)
                else:
                    table = pa.table(rows)
                cells = [_cleaned(one_array(table[name])) for name in names]
            cells = [values if may else spelled(values) for values, may in zip(cells, coded, strict=True)]
            return cells, np.arange(first, first + len(table))

        first = 1
        for groups, count in self._row_group_runs():
            if count <= 8 * BLOCK_ROWS:
                yield partial(load, first, groups)
                first += count
                continue
            with (
                self._reading_parquet(),
                pq.ParquetFile(self.path, buffer_size=1 << 20, pre_buffer=False, **_PARQUET) as file,
            ):
                for batch in file.iter_batches(BLOCK_ROWS, groups, distinct, use_threads=False):
                    yield partial(load, first, batch)
                    first += len(batch)

    def _repetitive(self, group: int, names: list[str]) -> list[str]:
        """The columns of text that are quicker to read, and to clean, as the dictionaries that they are stored as."""
        about, texts = self._metadata.row_group(group), (pa.string(), TEXT)
        wanted = {field.name for field in self._fields if field.name in names and field.type in texts}
        return [
            chunk.path_in_schema
            for chunk in map(about.column, range(about.num_columns))
            if chunk.path_in_schema in wanted and chunk.total_uncompressed_size < _MOST_BYTES_A_CODE * about.num_rows
        ]

    def _row_group_runs(self) -> Iterator[tuple[list[int], int]]:
        groups, count = [], 0
        for group in range(self._metadata.num_row_groups):
            groups.append(group)
            count += self._metadata.row_group(group).num_rows
            if count >= BLOCK_ROWS:
                yield groups, count
                groups, count = [], 0
        if count:
            yield groups, count

    @contextmanager
    def _reading_parquet(self) -> Iterator[None]:
        with reading(self.path):
            try:
                yield
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError) as error:
                raise InputError(f"{self.path}: cannot be read as Parquet ({error}); export it again") from None


def _plain(kind: pa.DataType) -> pa.DataType:
    """Text, an integer, a double or a date."""
    if pa.types.is_dictionary(kind):
        return _plain(kind.value_type)
    if pa.types.is_integer(kind) or pa.types.is_nested(kind):
        return kind
    if pa.types.is_boolean(kind):
        return pa.int8()
    if pa.types.is_floating(kind) or (pa.types.is_decimal(kind) and kind.scale):
        return pa.float64()
    return pa.date32() if pa.types.is_date(kind) or pa.types.is_timestamp(kind) else TEXT


def _cleaned(values: pa.Array) -> pa.Array:
    if is_coded(values):
        entries = _cleaned(values.dictionary)
        if entries.type == TEXT and entries.equals(values.dictionary.cast(TEXT)):  # and so are still distinct
            return pa.DictionaryArray.from_arrays(values.indices.cast(pa.int32()), entries, safe=False)
        return entries.take(values.indices)
    kind = _plain(values.type)
    # By way of the shortest text, so that 3.1 stays 3.1 and meets a limit or a missing code of 3.1.
    if values.type == pa.float32():
        encoded = values.dictionary_encode()
        values = encoded.dictionary.cast(TEXT).cast(kind).take(encoded.indices)
    elif pa.types.is_decimal(values.type):
        values = values.cast(TEXT)
    values = values.cast(kind, safe=kind == TEXT)
    if kind == TEXT:
        return tidy(values)
    return without(values, pc.is_nan(values)) if kind == pa.float64() else values
