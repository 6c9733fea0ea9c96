"""The records that an update works on: the new ones, and all earlier ones of the cows of their herds."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.equations.packing.record_numbering import Coder
from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT, one_array
from rrtdm_cli.reader.tables import Table, with_types
from rrtdm_cli.records.checks.calving_histories import CalvingHistories
from rrtdm_cli.records.checks.doubts import settle
from rrtdm_cli.records.plan import expected_columns, make_plan
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.packed_records import load_lactations
from rrtdm_cli.results.prepared_records import lactation_columns, load_known, load_seen, rows_with
from rrtdm_cli.solvers.level_matching import match_keys
from rrtdm_cli.stages.prep import read_records, report_calvings


@dataclass(frozen=True)
class HerdRecords:
    herds: pa.Array
    records: pa.Table  # the earlier ones first
    is_new: np.ndarray
    lactations: pa.Table | None  # these cows' `lactation_records`
    parents: pa.Table  # `animal` of each new record, with `sire` and `dam` if the file has them
    counts: Entries


def gather(job: Job, new_file: Path, folder: Path) -> HerdRecords:
    """Leaves the new file's accepted and rejected rows in `folder`."""
    config, path = job.config, job.folder("prep") / "records.parquet"
    keys, schema = config.records, pq.read_schema(path)
    if keys is None or keys.survival or "herd" not in schema.names:
        raise InputError(f"{config.file}: `update` needs test days with a column `herd`; name it in `records.columns`")
    known, table = load_known(job), Table(new_file, keys.table_format("records"), expected_columns(config))
    table.require("animal")
    table.require("herd")
    plan = make_plan(config, keys, table.columns, ["sire", "dam", *known.details])
    counts, _ = read_records(config, keys, table, plan, known, folder, load_seen(job.folder("prep")))
    new = pq.read_table(folder / "records.parquet")

    time, lactations = config.time.column if config.time else None, load_lactations(job)
    coded = Coder(config.structure(str(job.name)), time, schema, TextIndex(), lactations).column_names
    identity = ["animal", "test_date"] if "test_date" in schema.names else lactation_columns(schema.names)
    identity += [time] if time and "test_date" not in identity else []
    history = ["animal", "parity", "calving_date"]
    if keys.allow.repeated_calvings or not config.parities or not set(history) <= {*schema.names} & {*new.column_names}:
        history = []
    columns = list(dict.fromkeys([*coded, *lactation_columns(schema.names), *identity, *history]))
    if absent := [name for name in columns if name not in new.column_names]:
        raise InputError(f"{new_file}: has no column `{absent[0]}`; give it the columns of the evaluation's records")
    if new["herd"].null_count:
        raise InputError(f"{new_file}: {new['herd'].null_count:,} records have no herd; give them one")
    parents = new.select([name for name in ("animal", "sire", "dam") if name in new.column_names])
    new = with_types(new.select(columns), schema, columns, new_file)

    herds = pc.unique(new["herd"])
    members = [rows_with(path, "herd", herds, ["animal"]), new.select(["animal"])]
    if lactations is not None and "herd" in lactations.column_names:
        members.append(lactations.filter(pc.is_in(lactations["herd"].cast(TEXT), herds.cast(TEXT))).select(["animal"]))
    cows = pc.unique(pa.concat_tables(members)["animal"])
    old = rows_with(path, "animal", cows, columns)
    replaced = (
        match_keys(old.select(identity), new.select(identity)) >= 0 if len(identity) > 1 else np.zeros(len(old), bool)
    )
    if replaced.any():
        log.info("update %s: %s new records replace the evaluation's of the same test", job.name, f"{replaced.sum():,}")
    records = pa.concat_tables([old.filter(~replaced), new]).combine_chunks()
    if history:
        tested = records.filter(pc.is_in(records["animal"], new["animal"]))
        settle(report_calvings(_calving_conflicts(config, tested), folder, str(new_file), "records"))
    if lactations is not None:
        lactations = lactations.filter(pc.is_in(lactations["animal"], cows))
    counts |= {"herds": len(herds), "replaced": int(replaced.sum())}
    return HerdRecords(herds, records, np.arange(len(records)) >= len(records) - len(new), lactations, parents, counts)


def _calving_conflicts(config: Config, records: pa.Table) -> pa.Table:
    cows = TextIndex()
    cow = cows.add(records["animal"])
    calvings = CalvingHistories(len(cows), (config.parities or 0) - (config.later_parities == "last"))
    calvings.add(cow, one_array(records["parity"]), one_array(records["calving_date"]))
    return calvings.conflicts(cows.keys())
