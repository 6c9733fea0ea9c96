"""Solve a model's equations."""

import shutil
import time
from pathlib import Path

import numpy as np
import pyarrow as pa

from rrtdm_cli.cluster.core_sharing import sharing_cores
from rrtdm_cli.cluster.ranks import ALONE, Ranks, world
from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels.threads import thread_count
from rrtdm_cli.machine.process_memory import give_back_memory, peak_memory_mb
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.progress import log
from rrtdm_cli.results.herd_scales import HERD_VARIANCE
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.model_equations import (
    equation_settings,
    load_equations,
    prior_stages,
    require_model_memory,
)
from rrtdm_cli.solvers.footprint import relaxation_bytes, solver_bytes
from rrtdm_cli.solvers.preconditioner.ladder import NeedsOneProcessError
from rrtdm_cli.solvers.stopping import PROMISED_ERROR
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.stages.solving.earlier_evaluation import inherited
from rrtdm_cli.stages.solving.rounds import conjugate_gradients, relaxation
from rrtdm_cli.stages.solving.solution_writing import write_solutions
from rrtdm_cli.stages.solving.solver_warnings import figures
from rrtdm_cli.storage.results import write_csv

FORMAT = 1


def jobs(config: Config) -> list[str | None]:
    return list(config.models)


def inputs(job: Job) -> Inputs:
    # Results that were stored before there was a `verify` stay fresh while it is not set.
    unset = {"verify"} if job.config.solver.verify is None else set()
    solver = job.config.solver.model_dump(exclude={"checkpoint_seconds", *unset})
    settings = equation_settings(job) | {f"solver.{key}": value for key, value in solver.items()}
    return Inputs(settings, stages=["params", "peddys", "datum", *prior_stages(job)])


def build(job: Job, folder: Path) -> Entries:
    ranks = world()
    if job.is_genomic and (method := job.config.solver.method) != "pcg":
        raise InputError(
            f"{job.config.file}: solver.method: `{method}` cannot take genotypes; use `pcg`, or give the model "
            f"{job.name} `genomic: false`"
        )
    if ranks.count > 1 and job.config.solver.method != "pcg":
        log.warning("solve %s: only `pcg` divides its work, so this method runs on the first rank alone", job.name)
        ranks = ALONE
    if entries := ranks.together(_on_each_rank, job, folder, thread_count()):
        return entries
    log.info("solve %s: the rounds are slow, and stronger preconditioners run on the first rank alone", job.name)
    return _on_each_rank(ALONE, job, folder, thread_count())


def _on_each_rank(ranks: Ranks, job: Job, folder: Path, threads: int) -> Entries:
    """Empty if the first rank must go on alone."""
    with sharing_cores(ranks, threads):
        try:
            entries = _solve(ranks, job, folder)
        except NeedsOneProcessError:
            return {}
    by_rank = ranks.gather({"peak_memory_mb": round(peak_memory_mb(), 1), "bytes_a_round": ranks.bytes_a_round})
    return entries | {"ranks": ranks.count} | ({"by_rank": by_rank} if ranks.count > 1 else {})


def _solve(ranks: Ranks, job: Job, folder: Path) -> Entries:
    began = time.perf_counter()
    equations = load_equations(job, ranks)
    solver, datum = job.config.solver, equations.datum
    records = int(ranks.sum(len(datum.records.values)))
    if solver.method == "pcg":
        solved = conjugate_gradients(job, equations, inherited(job, FORMAT))
    else:
        require_model_memory(
            job, solver_bytes(equations) + relaxation_bytes(equations.design, datum, solver.accelerates)
        )
        solved = relaxation(job, equations)
    fit, last, ended = solved.fit, solved.fit.history[-1], time.perf_counter()
    count = f"{equations.count:,}"
    log.info("solve %s: %s equations converged in %d rounds (%s)", job.name, count, fit.rounds, figures(fit))
    if solver.criterion and last.estimated_error > PROMISED_ERROR:
        log.warning(
            "solve %s: `solver.criterion` is met, but is weaker than the default stop: breeding values may be off by "
            "up to %.2g genetic SD",
            job.name,
            last.estimated_error,
        )

    give_back_memory()
    write_solutions(job, folder, equations, fit.x)
    memory = int(ranks.sum(solver_bytes(equations, fit.x.dtype == np.float32)))
    if ranks.rank:
        return {}
    if job.model.herd_variance:
        shutil.copyfile(job.folder("datum") / HERD_VARIANCE, folder / HERD_VARIANCE)
    residuals, errors = np.array(fit.history)[:, :2].T
    table = {"round": np.arange(len(errors)), "relative_residual": residuals, "estimated_error": errors}
    write_csv(folder / "convergence.csv", pa.table(table | solved.columns))
    seconds = {"verifying": solved.checking_seconds, "rounds": solved.seconds}
    seconds = {"setup": ended - began - sum(seconds.values()), **seconds, "writing": time.perf_counter() - ended}
    counts = {"records": records, "animals": len(datum.families.node)}
    if genomic := equations.genomic:
        counts |= dict(zip(("genotyped", "markers"), genomic.markers.calls.shape, strict=True))
        counts |= {"genotyped_and_ancestors": len(genomic.ancestry), "factor_entries": genomic.ancestry.plan.entries}
    return {
        "method": solver.method,
        "equations": equations.count,
        "rounds": fit.rounds,
        "relative_residual": last.relative_residual,
        "estimated_error": last.estimated_error,
        **solved.entries,
        "converged": True,
        "estimated_memory_mb": memory >> 20,
        "seconds_by_step": {step: round(value, 3) for step, value in seconds.items()},
        "counts": counts,
    }
