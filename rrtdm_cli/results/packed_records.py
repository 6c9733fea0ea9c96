"""Read back what `datum` wrote."""

import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.equations.packed import ClosedParts, Datum, LevelPlaces, Packed, Strata, is_large
from rrtdm_cli.kernels.private_copies import Copies
from rrtdm_cli.pedigree.families import Families
from rrtdm_cli.results.job import Job
from rrtdm_cli.storage.arrays import load_array, load_arrays

CLOSED_PARTS = "closed_part.npy"  # only where the population has several


def load_lactations(job: Job) -> pa.Table | None:
    """The accepted `lactation_records`."""
    path = job.folder("prep") / "lactation_records" / str(job.name) / "records.parquet"
    return pq.read_table(path) if job.model.lactation_records else None


def load_keys(job: Job, effect: str) -> pa.Table:
    """The `by` columns of each level of an effect that is neither genetic nor absorbed."""
    return pq.read_table(keys_file(job, effect)).rename_columns(job.model.effects[effect].by)


def keys_file(job: Job, effect: str) -> Path:
    """Effects that share their levels share it too, so its columns may have another's names."""
    first = next(names[0] for names in job.structure.level_sets if effect in names)
    return job.folder("datum") / "levels" / first / "keys.parquet"


def load_datum(job: Job) -> Datum:
    folder = job.folder("datum")
    names = json.loads((folder / "effects.json").read_text(encoding="utf-8"))
    records, families = load_arrays(folder / "records", Packed), load_arrays(folder / "families", Families)
    closed = None
    if (folder / CLOSED_PARTS).exists():
        of_level = {name: load_array(folder / "levels" / name / CLOSED_PARTS) for name in names["levels"]}
        closed = ClosedParts(load_array(folder / CLOSED_PARTS), of_level)
    return Datum(
        records,
        families,
        {name: load_arrays(folder / "copies" / name, Copies) for name in names["run"]},
        {name: load_arrays(folder / "copies" / name, Copies) for name in names["record"]},
        {name: load_arrays(folder / "levels" / name, LevelPlaces) for name in names["levels"]},
        load_arrays(folder / "strata", Strata),
        is_large(records, families),
        closed,
    )
