"""Write a large Parquet file from row groups that any number of threads have encoded.

Arrow's writer works on one thread and hashes every value, which would take a third of `prep`. Here a column's
dictionary is its range of whole numbers wherever that is short, and the indices fill whole bytes, so that a page is a
plain array. The structures and their field numbers are those of parquet.thrift, in Thrift's compact protocol.
"""

import base64
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.distinct_rows import distinct_rows
from rrtdm_cli.storage.results import pieces
from rrtdm_cli.storage.thrift import Long, Struct, encoded, varint

_GROUP_ROWS, _PAGE_ROWS, _SAMPLE_ROWS = 1 << 20, 1 << 16, 1 << 12
_MAGIC = b"PAR1"
_TEXT = pa.large_string()

_INT32, _INT64, _DOUBLE, _BYTE_ARRAY = 1, 2, 5, 6
_PLAIN, _RLE, _RLE_DICTIONARY = 0, 3, 8
_DATA_PAGE, _DICTIONARY_PAGE = 0, 2
_OPTIONAL, _SNAPPY = 1, 1
# The physical type, and the converted type that says how to read it.
_TYPES = {
    _TEXT: (_BYTE_ARRAY, 0),
    pa.date32(): (_INT32, 6),
    pa.uint8(): (_INT32, 11),
    pa.uint16(): (_INT32, 12),
    pa.uint32(): (_INT32, 13),
    pa.uint64(): (_INT64, 14),
    pa.int8(): (_INT32, 15),
    pa.int16(): (_INT32, 16),
    pa.int32(): (_INT32, None),
    pa.int64(): (_INT64, None),
    pa.float64(): (_DOUBLE, None),
}


class _Page(NamedTuple):
    stored: bytes
    uncompressed: int


class _Chunk(NamedTuple):
    dictionary: _Page | None
    pages: list[_Page]


@dataclass(frozen=True)
class RowGroups:
    schema: pa.Schema
    groups: list[tuple[int, list[_Chunk]]]  # each one's rows and columns


def row_groups(table: pa.Table) -> RowGroups:
    """Of integers, doubles, dates and texts. A dictionary of distinct texts is stored as text."""
    parts = (table[start : start + _GROUP_ROWS].combine_chunks() for start in range(0, len(table), _GROUP_ROWS))
    schema = pa.schema({field.name: _TEXT if _is_text(field.type) else field.type for field in table.schema})
    groups = [(len(part), [_chunk(column.chunk(0)) for column in part.columns]) for part in parts]
    return RowGroups(schema.with_metadata(table.schema.metadata or {}), groups)


class RowGroupWriter:
    """The first that is added gives the schema, even if it has no rows."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("wb")
        self._schema: pa.Schema | None = None
        self._groups: list[Struct] = []
        self._rows = 0
        self._file.write(_MAGIC)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        with self._file:
            if kind is None:
                footer = encoded(self._footer(pa.schema([]) if self._schema is None else self._schema))
                self._file.write(footer + len(footer).to_bytes(4, "little") + _MAGIC)

    def add(self, more: RowGroups) -> None:
        if self._schema is None:
            self._schema = more.schema
        if more.schema != self._schema:
            raise ValueError(f"the columns {more.schema.types} do not match {self._schema.types}")
        for rows, chunks in more.groups:
            columns = [self._write(field, rows, chunk) for field, chunk in zip(more.schema, chunks, strict=True)]
            self._groups.append({1: columns, 2: Long(sum(column[3][6] for column in columns)), 3: Long(rows)})
            self._rows += rows

    def _write(self, field: pa.Field, rows: int, chunk: _Chunk) -> Struct:
        start, pages = self._file.tell(), [chunk.dictionary, *chunk.pages] if chunk.dictionary else chunk.pages
        self._file.writelines(page.stored for page in pages)
        about = {
            1: _TYPES[field.type][0],
            2: [_PLAIN, _RLE, *[_RLE_DICTIONARY] * bool(chunk.dictionary)],
            3: [field.name.encode()],
            4: _SNAPPY,
            5: Long(rows),
            6: Long(sum(page.uncompressed for page in pages)),
            7: Long(self._file.tell() - start),
            9: Long(start + (len(chunk.dictionary.stored) if chunk.dictionary else 0)),
            11: Long(start) if chunk.dictionary else None,
        }
        return {2: Long(0), 3: about}

    def _footer(self, schema: pa.Schema) -> Struct:
        fields = [
            {1: _TYPES[one.type][0], 3: _OPTIONAL, 4: one.name.encode(), 6: _TYPES[one.type][1]} for one in schema
        ]
        notes = (schema.metadata or {}) | {b"ARROW:schema": base64.b64encode(schema.serialize())}
        return {
            1: 2,
            2: [{4: b"schema", 5: len(fields)}, *fields],
            3: Long(self._rows),
            4: self._groups,
            5: [{1: key, 2: value} for key, value in notes.items()],
            6: b"rrtdm",
        }


def write_row_groups(path: Path, rows: int, part: Callable[[slice], pa.Table]) -> None:
    """A table that threads make and encode part by part."""
    with RowGroupWriter(path) as writer:
        for groups in threads.stream(lambda piece: row_groups(part(piece)), pieces(rows)):
            writer.add(groups)


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_dictionary(kind) or pa.types.is_string(kind) or kind == _TEXT)


def _chunk(column: pa.Array) -> _Chunk:
    valid = np.asarray(column.is_valid()) if column.null_count else None
    values = column.drop_null() if column.null_count else column
    entries, indices = _dictionary(values) or (None, None)
    pages = []
    for rows, levels, own in _pages(len(column), valid):
        body: list[bytes | memoryview] = [len(levels).to_bytes(4, "little"), levels]
        body += [_plain(values[own])] if indices is None else [bytes([8 * indices.itemsize]), *_packed(indices[own])]
        about = {1: rows, 2: _PLAIN if indices is None else _RLE_DICTIONARY, 3: _RLE, 4: _RLE}
        pages.append(_page(_DATA_PAGE, about, body))
    head = None if entries is None else _page(_DICTIONARY_PAGE, {1: len(entries), 2: _PLAIN}, [_plain(entries)])
    return _Chunk(head, pages)


def _pages(rows: int, valid: np.ndarray | None) -> Iterator[tuple[int, bytes, slice]]:
    """Each page's rows, its definition levels, and its share of the values that are not null."""
    done = 0
    for start in range(0, rows, _PAGE_ROWS):
        count = present = min(_PAGE_ROWS, rows - start)
        levels = varint(count << 1) + b"\x01"
        if valid is not None:
            own = valid[start : start + count]
            bits, present = np.packbits(own, bitorder="little"), int(np.count_nonzero(own))
            levels = varint(len(bits) << 1 | 1) + bits.tobytes()
        yield count, levels, slice(done, done + present)
        done += present


