"""Evaluate a part of the records anew, from the whole evaluation's solution."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.progress import log
from rrtdm_cli.proofs.publication import Counts, count_data
from rrtdm_cli.results.animals import load_animals
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.results.publication import load_values
from rrtdm_cli.stages import datum, solve
from rrtdm_cli.storage.batches import BatchWriter

_NO_YEAR = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Calendar:
    """When a model's records were made."""

    first_calving: np.ndarray  # the year, by row of the pedigree; -1 unless her first lactation has records
    first_year: int | None  # of any record; None if they have no dates
    last_year: int | None
    first_lactations: int  # records
    later_lactations: int


@dataclass(frozen=True)
class Partial:
    values: np.ndarray  # (names, animals), on the base of the whole evaluation's solution
    counts: Counts
    rounds: int


def load_calendar(job: Job) -> Calendar:
    animals = TextIndex(load_animals(job))
    calving, years, first, later = np.full(len(animals), _NO_YEAR, np.int32), [], 0, 0
    for path in _record_files(job):
        file = pq.ParquetFile(path)
        wanted = {"animal", "parity", "calving_year", "test_year", *job.model.traits}
        for rows in file.iter_batches(1 << 18, columns=[name for name in file.schema_arrow.names if name in wanted]):
            traits = [np.asarray(rows[name].is_valid()) for name in job.model.traits if name in rows.column_names]
            rows = rows.filter(np.logical_or.reduce(traits))
            parity, year, dated = _numbers(job, rows, "parity"), _numbers(job, rows, "calving_year"), _years(job, rows)
            first, later = first + int(np.sum(parity == 1)), later + int(np.sum(parity > 1))
            known = ~(parity > 1) & ~np.isnan(year)
            np.minimum.at(calving, animals.find(rows["animal"])[known], year[known].astype(np.int32))
            if not np.isnan(dated).all():
                years += [int(np.nanmin(dated)), int(np.nanmax(dated))]
    calving[calving == _NO_YEAR] = -1
    return Calendar(calving, min(years, default=None), max(years, default=None), first, later)


def first_lactations(job: Job, scratch: Path, names: Sequence[str]) -> Partial:
    return _evaluate(job, scratch, names, "first lactations", lambda rows: _numbers(job, rows, "parity") > 1)


def truncated(job: Job, scratch: Path, names: Sequence[str], last_year: int) -> Partial:
    return _evaluate(job, scratch, names, f"the records up to {last_year}", lambda rows: _years(job, rows) > last_year)


@dataclass(frozen=True)
class _PartialJob(Job):
    scratch: Path = Path()

    def folder(self, stage: str) -> Path:
        return self.scratch / stage if stage in ("prep", "datum", "solve") else super().folder(stage)

    def checkpoint(self, stage: str) -> Path:
        return self.scratch / "checkpoint"


def _evaluate(
    job: Job, scratch: Path, names: Sequence[str], what: str, drop: Callable[[pa.RecordBatch], np.ndarray]
) -> Partial:
    """`scratch` is made, and removed again. A record without a date or a parity is never dropped for it."""
    log.info("%s: evaluating %s alone", job.name, what)
    solver = job.config.solver.model_copy(update={"start": str(job.output.absolute())})
    models = job.config.models | {str(job.name): job.model.model_copy(update={"foreign": None})}  # which are of today
    part = _PartialJob(
        job.config.model_copy(update={"solver": solver, "models": models}), job.output, job.name, scratch=scratch
    )
    for folder in (part.folder("datum"), part.folder("solve"), part.checkpoint("solve")):
        folder.mkdir(parents=True)
    try:
        for path in _record_files(job):
            file, copy = pq.ParquetFile(path), part.folder("prep") / path.relative_to(job.folder("prep"))
            copy.parent.mkdir(parents=True, exist_ok=True)
            with BatchWriter(copy, file.schema_arrow) as writer:
                for rows in file.iter_batches(1 << 18):
                    writer.add(pa.table(rows.filter(~drop(rows))))
        datum.build(part, part.folder("datum"))
        rounds = solve.build(part, part.folder("solve"))["rounds"]
        values, counts = load_values(part, names), count_data(load_datum(part))
    except InputError as error:
        raise InputError(f"{error} (in the evaluation of {what} alone)") from None
    finally:
        shutil.rmtree(scratch)
    # The animals that have records in both evaluations average the same.
    recorded = counts.records > 0
    values += (load_values(job, names) - values)[:, recorded].mean(axis=1, keepdims=True)
    return Partial(values, counts, rounds)


def _record_files(job: Job) -> list[Path]:
    folders = [job.folder("prep"), job.folder("prep") / "lactation_records" / str(job.name)]
    return [folder / "records.parquet" for folder in folders if folder.is_dir()]


def _years(job: Job, rows: pa.RecordBatch) -> np.ndarray:
    return _numbers(job, rows, "test_year" if "test_year" in rows.column_names else "calving_year")


def _numbers(job: Job, rows: pa.RecordBatch, column: str) -> np.ndarray:
    """NaN where it is empty, or if there is no such column."""
    if column not in rows.column_names:
        return np.full(len(rows), np.nan)
    try:
        return np.asarray(pc.fill_null(rows[column].cast(pa.float64()), np.nan))
    except pa.ArrowInvalid as error:
        raise InputError(
            f"{job.config.file}: records: `{column}` must hold numbers ({error}); "
            "mend it, or list that value in `records.missing`"
        ) from None
