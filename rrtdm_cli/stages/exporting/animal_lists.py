"""The part of `export` that lists the bulls and the cows with the values of all the models."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.nonlinear import nonlinear_names
from rrtdm_cli.proofs.publication import combined_names
from rrtdm_cli.results.animals import load_males, pedigree_file
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.publication import genetic_models
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.storage.results import pieces, read_pieces, write_csv, written_to_parquet


def inputs(job: Job) -> Inputs:
    models = genetic_models(job.config)
    return Inputs({"models": models}, stages=["peddys"], of_models=[("export", name) for name in models])


def build(job: Job, folder: Path) -> Entries:
    files = {
        name: pq.ParquetFile(job.of_model(name).folder("export") / "ebv.parquet") for name in genetic_models(job.config)
    }
    male = load_males(job)
    recorded = np.logical_or.reduce([file.read(["records"])[0].to_numpy() > 0 for file in files.values()])
    lists = {"bulls": (male, ["daughters", "herds"]), "cows": (recorded & ~male, ["records"])}
    for name, (members, counts) in lists.items():
        tables = _tables(job, files, _columns(job, files, [*counts, "official"]), members)
        write_csv(folder / f"{name}.csv", written_to_parquet(folder / f"{name}.parquet", tables))
    return {"counts": {name: int(members.sum()) for name, (members, _) in lists.items()}}


def _columns(job: Job, files: dict[str, pq.ParquetFile], standing: list[str]) -> dict[str, dict[str, str]]:
    """By model, each column's name in the list. A name that several models have gets the model's in front."""
    chosen = {}
    for model, file in files.items():
        structure, present = job.config.structure(model), file.schema_arrow.names
        names = [name + end for name in combined_names(published_values(structure)) for end in ("", "_rel", "_rbv")]
        nonlinear = nonlinear_names(structure)
        names += [name for name in nonlinear if name.rpartition("_p")[0] not in nonlinear]
        chosen[model] = (
            [name for name in names if name in present] + standing + ["genotyped"] * ("genotyped" in present)
        )
    uses = Counter(name for names in chosen.values() for name in names)
    columns = {
        model: {name: f"{model}_{name}" if uses[name] > 1 or name in standing else name for name in names}
        for model, names in chosen.items()
    }
    listed = Counter(["sire", "dam", "birth_year", *(name for own in columns.values() for name in own.values())])
    if repeated := [name for name, count in listed.items() if count > 1]:
        raise InputError(
            f"{job.config.file}: export.lists: two columns would be named {repeated[0]!r}; rename a model or a trait"
        )
    return columns


def _tables(
    job: Job, files: dict[str, pq.ParquetFile], columns: dict[str, dict[str, str]], members: np.ndarray
) -> Iterator[pa.Table]:
    pedigree = read_pieces(pedigree_file(job), ["animal", "sire", "dam", "birth_year"])
    for piece, (rows, table) in enumerate(zip(pieces(len(members)), pedigree, strict=True)):
        for model, file in files.items():
            values = file.read_row_group(piece, list(columns[model]))
            for name, listed in columns[model].items():
                table = table.append_column(listed, values[name])
        table = table.filter(members[rows])
        if len(table) or piece == 0:
            yield table
