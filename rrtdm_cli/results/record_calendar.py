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
from rrtdm_cli.results.animals import load_animals
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.prepared_records import record_batches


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
    animals, herds = TextIndex(load_animals(job)), TextIndex()
    latest, herd = np.full(len(animals), -np.inf), np.full(len(animals), -1, np.int32)
    for path in paths:
        for ids, when, names in _latest_of_batches(path):
            rows = animals.find(ids)
            later = when >= latest[rows]
            latest[rows[later]], herd[rows[later]] = when[later], herds.add(names)[later]
    return pa.DictionaryArray.from_arrays(pa.array(herd, mask=herd < 0), herds.keys())


def _latest_of_batches(path: Path) -> Iterator[tuple[pa.Array, np.ndarray, pa.Array]]:
    """Each batch's animals, with the time and the herd of the latest record. Among equals that is the file's last."""
    present = pq.read_schema(path).names
    timing = [name for name in ("test_date", "calving_date", "parity") if name in present][:1]

    def latest(rows: pa.RecordBatch) -> tuple[pa.Array, np.ndarray, pa.Array]:
        rows = rows.filter(rows["herd"].is_valid()) if rows["herd"].null_count else rows
        when = np.nan_to_num(_numbers(rows[timing[0]]), nan=-(2**30)) if timing else np.zeros(len(rows))
        animal = rows["animal"]
        best = np.full(len(animal.dictionary), np.iinfo(np.int64).min)
        np.maximum.at(best, animal.indices.to_numpy(), (when.astype(np.int64) << 32) + np.arange(len(rows)))
        seen = best > np.iinfo(np.int64).min
        chosen = best[seen] & 0xFFFFFFFF
        return animal.dictionary.filter(seen), when[chosen], rows["herd"].take(chosen).cast(TEXT)

    return threads.stream(latest, record_batches(path, ["animal", "herd", *timing], coded=True))


def _numbers(column: pa.Array) -> np.ndarray:
    """Dates as days, and NaN for a cell that holds no number."""
    if pa.types.is_dictionary(column.type) or column.type in (pa.string(), TEXT):
        texts = column.cast(TEXT)
        column = pc.if_else(pc.match_substring_regex(texts, r"^-?\d+(\.\d*)?$"), texts, None)
    column = column.cast(pa.int32()) if pa.types.is_date32(column.type) else column
    return np.asarray(column.cast(pa.float64()).to_numpy(zero_copy_only=False))
