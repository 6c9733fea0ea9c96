"""The part of `export` that writes a model, its data and its solutions for BLUPF90."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.equations.design import make_design
from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange.blupf90 import model_spelling as writing
from rrtdm_cli.exchange.blupf90.file_lines import (
    SOLUTIONS_HEADER,
    Animals,
    data_lines,
    names_text,
    pedigree_lines,
    solution_lines,
)
from rrtdm_cli.exchange.fixed_width import write_lines
from rrtdm_cli.model.schema.genetic_base import Base
from rrtdm_cli.progress import log, progress
from rrtdm_cli.proofs.publication import count_data
from rrtdm_cli.reader.arrow_arrays import TEXT
from rrtdm_cli.results.animals import load_animals, load_birth_years, load_group_names, load_pedigree
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.genetic_base import GeneticBase
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.model_equations import group_variance
from rrtdm_cli.results.packed_records import load_datum, load_keys
from rrtdm_cli.stages.exporting.blupf90_markers import marker_options, write_markers
from rrtdm_cli.storage.results import write_csv


def write_blupf90(job: Job, folder: Path, base: GeneticBase) -> None:
    where = f"{job.config.file}: export.blupf90 for {job.name}"
    structure, datum, covariances = job.structure, load_datum(job), load_covariances(job)
    for key, factor in covariances.factors.items():
        if factor.shape[1] < len(factor):
            raise InputError(f"{where}: BLUPF90 cannot take `rank.{key}`, as it inverts the matrix; remove that key")
    genomic_options = marker_options(job, where)
    design = make_design(structure, covariances, datum)
    weights = writing.class_weights(covariances.residual[0, 0], design, datum.records, where)
    spelling, missing = writing.spell(structure, design, datum.records), -999
    while np.any(datum.records.values == missing):
        missing = 10 * missing - 9

    (folder / "levels").mkdir(parents=True)
    lines = writing.parameter_lines(structure, covariances, spelling.terms, "add_an_upginb", missing)
    (folder / writing.PARAMETERS).write_text("\n".join([*lines, *genomic_options]) + "\n", encoding="utf-8")
    if job.is_genomic:
        write_markers(job, folder)
    if base.classes:
        log.info("export %s: BLUPF90's files have no classes, so %s names one base for all", job.name, writing.NAMES)
    # These files have no dates for a rolling base to count from.
    fixed = replace(structure, model=job.model.model_copy(update={"base": base.years and Base(birth_year=base.years)}))
    (folder / writing.NAMES).write_text(names_text(str(job.name), fixed, spelling), encoding="utf-8")
    groups, records = load_group_names(job)["group"], count_data(datum).records
    animals = Animals(load_pedigree(job), load_animals(job), groups, load_birth_years(job), records)
    files = {
        writing.DATA: _counted(job, datum, data_lines(structure, datum, spelling, weights, missing)),
        writing.PEDIGREE: pedigree_lines(animals, group_variance(job.config), where),
        "solutions": _solutions(job, animals, spelling, where),
    }
    for name, parts in files.items():
        with (folder / name).open("wb") as file:
            for part in parts:
                write_lines(file, part)
    for effect in (name for names in structure.level_sets for name in names if job.model.effects[name].by):
        keys = load_keys(job, effect)
        write_csv(folder / "levels" / f"{effect}.csv", keys.add_column(0, "level", [np.arange(len(keys)) + 1]))


def _counted(job: Job, datum: Datum, parts: Iterator[pa.Array]) -> Iterator[pa.Array]:
    with progress(f"export {job.name} for BLUPF90", len(datum.records.values), "records") as advance:
        for lines in parts:
            yield lines
            advance(len(lines))


def _solutions(job: Job, animals: Animals, spelling: writing.Spelling, where: str) -> Iterator[pa.Array]:
    structure, solved = job.structure, job.folder("solve")
    recorded = np.flatnonzero(animals.records)
    yield pa.array([SOLUTIONS_HEADER], TEXT)
    for number, term in enumerate(spelling.terms, 1):
        names = np.reshape(structure.coefficient_names(term.effect), (-1, *structure.shape(term.effect)[1:]))
        columns = names[:, term.parity, term.term].tolist()
        paths = (folder / f"{term.effect}.parquet" for folder in (solved, solved / "groups"))
        table = pa.concat_tables(pq.read_table(path, columns=columns) for path in paths if path.exists())
        values = np.zeros((term.levels, structure.traits))
        rows = recorded if term.effect in structure.absorbed else np.arange(term.levels)
        traits = np.isin(job.model.traits, job.model.traits_of(term.effect))
        values[np.ix_(rows, traits)] = np.column_stack([table[name].to_numpy() for name in columns])
        yield from solution_lines(number, values, f"{where}, effect {term.effect}")
