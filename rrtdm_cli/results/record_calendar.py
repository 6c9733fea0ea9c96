"""When the accepted records were made, and in which herd each cow was last."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.reader.arrow_arrays import TEXT
from rrtdm_cli.results.animals import load_animals, pedigree_file
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.prepared_records import RECORD_ANIMALS, batches_by_pedigree_row, record_batches

_UNDATED = -1e9


@dataclass(frozen=True)
class RecordYears:
    event: str  # what dates a record: "test" or "calving"
    counts: dict[int, int]  # by year, in order
    last_day: datetime.date | None  # None if only years are given


def record_years(job: Job) -> RecordYears | None:
    """Of the records of all models, so that they share a rolling base. None if they have no dates."""
    path = job.folder("prep") / "records.parquet"
    present = set(pq.read_schema(path).names) if path.exists() else set()
    choices = (["test_date"], ["test_year"], ["calving_date", "dim"], ["calving_date"], ["calving_year"])
    if (columns := next((names for names in choices if present >= set(names)), None)) is None:
        return None
    in_days = columns[0].endswith("_date")

    def tally(rows: pa.RecordBatch) -> pa.Table:
        when = sum(map(_numbers, rows.columns), np.zeros(len(rows)))
        found = pc.value_counts(when[np.isfinite(when)].astype(np.int64))
        return pa.table({"when": found.field(0), "count": found.field(1)})

    parts = list(threads.stream(tally, record_batches(path, columns)))
    when, count = (np.concatenate([part[name].to_numpy() for part in parts]) for name in ("when", "count"))
    if not len(when):
        return None
    days = when.astype("datetime64[D]")
    years, place = np.unique(days.astype("datetime64[Y]").astype(int) + 1970 if in_days else when, return_inverse=True)
    counts = dict(zip(years.tolist(), np.bincount(place, count).astype(int).tolist(), strict=True))
    event = "test" if "dim" in columns else columns[0].partition("_")[0]
    return RecordYears(event, counts, days.max().item() if in_days else None)


def last_herds(job: Job) -> pa.DictionaryArray | None:
    """By row of the pedigree, the herd of each animal's latest record. None if the records name no herds."""
    prep = job.folder("prep")
    paths = [*sorted(prep.glob("lactation_records/*/records.parquet")), prep / "records.parquet"]
    if not (paths := [path for path in paths if "herd" in pq.read_schema(path).names]):
        return None
    herds, count = TextIndex(), pq.read_metadata(pedigree_file(job)).num_rows
    latest, herd = np.full(count, -np.inf), np.full(count, -1, np.int32)
    for path in paths:
        timing = [name for name in ("test_date", "calving_date", "parity") if name in pq.read_schema(path).names][:1]
        for rows, batch in _with_pedigree_rows(job, path, ["herd", *timing]):
            when = np.fmax(_numbers(batch[timing[0]]), _UNDATED) if timing else np.zeros(len(rows))
            if batch["herd"].null_count:
                when[np.asarray(batch["herd"].is_null())] = -np.inf
            np.maximum.at(latest, rows, when)
            own = np.flatnonzero(when == latest.take(rows))  # among equals, the file's last is written last
            herd[rows[own]] = herds.add(batch["herd"].take(own).cast(TEXT))
    return pa.DictionaryArray.from_arrays(pa.array(herd, mask=herd < 0), herds.keys())


def _with_pedigree_rows(job: Job, path: Path, columns: list[str]) -> Iterator[tuple[np.ndarray, pa.RecordBatch]]:
    if path.parent == job.folder("prep") and path.with_name(RECORD_ANIMALS).exists():
        return ((batch["animal"].to_numpy(), batch) for batch in batches_by_pedigree_row(job, columns))
    animals = TextIndex(load_animals(job))
    return ((animals.find(batch["animal"]), batch) for batch in record_batches(path, ["animal", *columns], coded=True))


def _numbers(column: pa.Array) -> np.ndarray:
    """Dates as days, and NaN for a cell that holds no number."""
    if pa.types.is_dictionary(column.type) or column.type in (pa.string(), TEXT):
        texts = column.cast(TEXT)
        column = pc.if_else(pc.match_substring_regex(texts, r"^-?\d+(\.\d*)?$"), texts, None)
    column = column.cast(pa.int32()) if pa.types.is_date32(column.type) else column
    return np.asarray(column.cast(pa.float64()).to_numpy(zero_copy_only=False))
