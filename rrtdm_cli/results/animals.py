"""Read back what `peddys` wrote. Everything is by row of its pedigree."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.pedigree.pedigree import Pedigree
from rrtdm_cli.reader.arrow_arrays import TEXT, one_array
from rrtdm_cli.reader.table_files import nearest_column
from rrtdm_cli.results.job import Job
from rrtdm_cli.storage.arrays import load_arrays


def pedigree_file(job: Job) -> Path:
    return job.folder("peddys") / "pedigree.parquet"


def groups_file(job: Job) -> Path:
    return job.folder("peddys") / "groups.parquet"


def load_pedigree(job: Job) -> Pedigree:
    return load_arrays(job.folder("peddys") / "numbers", Pedigree)


def pedigree_column(job: Job, name: str) -> pa.ChunkedArray:
    return pq.read_table(pedigree_file(job), columns=[name])[name]


def check_pedigree_columns(job: Job, key: str, names: list[str]) -> None:
    present = pq.read_schema(pedigree_file(job)).names
    for name in names:
        if name not in present:
            cure = nearest_column(name, present)
            raise InputError(f"{job.config.file}: {key}: the pedigree has no column `{name}`; {cure}")


def named_column(job: Job, key: str, name: str | None, default: str | None, rows: np.ndarray | None = None) -> pa.Array:
    """The column that this key may name, as text, with the default in its empty cells."""
    if name is None:
        cells = pa.nulls(pq.read_metadata(pedigree_file(job)).num_rows if rows is None else len(rows), TEXT)
    else:
        check_pedigree_columns(job, key, [name])
        column = pedigree_column(job, name)
        cells = one_array((column if rows is None else column.take(rows)).cast(TEXT))
    return cells if default is None else cells.fill_null(default)


def describing_columns(job: Job) -> list[str]:
    """Those of the pedigree that the lists and the report show."""
    if (asked := job.config.export.columns) is None:
        return ["name"] * ("name" in pq.read_schema(pedigree_file(job)).names)
    check_pedigree_columns(job, "export.columns", asked)
    return asked


def load_animals(job: Job) -> pa.ChunkedArray:
    """The IDs."""
    return pedigree_column(job, "animal")


def load_males(job: Job) -> np.ndarray:
    return pc.equal(pedigree_column(job, "sex"), "M").fill_null(False).to_numpy()


def load_birth_years(job: Job) -> np.ndarray:
    """As given, and not as inferred for the groups; -1 for none."""
    return pedigree_column(job, "birth_year").fill_null(-1).to_numpy()


def load_group_names(job: Job) -> pa.Table:
    return pq.read_table(groups_file(job), columns=["group"])
