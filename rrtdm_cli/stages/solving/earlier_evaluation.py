"""`solver.start`: an earlier evaluation's solution, and what its rounds learnt of the equations."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.errors import InputError
from rrtdm_cli.pedigree.inheritance import add_parent_averages
from rrtdm_cli.progress import log
from rrtdm_cli.results.animals import load_animals, load_group_names
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.marker_effects import MARKER_EFFECTS
from rrtdm_cli.results.packed_records import load_keys
from rrtdm_cli.results.solutions import read_into, solution_tables
from rrtdm_cli.solvers.level_matching import fit_new_levels, match_keys
from rrtdm_cli.solvers.preconditioner.ladder import RUNGS
from rrtdm_cli.stages.solving.marker_tables import start_markers
from rrtdm_cli.storage.manifests import read_manifest


class Inherited(NamedTuple):
    flattest: float  # the least eigenvalue that the start's rounds met
    rung: int  # of their preconditioner


def start_folder(job: Job) -> Path | None:
    if job.config.solver.start is None:
        return None
    earlier = job.config.path(job.config.solver.start)
    if not (earlier / "solve").is_dir():
        raise InputError(
            f"{job.config.file}: solver.start: {earlier} has no `solve` folder; "
            "name the output folder of an earlier evaluation, or remove `start`"
        )
    return earlier / "solve" / str(job.name)


def inherited(job: Job, known_format: int) -> Inherited | None:
    """If there is a start, and it says."""
    manifest = (read_manifest(folder, known_format) if (folder := start_folder(job)) else None) or {}
    value, rung = manifest.get("least_eigenvalue"), manifest.get("preconditioner", RUNGS[0])
    known = isinstance(value, float) and 0 < value < np.inf and rung in RUNGS
    return Inherited(manifest["least_eigenvalue"], RUNGS.index(rung)) if known else None


def load_start(job: Job, equations: Equations, dtype: type = float) -> np.ndarray:
    """Matched by keys; zeros without a start."""
    structure, design, datum = equations.structure, equations.design, equations.datum
    if (folder := start_folder(job)) is None:
        return np.zeros(design.length, dtype)
    x, new = np.zeros(design.length), np.ones(design.length, bool)
    for block, subfolder, levels in solution_tables(design, datum):
        if block.type != "genetic":
            keys = load_keys(job, block.effects[0])
        else:
            keys = load_group_names(job) if subfolder else pa.table({"animal": load_animals(job)})
        paths = [folder / subfolder / f"{effect}.parquet" for effect in block.effects]
        columns = [keys.column_names + structure.coefficient_names(effect) for effect in block.effects[:1]]
        columns += [structure.coefficient_names(effect) for effect in block.effects[1:]]
        with _reading(job, paths[0]):
            if not all(map(_has, paths, columns)):
                log.warning("solve %s: %s is missing or has other columns, so it gives no start", job.name, paths[0])
                continue
            levels = np.append(levels, -1)[match_keys(pq.read_table(paths[0], columns=keys.column_names), keys)]
            read_into(job, folder / subfolder, design, block, levels, x)
        block.of(new)[levels[levels >= 0]] = False
    if design.genetic.size:
        add_parent_averages(datum.families, design.genetic.of(new)[:, 0].copy(), design.genetic.of(x))
    if equations.genomic:
        with _reading(job, folder / MARKER_EFFECTS):
            start_markers(job, folder, design, equations.genomic, x)
    fit_new_levels(equations, x, new)
    return x.astype(dtype, copy=False)


@contextmanager
def _reading(job: Job, path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, LookupError) as error:
        raise InputError(
            f"{job.config.file}: solver.start: {path} is damaged ({error}); restore it, or remove `start`"
        ) from error


def _has(path: Path, columns: list[str]) -> bool:
    return path.exists() and set(columns) <= set(pq.read_schema(path).names)