def _dictionary(values: pa.Array) -> tuple[pa.Array, np.ndarray] | None:
    """The entries and each value's index, unless they hardly repeat. Texts come in order of first sight."""
    if not len(values):
        return None
    if pa.types.is_integer(values.type) or values.type == pa.date32():
        numbers = (values.view(pa.int32()) if values.type == pa.date32() else values).to_numpy()
        least, span = numbers.min(), int(numbers.max()) - int(numbers.min())
        if span < min(len(values), 1 << 16):
            entries = np.arange(span + 1).astype(numbers.dtype) + least
            indices = np.empty(len(numbers), np.min_scalar_type(span))
            np.subtract(numbers, least, out=indices, dtype=np.int32 if numbers.itemsize < 4 else None, casting="unsafe")
            return pa.array(entries), indices
    sample = values[len(values) // 2 :][:_SAMPLE_ROWS]
    if not pa.types.is_dictionary(values.type) and len(sample.unique()) > 0.99 * _SAMPLE_ROWS:
        return None
    first, _, number = distinct_rows([values])
    return values.take(first), number.astype(np.min_scalar_type(len(first) - 1))


def _packed(indices: np.ndarray) -> list[bytes | memoryview]:
    """As one bit-packed run, which holds a multiple of eight."""
    groups = -(-len(indices) // 8)
    return [varint(groups << 1 | 1), indices.data, bytes((8 * groups - len(indices)) * indices.itemsize)]


def _plain(values: pa.Array) -> bytes | memoryview:
    if not len(values):
        return b""
    if not _is_text(values.type):
        numbers = (values.view(pa.int32()) if values.type == pa.date32() else values).to_numpy()
        return (numbers.astype(np.int32) if numbers.itemsize < 4 else numbers).data
    texts = values.cast(_TEXT).view(pa.large_binary())
    bounds = np.frombuffer(texts.buffers()[1], np.int64, len(texts) + 1, 8 * texts.offset)
    lengths = np.diff(bounds).astype(np.int32)
    if lengths.min() == lengths.max() > 0:  # as IDs mostly are
        cells = np.empty(len(texts), [("length", np.int32), ("text", f"V{lengths[0]}")])
        cells["length"], cells["text"] = (
            lengths,
            np.frombuffer(texts.buffers()[2], f"V{lengths[0]}", len(texts), bounds[0]),
        )
        return cells.view(np.uint8).data
    prefixes = pa.array(lengths).view(pa.binary(4)).cast(pa.large_binary())
    _, offsets, data = pc.binary_join_element_wise(prefixes, texts, pa.scalar(b"", pa.large_binary())).buffers()
    return memoryview(data)[: np.frombuffer(offsets, np.int64)[len(texts)]]


def _page(kind: int, about: Struct, parts: list[bytes | memoryview]) -> _Page:
    body = b"".join(parts)
    compressed = pa.compress(body, "snappy")
    header = encoded({1: kind, 2: len(body), 3: len(compressed), 7 if kind == _DICTIONARY_PAGE else 5: about})
    return _Page(b"".join([header, compressed]), len(header) + len(body))
