"""Read back what `prep` wrote: its animals, the values that it saw, and a few herds' or animals' rows."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.equations.packing.level_numbering import ColumnCodes, is_text
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.key_index import RowIndex, TextIndex
from rrtdm_cli.machine.pages import release
from rrtdm_cli.reader.arrow_arrays import flags, one_array
from rrtdm_cli.records.ancestry_columns import Ancestry
from rrtdm_cli.records.animals import Animals
from rrtdm_cli.results.job import Job
from rrtdm_cli.storage.arrays import load_array

ANCESTRY = "ancestry.parquet"  # only with breeds, or if the records take their inbreeding
RECORD_ANIMALS = "record_animals.npy"  # each record's animal, as prep numbers them
PEDIGREE_ROWS = "rows_of_prep.npy"  # in `peddys`: the row of each of those numbers

_BATCH = 1 << 18


def load_seen(folder: Path) -> pa.Table:
    """The values of the records in a folder of `prep`, for judging more records."""
    return pq.read_table(folder / "values.parquet")


def load_known(job: Job) -> Animals:
    """The animals as `prep` left them, for reading more records."""
    table = pq.read_table(job.folder("prep") / "animals.parquet")
    details = {name: one_array(table[name]) for name in table.column_names}
    parents = np.load(job.folder("prep") / "parents.npy", allow_pickle=False)
    return Animals(TextIndex(details.pop("animal")), parents, details, len(parents), load_ancestry(job))


def load_ancestry(job: Job) -> Ancestry:
    if not (path := job.folder("prep") / ANCESTRY).exists():
        return Ancestry(is_final=True)
    table = pq.read_table(path)
    columns = {name: table[name].to_numpy() for name in table.column_names}
    return Ancestry(columns, tuple(json.loads(table.schema.metadata[b"used"])), is_final=True)


def record_batches(path: Path, columns: list[str], coded: bool = False) -> Iterator[pa.RecordBatch]:
    """In the order of the file, and read ahead. If `coded`, texts come as dictionaries."""
    metadata, schema = pq.read_metadata(path), pq.read_schema(path)
    texts = [name for name in columns if coded and is_text(schema.field(name).type)]

    def read(group: int) -> pa.Table:
        with pq.ParquetFile(path, metadata=metadata, read_dictionary=texts) as file:
            return file.read_row_group(group, columns, use_threads=False)

    for table in threads.stream(read, range(metadata.num_row_groups)):
        yield from table.to_batches(_BATCH)


def batches_by_pedigree_row(job: Job, columns: list[str]) -> Iterator[pa.RecordBatch]:
    """Coded `record_batches`, whose `animal` is the row of the pedigree."""
    folder, done = job.folder("prep"), 0
    animals, rows = load_array(folder / RECORD_ANIMALS), load_array(job.folder("peddys") / PEDIGREE_ROWS)
    for batch in record_batches(folder / "records.parquet", [name for name in columns if name != "animal"], coded=True):
        own = animals[done : (done := done + len(batch))]
        yield batch.append_column("animal", pa.array(rows.take(own)))
        release(animals[:done])


def rows_with(path: Path, column: str, values: pa.Array, columns: list[str]) -> pa.Table:
    """The `columns` of the rows whose `column` is among `values`, in the order of the file."""
    metadata, schema = pq.read_metadata(path), pq.read_schema(path)
    empty = schema.empty_table().select(columns)
    texts = [field.name for field in schema if is_text(field.type)]  # as codes, so only the rows wanted are spelled

    def of_group(group: int) -> list[pa.Table]:
        with pq.ParquetFile(path, metadata=metadata, read_dictionary=texts) as file:
            chunks = file.read_row_group(group, [column], use_threads=False)[column].chunks
            wanted = np.concatenate([flags(_is_in(chunk, values)) for chunk in chunks])
            if not wanted.any():
                return []
            return [file.read_row_group(group, columns, use_threads=False).filter(wanted).cast(empty.schema)]

    tables = threads.each(of_group, range(metadata.num_row_groups))
    return pa.concat_tables([empty, *(table for found in tables for table in found)])


def number_rows(keys: pa.Table) -> np.ndarray:
    """Equal rows get the same number, from 0 in the order in which they first appear."""
    codes = np.zeros((len(keys), keys.num_columns + 1), np.int64)
    for place, column in enumerate(keys.columns):
        codes[:, place] = np.where(np.asarray(column.is_valid()), ColumnCodes({column.type}).encode(column), -(2**63))
    return RowIndex(codes.shape[1]).add(codes)


def lactation_columns(names: list[str]) -> list[str]:
    """Those of these columns that tell one curve's records from another's."""
    return [name for name in ("animal", "parity", "calving_date") if name in names]


def _is_in(column: pa.Array, values: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        return pc.is_in(column.dictionary, values.cast(column.dictionary.type)).take(column.indices)
    return pc.is_in(column, values)
