"""The part of `datum` that scales the records to a common variance."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.equations.herd_variance import (
    deviations,
    estimate_scales,
    least_squares_equations,
    scale_records,
    stratum_means,
)
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.errors import NotConvergedError
from rrtdm_cli.progress import log
from rrtdm_cli.results.herd_scales import HERD_VARIANCE, LEAST_SQUARES, STRATUM_MEANS
from rrtdm_cli.results.job import Job
from rrtdm_cli.solvers.corrections import Held
from rrtdm_cli.solvers.preconditioner.usual import LevelPreconditioner
from rrtdm_cli.storage.results import write_parquet


def equalise_variances(job: Job, folder: Path, datum: Datum, stratum: np.ndarray, strata: pa.Table) -> None:
    """`stratum` is each packed record's row of `strata`, or -1."""
    structure, keys = job.structure, job.model.herd_variance
    assert keys is not None
    equations = least_squares_equations(structure, datum)
    x = np.zeros(len(equations))
    fit_least_squares(job, equations, x, np.ones(len(x), bool))
    (folder / LEAST_SQUARES).mkdir()
    for effect in job.model.effects_of("fixed"):
        np.save(folder / LEAST_SQUARES / f"{effect}.npy", equations.design.block_of(effect).of(x))

    strata, left = strata.rename_columns(keys.by), deviations(equations, x)
    herd = np.asarray(pc.index_in(strata[keys.herd], pc.unique(strata[keys.herd])))
    found = estimate_scales(structure, datum, left, stratum, herd)
    means = stratum_means(datum, left, stratum, len(strata))
    scale_records(datum, left, stratum, found.scale, means)
    np.save(folder / STRATUM_MEANS, means)

    row, trait = np.indices(found.scale.shape).reshape(2, -1)
    columns = dict(zip(keys.by, strata.take(row).columns, strict=True))
    if structure.traits > 1:
        columns["trait"] = pa.array(job.model.traits).take(trait)
    columns |= {"scale": found.scale.ravel(), "records": found.records.ravel().astype(int)}
    write_parquet(folder / HERD_VARIANCE, pa.table(columns | {"degrees": found.degrees.ravel()}))
    spread = f"{len(strata):,} strata, scales from {found.scale.min(initial=1):.2f} to {found.scale.max(initial=1):.2f}"
    log.info("datum %s: herd variance: %s", job.name, spread)
    if unscaled := np.count_nonzero(stratum < 0):
        log.warning(
            "datum %s: %s records are whole lactations or have no stratum, and are not scaled",
            job.name,
            f"{unscaled:,}",
        )


def fit_least_squares(job: Job, equations: Equations, x: np.ndarray, free: np.ndarray) -> None:
    """Solve the fixed effects among the `free` unknowns, in place."""
    fixed = np.zeros(len(x), bool)
    for block in equations.design.blocks:
        fixed[block.start : block.stop] = block.type == "fixed"
    precondition = LevelPreconditioner(equations, coarse=bool(free.all())).apply
    if not Held(equations, precondition, free & fixed).solve(x, 1e-10).converged:
        raise NotConvergedError(
            f"{job.name}: herd_variance: the fixed effects' least squares did not converge; make their classes wider"
        )
