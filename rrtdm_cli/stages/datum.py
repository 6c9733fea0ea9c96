"""Renumber a model's records and pack them for iteration."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.equations.packed import ClosedParts, Datum
from rrtdm_cli.equations.packing.closed_parts import closed_parts
from rrtdm_cli.equations.packing.herd_finding import with_found_herds
from rrtdm_cli.equations.packing.level_dating import with_found_dates
from rrtdm_cli.equations.packing.record_numbering import Coded, Coder, lost_traits
from rrtdm_cli.equations.packing.sorting import pack
from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.pedigree.families import arrange_families
from rrtdm_cli.progress import log, progress
from rrtdm_cli.results.animals import load_animals, load_pedigree
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.packed_records import CLOSED_PARTS, load_lactations
from rrtdm_cli.results.prepared_records import RECORD_ANIMALS, batches_by_pedigree_row, record_batches
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.stages.variance_scaling import equalise_variances
from rrtdm_cli.storage.arrays import save_arrays
from rrtdm_cli.storage.results import write_parquet

FORMAT = 1


def jobs(config: Config) -> list[str | None]:
    return list(config.models)


def inputs(job: Job) -> Inputs:
    model, structure = job.model, job.structure
    # Only the shape of the model: its variances and the form of its curves may change without packing again.
    effects = {
        name: [effect.type, effect.by, effect.per_parity, effect.basis is not None, effect.covariates]
        + (effect.traits or [])
        for name, effect in model.effects.items()
    }
    settings = {
        "traits": model.traits,
        "effects": effects,
        "covariances": [list(names) for names in structure.level_sets],
        "weights": model.weights,
        "residual.breaks": model.residual.breaks,
        "herd_variance": model.herd_variance and [model.herd_variance, model.contemporary_effect, model.effects],
        "lactation_records": model.lactation_records,
    }
    settings = {f"models.{job.name}.{key}": value for key, value in settings.items()}
    return Inputs(settings | {"time": job.config.time, "parities": job.config.parities}, stages=["prep", "peddys"])


def build(job: Job, folder: Path) -> Entries:
    structure = job.structure
    coded = _code(job)
    left_out = ", ".join(f"{count:,} with {reason}" for reason, count in coded.left_out.items())
    if not len(coded.columns["animal"]):
        raise InputError(f"{job.config.file}: models.{job.name}: no record is left ({left_out}); check these columns")
    if left_out:
        log.info("datum %s: records left out: %s", job.name, left_out)
    in_part = lost_traits(job.model, coded)
    for reason, count in in_part.items():
        log.info("datum %s: %s records %s", job.name, f"{count:,}", reason)
    _warn_of_lost_records(job, coded)
    _warn_of_lost_traits(job, coded)
    coded = with_found_herds(coded, structure)
    families, _ = _together(lambda: arrange_families(load_pedigree(job), coded.home), lambda: _save_keys(folder, coded))
    pa.default_memory_pool().release_unused()
    datum = with_found_dates(pack(coded, structure, families), structure, coded.date_column)
    records = datum.records
    for trait, weights in zip(job.model.traits, records.class_weights.T, strict=True):
        if not weights.any():
            raise InputError(f"{job.config.file}: models.{job.name}.traits: no record has {trait}; check that column")
    if coded.strata is not None:
        datum = replace(datum, closed=closed_parts(datum))
        equalise_variances(job, folder, datum, coded.columns["stratum"], coded.strata)
    _together(lambda: _save_closed_parts(folder, datum.closed or closed_parts(datum)), lambda: _save(folder, datum))
    counts = {"records": len(records.values), "cows": len(records.cow_node), "runs": len(records.run_parity)}
    levels = {name: len(places) for name, places in datum.places.items()}
    return {"counts": counts | {"left_out": dict(coded.left_out), "left_out_in_part": in_part, "levels": levels}}


def _warn_of_lost_records(job: Job, coded: Coded) -> None:
    lost = coded.lost.total()
    with_trait = lost + len(coded.columns["animal"])
    if lost / with_trait > job.model.max_left_out_share:
        log.warning(
            "datum %s: %s of the %s records with %s (%.1f%%) are left out, as a fixed effect's class or a covariate is "
            "empty: %s; fill in those cells, give unknown classes a label of their own, or, if this is meant, raise "
            "`models.%s.max_left_out_share`",
            job.name,
            f"{lost:,}",
            f"{with_trait:,}",
            " or ".join(job.model.traits),
            100 * lost / with_trait,
            ", ".join(f"{count:,} have no `{column}`" for column, count in coded.lost.most_common()),
            job.name,
        )


def _warn_of_lost_traits(job: Job, coded: Coded) -> None:
    model = job.model
    for column, traits in model.needed_columns.items():
        if traits == model.traits or not (lost := coded.left_out[f"no {column}"] + coded.in_part[column]):
            continue
        class_has = coded.classes[:, 2:] @ np.isin(model.traits, traits) > 0
        with_trait = lost + np.count_nonzero(class_has[coded.columns["class"]])
        if lost / with_trait > model.max_left_out_share:
            log.warning(
                "datum %s: %s of the %s records with %s (%.1f%%) lose it, as they have no `%s`; fill in those cells, "
                "give unknown classes a label of their own, or, if this is meant, raise `models.%s.max_left_out_share`",
                *(job.name, f"{lost:,}", f"{with_trait:,}", " or ".join(traits), 100 * lost / with_trait),
                *(column, job.name),
            )


def _together(one: Callable[[], Any], other: Callable[[], Any]) -> list[Any]:
    """For two steps that can each use only one thread."""
    return threads.each(lambda step: step(), [one, other])


def _save_keys(folder: Path, coded: Coded) -> None:
    for name in list(coded.keys):
        (folder / "levels" / name).mkdir(parents=True)
        write_parquet(folder / "levels" / name / "keys.parquet", coded.keys.pop(name))


def _save_closed_parts(folder: Path, closed: ClosedParts | None) -> None:
    if closed:
        np.save(folder / CLOSED_PARTS, closed.of_node)
        for name, part in closed.of_level.items():
            np.save(folder / "levels" / name / CLOSED_PARTS, part)


def _save(folder: Path, datum: Datum) -> None:
    arrays = {"records": datum.records, "families": datum.families, "strata": datum.strata}
    arrays |= {f"copies/{name}": copies for name, copies in (datum.run_effects | datum.record_effects).items()}
    arrays |= {f"levels/{name}": places for name, places in datum.places.items()}
    for name, own in arrays.items():
        save_arrays(folder / name, own)
    names = {"run": list(datum.run_effects), "record": list(datum.record_effects), "levels": list(datum.places)}
    (folder / "effects.json").write_text(json.dumps(names), encoding="utf-8")


def _may_go_by_row(job: Job) -> bool:
    """Whether prep's numbers can stand for the animals' IDs. The partial records of `validate` have none."""
    model = job.model
    keys = [model.effects[name].by for names in job.structure.level_sets for name in names]
    keys += [model.herd_variance.by] if model.herd_variance else []
    return (job.folder("prep") / RECORD_ANIMALS).exists() and not any("animal" in by for by in keys)


def _code(job: Job) -> Coded:
    path = job.folder("prep") / "records.parquet"
    schema, metadata = pq.read_schema(path), pq.read_metadata(path)
    time_column = job.config.time.column if job.config.time else None
    structure = job.structure
    lactations, numbered = load_lactations(job), _may_go_by_row(job)
    has_ids = not numbered or lactations is not None or structure.genetic != structure.direct
    animals = TextIndex(load_animals(job)) if has_ids else len(load_pedigree(job))
    coder = Coder(structure, time_column, schema, animals, lactations)
    names = coder.column_names
    read = batches_by_pedigree_row(job, names) if numbered else record_batches(path, names, coded=True)

    def batches() -> Iterator[pa.RecordBatch]:
        with progress(f"datum {job.name}", metadata.num_rows, "records") as advance:
            for batch in read:
                yield batch
                advance(len(batch))

    return coder.code(batches(), metadata.num_rows)
