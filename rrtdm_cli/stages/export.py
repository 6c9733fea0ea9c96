"""Publish each model's breeding values, and then what goes across the models."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.publication import INTERBULL, LISTS
from rrtdm_cli.progress import log, progress
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.nonlinear import nonlinear_names, nonlinear_values
from rrtdm_cli.proofs.publication import Counts, combined_names, count_data, official_thresholds
from rrtdm_cli.results.animals import load_animals, load_birth_years, load_males
from rrtdm_cli.results.genetic_base import base_coefficients, publication_settings
from rrtdm_cli.results.genotypes import load_genotypes
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.model_equations import prior_stages
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.results.publication import cell_scores, check_values, genetic_models, load_values, main_value
from rrtdm_cli.results.solutions import coefficient_batches
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.stages.exporting import animal_lists, interbull_files
from rrtdm_cli.stages.exporting.blupf90_files import write_blupf90
from rrtdm_cli.storage.results import number_table, write_csv, written_to_parquet

FORMAT = 2

_JOINT = {LISTS: animal_lists, INTERBULL: interbull_files}


def jobs(config: Config) -> list[str | None]:
    return list(genetic_models(config))


def joint_jobs(config: Config) -> list[str]:
    wanted = {LISTS: config.export.lists and genetic_models(config), INTERBULL: config.export.interbull}
    return [name for name in _JOINT if wanted[name]]


def inputs(job: Job) -> Inputs:
    if job.name in _JOINT:
        return _JOINT[job.name].inputs(job)
    keys = {f"export.{key}": getattr(job.config.export, key) for key in ("main", "official", "relative", "blupf90")}
    keys["cell scores"] = cell_scores(job)
    stages = ["params", "peddys", "datum", "solve", *prior_stages(job)]
    return Inputs(publication_settings(job) | keys, stages=stages, optional=["reliability"])


def build(job: Job, folder: Path) -> Entries:
    if job.name in _JOINT:
        return _JOINT[job.name].build(job, folder)
    if job.config.export.blupf90:
        write_blupf90(job, folder / "blupf90")
    structure = job.structure
    published, base, main = published_values(structure), base_coefficients(job), main_value(job)
    shift = dict(zip(published.names, (published.weights @ base).tolist(), strict=True))
    counts = count_data(load_datum(job))
    thresholds = official_thresholds(job.config.export.official, counts, load_males(job))
    scales, relative = _relative_scales(job, counts, shift), job.config.export.relative
    added = {"records", "daughters", "herds", "official", *(f"{name}_rbv" for name in scales)}
    added |= {"genotyped"} if job.is_genomic else set()
    if taken := added & {*published.names, *nonlinear_names(structure)}:
        raise InputError(
            f"{job.config.file}: models.{job.name}: two published columns would be named {min(taken)!r}; "
            "rename a trait, effect or expression"
        )
    animals = pa.table({"animal": load_animals(job)})
    reliabilities = (
        pq.ParquetFile(job.folder("reliability") / "animals.parquet") if "reliability" in job.present else None
    )
    undefined: Counter[str] = Counter()
    genotyped = np.zeros(len(animals), bool)
    genotyped[load_genotypes(job).animal if job.is_genomic else []] = True

    def tables() -> Iterator[pa.Table]:
        row = 0
        with progress(f"export {job.name}", len(animals), "animals") as advance:
            for piece, coefficients in enumerate(coefficient_batches(job, structure.genetic)):
                coefficients -= base[:, None]
                values, rows = published.weights @ coefficients, slice(row, row + coefficients.shape[1])
                table = number_table(animals[rows], published.names, values)
                if reliabilities is not None:
                    beside = reliabilities.read_row_group(piece, [f"{name}_rel" for name in published.names])
                    for place, name in enumerate(beside.column_names):
                        table = table.add_column(2 * place + 2, name, beside[name])
                for name, column in nonlinear_values(structure, coefficients):
                    table = table.append_column(name, pa.array(column, from_pandas=True))
                    undefined[name] += table[name].null_count
                reliability = None if reliabilities is None else table[f"{main}_rel"].to_numpy()
                for name, cells in _standing(counts, rows, thresholds[rows], reliability).items():
                    table = table.append_column(name, cells)
                for name, scale in scales.items():
                    points = relative.mean + (values[published.names.index(name)] - scale["mean"]) * scale["factor"]
                    table = table.append_column(f"{name}_rbv", pa.array(points.round(2), from_pandas=True))
                table = table.append_column("genotyped", pa.array(genotyped[rows])) if job.is_genomic else table
                yield table
                row += len(table)
                advance(len(table))

    write_csv(folder / "ebv.csv", written_to_parquet(folder / "ebv.parquet", tables()))
    for name, count in (+undefined).items():
        log.warning("export %s: %s is undefined, and left empty, for %s animals", job.name, name, f"{count:,}")
    warnings = [
        f"{job.config.file}: {name} is a cell score, but ranks with high as good; list it in "
        "`export.relative.reverse`, or if that is meant, in `export.relative.forward`"
        for name in cell_scores(job)
        if name not in (*relative.reverse, *relative.forward)
    ]
    for warning in warnings:
        log.warning("%s", warning)
    return {"warnings": warnings, "base": shift, "main": main, "relative": scales, "counts": {"animals": len(animals)}}


def _standing(
    counts: Counts, rows: slice, thresholds: np.ndarray, reliability: np.ndarray | None
) -> dict[str, pa.Array]:
    """`official` is null where only the reliability could tell, and there is none."""
    if reliability is None:
        official = pa.array(thresholds == 0, mask=np.isfinite(thresholds) & (thresholds > 0))
    else:
        official = pa.array(reliability >= thresholds)
    return {
        "records": pa.array(counts.records[rows]),
        "daughters": pa.array(counts.daughters[rows]),
        "herds": pa.nulls(len(thresholds), pa.int32()) if counts.herds is None else pa.array(counts.herds[rows]),
        "official": official,
    }


def _relative_scales(job: Job, counts: Counts, shift: dict[str, float]) -> dict[str, dict[str, float]]:
    """Of each combined value: its published mean in the base, and the points that one unit is worth."""
    config, keys = job.config, job.config.export.relative
    by_model = {name: combined_names(published_values(config.structure(name))) for name in genetic_models(config)}
    for key in ("reverse", "forward"):
        check_values(config, f"export.relative.{key}", getattr(keys, key), [*chain(*by_model.values())])
    names, members = by_model[str(job.name)], counts.records > 0
    if job.model.base:
        members &= load_birth_years(job) == job.model.base.birth_year
    scales = {}
    for name, values in zip(names, load_values(job, names), strict=True):
        mean, deviation = float(values[members].mean()), float(values[members].std())
        if deviation <= 1e-9 * abs(mean):
            log.warning("export %s: %s does not vary in the base, so its relative values are empty", job.name, name)
            deviation = np.nan
        sign = -1 if name in keys.reverse else 1
        scales[name] = {"mean": mean - shift[name], "factor": sign * keys.sd / deviation}
    return scales
