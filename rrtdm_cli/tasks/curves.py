"""`rrtdm curves`: which function follows single lactations, or single animals' growth, most closely."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli import __version__
from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels import threads
from rrtdm_cli.model.curve_fitting import GOMPERTZ_TERMS, Fitted, Series, fit, fit_gompertz, scores, series_of
from rrtdm_cli.model.curve_functions import basis_functions, lactation_functions
from rrtdm_cli.model.schema.config import Config, Time
from rrtdm_cli.progress import log
from rrtdm_cli.records.derived import doubles
from rrtdm_cli.results.job import Entries
from rrtdm_cli.results.prepared_records import lactation_columns, number_rows, rows_with
from rrtdm_cli.runner import pipeline
from rrtdm_cli.storage.folders import building
from rrtdm_cli.storage.locks import Locks
from rrtdm_cli.storage.manifests import write_manifest
from rrtdm_cli.storage.results import write_csv

FORMAT = 1

_MEAN_TIMES = 12


def compare_curves(
    config: Config, output: Path, names: Sequence[str], growth: bool | None, least: int | None, sample: int
) -> dict[str, list[Entries]]:
    """Write curves/MODEL, and return its ranking. Runs `prep` if that is needed."""
    if config.time is None or not config.models:
        raise InputError(f"{config.file}: `curves` fits a model's traits over time; add `time` and a model")
    pipeline.run_stage(config, output, "prep", names)
    with pipeline.fresh_job(config, output, None, ["prep"]) as job:
        traits = {name: config.models[name].traits for name in names or config.models}
        about = {"format": FORMAT, "version": __version__, "made_from": pipeline.made_from(job, "prep")}
        records = _sample(
            job.folder("prep"), [config.time.column, *(t for own in traits.values() for t in own)], sample
        )
    curve = number_rows(records.select(lactation_columns(records.column_names)))
    found = {}
    for name, own in traits.items():
        found[name] = fits = [
            row for trait in own for row in _ranking(config.time, records, curve, trait, growth, least)
        ]
        folder = output / "curves" / name
        with Locks(output) as locks:
            locks.write(folder)
            with building(output, folder) as work:
                write_manifest(work, about)
                write_csv(work / "fits.csv", pa.Table.from_pylist(fits))
                write_csv(work / "means.csv", pa.concat_tables(_means(config, records, trait) for trait in own))
    return found


def _sample(folder: Path, columns: list[str], animals: int) -> pa.Table:
    """All records of evenly spaced animals."""
    path = folder / "records.parquet"
    with pq.ParquetFile(path, read_dictionary=["animal"]) as file:
        groups = (file.read_row_group(group, ["animal"])["animal"] for group in range(file.num_row_groups))
        ids = pc.unique(pa.chunked_array([pc.unique(group).dictionary_decode() for group in groups]))
    chosen = ids.take(np.unique(np.linspace(0, len(ids) - 1, min(animals, len(ids))).astype(int)))
    wanted = dict.fromkeys([*lactation_columns(pq.read_schema(path).names), *columns])
    return rows_with(path, "animal", chosen.cast(pq.read_schema(path).field("animal").type), list(wanted))


def _ranking(
    time: Time, records: pa.Table, curve: np.ndarray, trait: str, growth: bool | None, least: int | None
) -> list[Entries]:
    times, values = (doubles(records[name].combine_chunks()) for name in (time.column, trait))
    curve, times, values = (column[~np.isnan(values)] for column in (curve, times, values))
    if growth is None:
        growth = bool(len(values) > 1 and np.cov(times, values)[0, 1] > 0.7 * times.std() * values.std())
    least = least or (7 if growth else 9)
    series = series_of(curve, times, values, least)
    if not series:
        raise InputError(f"no curve of {trait} has {least} records; lower --min-records")

    functions = basis_functions(time.range)
    if not growth and time.range[0] > 0:
        positive = all((one.values > 0).all() for one in series)
        functions += [one for one in lactation_functions() if positive or one.response == "y"]
        if not positive:
            log.warning("curves: %s is not always above 0, so functions 1 to 9 are left out", trait)
    elif time.range[0] < 0 or not growth:
        log.warning("curves: `time.range` starts too low for logarithms, so only polynomials and splines are fitted")
    candidates: list[tuple[str, int, str, Callable[[Series], Fitted]]]
    candidates = [(one.name, one.terms(times[:1]).shape[1], one.basis, partial(fit, one)) for one in functions]
    if growth and time.range[0] >= 0:
        candidates.append(("Gompertz", GOMPERTZ_TERMS, "", fit_gompertz))

    about = {"trait": trait, "curves": sum(len(one.times) for one in series)}
    rows: list[Entries] = [
        {**about, "function": name, "terms": terms, **scores(series, threads.each(fitter, series)), "basis": basis}
        for name, terms, basis, fitter in candidates
        if terms < least  # with as many terms as records, any function fits exactly
    ]
    for key, rank, sign in (("correlation", "correlation_rank", -1), ("mean_absolute_error", "error_rank", 1)):
        rows.sort(key=lambda row: np.nan_to_num(sign * row[key], nan=np.inf))
        rows = [row | {rank: place} for place, row in enumerate(rows, 1)]
    return rows


def _means(config: Config, records: pa.Table, trait: str) -> pa.Table:
    """The sample's mean curve, for the `means` of an expression."""
    assert config.time is not None
    records = records.filter(records[trait].is_valid())
    times, parity = doubles(records[config.time.column].combine_chunks()), ["parity"] * bool(config.parities)
    period = np.digitize(times, np.linspace(*config.time.range, _MEAN_TIMES + 1)[1:-1])
    table = pa.table({"period": period, "time": times, "y": records[trait], **{name: records[name] for name in parity}})
    means = table.group_by([*parity, "period"], use_threads=False).aggregate([("time", "mean"), ("y", "mean")])
    means = means.sort_by([(name, "ascending") for name in (*parity, "period")])
    columns = {"trait": pa.repeat(trait, len(means)), **{name: means[name] for name in parity}}
    return pa.table(columns | {"time": means["time_mean"], "mean": means["y_mean"]})
