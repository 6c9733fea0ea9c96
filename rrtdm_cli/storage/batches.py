"""Write a Parquet file batch by batch."""

from pathlib import Path
from types import TracebackType
from typing import Self

import pyarrow as pa
import pyarrow.parquet as pq

ROW_GROUP = 1 << 20


class BatchWriter:
    """Row groups are of one size whatever the batches'. Without a `schema`, the first batch gives it."""

    def __init__(self, path: Path, schema: pa.Schema | None = None) -> None:
        self._path = path
        self._writer: pq.ParquetWriter | None = None
        self._waiting: pa.Table | None = None if schema is None else schema.empty_table()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            if kind is None and self._waiting is not None and (len(self._waiting) or self._writer is None):
                self._write(self._waiting)
        finally:
            if self._writer is not None:
                self._writer.close()

    def add(self, batch: pa.Table) -> None:
        waiting = batch if self._waiting is None else pa.concat_tables([self._waiting, batch])
        while len(waiting) >= ROW_GROUP:
            self._write(waiting[:ROW_GROUP])
            waiting = waiting[ROW_GROUP:]
        self._waiting = waiting

    def _write(self, table: pa.Table) -> None:
        if self._writer is None:
            self._writer = pq.ParquetWriter(self._path, table.schema, write_statistics=False)
        self._writer.write_table(table, ROW_GROUP)
