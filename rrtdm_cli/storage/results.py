"""Write result tables."""

import collections
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from rrtdm_cli.kernels import threads

ROWS_A_PIECE = 1 << 18

# What a spreadsheet would run as a formula. An apostrophe is guarded too, so that taking one off is always right.
_FORMULA_START = "^['=+\\-@\t\r]"
# Those that may look like numbers.
_TEXT_COLUMNS = ("animal", "herd", "removed", "file", "trait", "value", "component", "row", "column")


def pieces(rows: int) -> list[slice]:
    """At least one, so that an empty table still gets its columns."""
    return [slice(start, min(start + ROWS_A_PIECE, rows)) for start in range(0, max(rows, 1), ROWS_A_PIECE)]


def number_table(keys: pa.Table, names: list[str], numbers: Iterable[np.ndarray]) -> pa.Table:
    """`keys`, then a column for each row of `numbers`, with NaN as null."""
    columns = [pa.array(row, from_pandas=True) for row in numbers]
    return pa.table([*keys.columns, *columns], [*keys.column_names, *names])


def write_parquet(path: Path, tables: pa.Table | Iterable[pa.Table]) -> None:
    collections.deque(written_to_parquet(path, [tables] if isinstance(tables, pa.Table) else tables), maxlen=0)


def written_to_parquet(path: Path, tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Write each table as a row group, and pass it on."""
    parts = iter(tables)
    table = next(parts)
    # Solutions neither repeat nor compress, and trying would take most of the time.
    codecs = {field.name: "none" if pa.types.is_floating(field.type) else "snappy" for field in table.schema}
    with pq.ParquetWriter(path, table.schema, compression=codecs, use_dictionary=False, write_statistics=False) as file:
        while table is not None:
            file.write_table(table)
            yield table
            del table  # before the next is made
            table = next(parts, None)


def write_csv(path: Path, tables: pa.Table | Iterable[pa.Table]) -> None:
    with path.open("wb") as file:
        for text in threads.stream(_csv_text, enumerate(_cut(tables))):
            file.write(text)


def _cut(tables: pa.Table | Iterable[pa.Table]) -> Iterator[pa.Table]:
    for table in [tables] if isinstance(tables, pa.Table) else tables:
        yield from (table[piece] for piece in pieces(len(table)))


def _csv_text(numbered: tuple[int, pa.Table]) -> bytes:
    number, table = numbered
    table = pa.table(
        [_as_text_cells(column) for column in table.columns], _as_text_cells(pa.array(table.column_names)).to_pylist()
    )
    plain = not any(_needs_quotes(column) for column in table.columns)
    body = pa.BufferOutputStream()
    pyarrow.csv.write_csv(
        table, body, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none" if plain else "needed")
    )
    return (_header(table.column_names) if number == 0 else b"") + body.getvalue().to_pybytes()


def _header(names: list[str]) -> bytes:
    cells = ['"' + name.replace('"', '""') + '"' if set(name) & set('",\r\n') else name for name in names]
    return (",".join(cells) + "\n").encode()


def _is_text(column: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def _needs_quotes(column: pa.ChunkedArray) -> bool:
    return _is_text(column) and bool(pc.any(pc.match_substring_regex(column, '[",\r\n]')).as_py())


def _as_text_cells(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not _is_text(column) or not pc.any(pc.match_substring_regex(column, _FORMULA_START)).as_py():
        return column
    return pc.replace_substring_regex(column, f"({_FORMULA_START})", "'\\1", max_replacements=1)


def read_csv(path: Path) -> pa.Table:
    """A table that only `write_csv` has written, with its texts as they were."""
    texts = dict.fromkeys(_TEXT_COLUMNS, pa.string())
    options = pyarrow.csv.ConvertOptions(column_types=texts, null_values=[""], strings_can_be_null=True)
    table = pyarrow.csv.read_csv(path, None, pyarrow.csv.ParseOptions(newlines_in_values=True), options)
    columns = [pc.replace_substring_regex(one, "^'", "") if _is_text(one) else one for one in table.columns]
    return pa.table(columns, [name.removeprefix("'") for name in table.column_names])


def read_pieces(path: Path, columns: list[str] | None = None) -> Iterator[pa.Table]:
    """A Parquet file in the `pieces` of its rows, whatever its row groups."""
    file, waiting = pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False), list[pa.RecordBatch]()
    for batch in file.iter_batches(ROWS_A_PIECE, columns=columns, use_threads=False):
        table = pa.Table.from_batches([*waiting, batch])
        if len(table) >= ROWS_A_PIECE:
            yield table[:ROWS_A_PIECE]
            table = table[ROWS_A_PIECE:]
        waiting = table.to_batches() if len(table) else []
    if waiting:
        yield pa.Table.from_batches(waiting)
    elif not file.metadata.num_rows:
        yield file.read(columns)


def read_rows(path: Path, columns: list[str], rows: np.ndarray) -> pa.Table:
    """A few rows of a large Parquet file, in the order given."""
    file = pq.ParquetFile(path)
    starts = np.cumsum([0, *(file.metadata.row_group(group).num_rows for group in range(file.num_row_groups))])
    group = np.searchsorted(starts, rows, side="right") - 1
    parts = [file.read_row_group(one, columns).take(rows[group == one] - starts[one]) for one in np.unique(group)]
    return pa.concat_tables(parts).take(np.argsort(np.argsort(group, kind="stable")))
