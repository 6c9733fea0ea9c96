"""Publish a model's breeding values."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.progress import log, progress
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.nonlinear import nonlinear_values
from rrtdm_cli.stages.base import base_coefficients, publication_settings
from rrtdm_cli.stages.datum import load_animals
from rrtdm_cli.stages.solutions import coefficient_batches
from rrtdm_cli.stages.stage import Entries, Inputs, Job
from rrtdm_cli.storage.results import number_table, write_csv, written_to_parquet

FORMAT = 1


def jobs(config: Config) -> list[str | None]:
    return [name for name, model in config.models.items() if model.effects_of("genetic")]


def inputs(job: Job) -> Inputs:
    return Inputs(publication_settings(job), stages=["peddys", "datum", "solve"], optional=["reliability"])


def build(job: Job, folder: Path) -> Entries:
    structure = job.config.structure(str(job.name))
    published, base = published_values(structure), base_coefficients(job)
    animals = pa.table({"animal": load_animals(job)})
    reliabilities = (
        pq.ParquetFile(job.folder("reliability") / "animals.parquet") if "reliability" in job.present else None
    )
    undefined: Counter[str] = Counter()

    def tables() -> Iterator[pa.Table]:
        row = 0
        with progress(f"export {job.name}", len(animals), "animals") as advance:
            for piece, coefficients in enumerate(coefficient_batches(job, structure.genetic)):
                coefficients -= base[:, None]
                values = published.weights @ coefficients
                table = number_table(animals.slice(row, values.shape[1]), published.names, values)
                if reliabilities is not None:
                    beside = reliabilities.read_row_group(piece, [f"{name}_rel" for name in published.names])
                    for place, name in enumerate(beside.column_names):
                        table = table.add_column(2 * place + 2, name, beside[name])
                for name, column in nonlinear_values(structure, coefficients):
                    table = table.append_column(name, pa.array(column, from_pandas=True))
                    undefined[name] += table[name].null_count
                yield table
                row += len(table)
                advance(len(table))

    write_csv(folder / "ebv.csv", written_to_parquet(folder / "ebv.parquet", tables()))
    for name, count in (+undefined).items():
        log.warning("export %s: %s is undefined, and left empty, for %s animals", job.name, name, f"{count:,}")
    shift = dict(zip(published.names, (published.weights @ base).tolist(), strict=True))
    return {"base": shift, "counts": {"animals": len(animals)}}
