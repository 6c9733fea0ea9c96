"""Check a model's matrices, and tabulate what they imply."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa

from rrtdm_cli.model.covariances import covariance_files, read_covariances
from rrtdm_cli.model.matrices import bending_change, describe_bending
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.variances import variances_by_day
from rrtdm_cli.progress import log
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.reader.text import read_text
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.storage.results import write_csv

FORMAT = 1


def jobs(config: Config) -> list[str | None]:
    return list(config.models)


def inputs(job: Job) -> Inputs:
    keys = ("traits", "effects", "covariances", "residual", "rank", "bend")
    settings = {f"models.{job.name}.{key}": getattr(job.model, key) for key in keys}
    settings |= {"time": job.config.time, "parities": job.config.parities}
    return Inputs(settings, files=[job.config.path(name) for name in covariance_files(job.model)])


def build(job: Job, folder: Path) -> Entries:
    structure = job.structure
    key = f"{job.config.file}: models.{job.name}"
    published_values(structure)  # so that a fault in an expression does not wait for the solver
    bent = {}

    def note_bending(where: str, before: np.ndarray, after: np.ndarray) -> None:
        log.warning("%s: %s", where, describe_bending(before, after))
        bent[where.removeprefix(f"{key}.")] = bending_change(before, after)

    covariances = read_covariances(structure, key, lambda name: read_text(job.config.path(name)), note_bending)
    matrices = {
        "covariances": {name: covariances.matrix(name).tolist() for name in covariances.factors},
        "factors": {name: factor.tolist() for name, factor in covariances.factors.items()},
        "residual": covariances.residual.tolist(),
    }
    (folder / "matrices.json").write_text(json.dumps(matrices), encoding="utf-8")
    write_csv(folder / "variances.csv", pa.table(variances_by_day(structure, covariances)))
    counts = {"covariances": len(covariances.factors), "genetic_coefficients": structure.own_size(*structure.genetic)}
    return {"counts": counts, "bent": bent}
