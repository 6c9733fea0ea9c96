"""An evaluation's solutions by their keys, for records other than the packed ones."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.proofs.lookup import Lookup
from rrtdm_cli.records.derived import derive
from rrtdm_cli.results.job import Job


def time_columns(config: Config, times: np.ndarray) -> dict[str, pa.Array]:
    """The time, and the columns that are derived from it alone."""
    if config.time is None or config.records is None:
        return {}
    columns = {config.time.column: pa.array(times.astype(int) if np.all(times % 1 == 0) else times)}
    for name, rule in config.records.derive.items():
        if set(rule.sources) <= set(columns):
            columns[name] = derive(rule, columns)[0]
    return columns


def firm_columns(config: Config) -> Collection[str]:
    """Those in which a level that stands in for a new one must agree with it."""
    return {"parity", "herd", *time_columns(config, np.ones(1))}


def official(job: Job, effect: str) -> Lookup:
    table, by = pq.read_table(job.folder("solve") / f"{effect}.parquet"), len(job.model.effects[effect].by)
    return Lookup(table.select(range(by)), job.structure.padded((effect,), np.column_stack(table.columns[by:])))
