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

_ROWS_SPELLED = 1 << 13  # at once, so that their cells stay in the cache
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


def write_both(path: Path, tables: Iterable[pa.Table]) -> None:
    """As Parquet and as CSV. `path` has no suffix."""
    write_csv(Path(f"{path}.csv"), written_to_parquet(Path(f"{path}.parquet"), tables))


def parquet_writer(path: Path, schema: pa.Schema) -> pq.ParquetWriter:
    # Solutions neither repeat nor compress, and trying would take most of the time.
    codecs = {field.name: "none" if pa.types.is_floating(field.type) else "snappy" for field in schema}
    return pq.ParquetWriter(path, schema, compression=codecs, use_dictionary=False, write_statistics=False)


def written_to_parquet(path: Path, tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Write each table as a row group, and pass it on."""
    parts = iter(tables)
    table = next(parts)
    with parquet_writer(path, table.schema) as file:
        while table is not None:
            file.write_table(table)
            yield table
            del table  # before the next is made
            table = next(parts, None)


def write_csv(path: Path, tables: pa.Table | Iterable[pa.Table]) -> None:
    def spelled(numbered: tuple[int, pa.Table]) -> list[np.ndarray]:
        number, table = numbered
        return [*([] if number else [csv_header(table.column_names)]), *map(joined_lines, spelled_rows(table))]

    with path.open("wb") as file:
        for texts in threads.stream(spelled, enumerate(_cut(tables))):
            file.writelines(text.data for text in texts)


def spelled_rows(table: pa.Table) -> list[pa.Array]:
    """Its lines of CSV, in stretches."""
    from rrtdm_cli.storage.csv_lines import csv_lines

    return [csv_lines(table.slice(start, _ROWS_SPELLED)) for start in range(0, len(table), _ROWS_SPELLED)]


def csv_header(names: list[str]) -> np.ndarray:
    return joined_lines(spelled_rows(pa.table([[name] for name in names], names))[0])


def joined_lines(lines: pa.Array) -> np.ndarray:
    """The bytes of lines that are no slice of others."""
    _, ends, text = lines.buffers()
    return np.frombuffer(text or b"", np.uint8, np.frombuffer(ends, np.int64, len(lines) + 1)[-1])


def _cut(tables: pa.Table | Iterable[pa.Table]) -> Iterator[pa.Table]:
    for table in [tables] if isinstance(tables, pa.Table) else tables:
        yield from (table[piece] for piece in pieces(len(table)))


def _is_text(column: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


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
