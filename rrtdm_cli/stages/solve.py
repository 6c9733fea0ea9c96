"""Solve a model's equations."""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa

from rrtdm_cli.cluster.ranks import ALONE, Ranks, world
from rrtdm_cli.equations.design import make_design
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.packed import release_set_up
from rrtdm_cli.equations.sharing import take_share
from rrtdm_cli.errors import InputError, NotConvergedError
from rrtdm_cli.kernels.threads import thread_count
from rrtdm_cli.model.faults import suggest
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.progress import log, progress
from rrtdm_cli.solvers.conjugate_gradients import Fit, Iteration, iterate
from rrtdm_cli.solvers.definedness import count_undefined, nearly_dependent_effects
from rrtdm_cli.solvers.footprint import relaxation_bytes, solver_bytes
from rrtdm_cli.solvers.preconditioner import Preconditioner
from rrtdm_cli.solvers.relaxation import Relaxation, Scheme, relax
from rrtdm_cli.solvers.stopping import CAUTIOUS_FLATTEST, PROMISED_ERROR, Stop
from rrtdm_cli.solvers.system import RecordSystem
from rrtdm_cli.stages.datum import load_datum
from rrtdm_cli.stages.herd_variance import HERD_VARIANCE
from rrtdm_cli.stages.params import load_covariances
from rrtdm_cli.stages.resources import give_back_memory, on_this_machine, peak_memory_mb, sharing_cores
from rrtdm_cli.stages.resuming import Checkpoints
from rrtdm_cli.stages.solution_writing import write_solutions
from rrtdm_cli.stages.stage import Entries, Inputs, Job
from rrtdm_cli.stages.warm_start import inherited_flattest, load_start
from rrtdm_cli.storage.memory import require_memory
from rrtdm_cli.storage.results import write_csv

FORMAT = 1

# A fixed effect with fewer takes up most of what the records say, which the preconditioner does not see.
_FEW_RECORDS_A_LEVEL = 2.5


def jobs(config: Config) -> list[str | None]:
    return list(config.models)


def inputs(job: Job) -> Inputs:
    solver = job.config.solver.model_dump(exclude={"checkpoint_seconds"})
    settings = equation_settings(job) | {f"solver.{key}": value for key, value in solver.items()}
    return Inputs(settings, stages=["params", "peddys", "datum"])


def equation_settings(job: Job) -> Entries:
    """What the equations depend on, beside `params` and `datum`."""
    groups = job.config.pedigree.groups
    settings = {f"models.{job.name}.{key}": getattr(job.model, key) for key in ("traits", "effects")}
    return settings | {"time": job.config.time, "pedigree.groups.variance": groups.variance if groups else None}


def group_variance(config: Config) -> float:
    variance = config.pedigree.groups.variance if config.pedigree.groups else 1.0
    return np.inf if variance == "fixed" else variance


def load_equations(job: Job, ranks: Ranks = ALONE) -> Equations:
    """Refuses a model that the memory will not hold."""
    structure, datum = job.config.structure(str(job.name)), load_datum(job)
    if ranks.count > (cows := len(datum.records.cow_node)):
        raise InputError(f"{job.config.file}: models.{job.name}: {ranks.count} ranks for {cows} cows; start fewer")
    datum = take_share(datum, structure, ranks)
    release_set_up(datum)
    give_back_memory()
    design = make_design(structure, load_covariances(job), datum)
    for effect in nearly_dependent_effects(design):
        raise InputError(
            f"{job.config.file}: models.{job.name}.effects.{effect}.basis: its terms are too nearly dependent to be "
            "solved exactly; centre the covariates, or use fewer terms or a Legendre basis"
        )
    _require_memory(job, sum(on_this_machine(ranks, solver_bytes(design, datum))))
    return Equations(structure, design, datum, group_variance(job.config))


def build(job: Job, folder: Path) -> Entries:
    ranks = world()
    if ranks.count > 1 and job.config.solver.method != "pcg":
        log.warning("solve %s: only `pcg` divides its work, so this method runs on the first rank alone", job.name)
        ranks = ALONE
    return ranks.together(_on_each_rank, job, folder, thread_count())


def _on_each_rank(ranks: Ranks, job: Job, folder: Path, threads: int) -> Entries:
    with sharing_cores(ranks, threads):
        entries = _solve(ranks, job, folder)
    by_rank = ranks.gather({"peak_memory_mb": round(peak_memory_mb(), 1), "bytes_a_round": ranks.bytes_a_round})
    return entries | {"ranks": ranks.count} | ({"by_rank": by_rank} if ranks.count > 1 else {})


def _solve(ranks: Ranks, job: Job, folder: Path) -> Entries:
    began = time.perf_counter()
    equations = load_equations(job, ranks)
    solver, datum = job.config.solver, equations.datum
    records = int(ranks.sum(len(datum.records.values)))
    fit, criteria, iterating = (_conjugate_gradients if solver.method == "pcg" else _relaxation)(job, equations)
    solved, last = time.perf_counter(), fit.history[-1]
    figures = f"relative residual {last.relative_residual:.1e}, estimated error {last.estimated_error:.1e} genetic SD"
    if not fit.converged:
        cure = _cure_for_slowness(job, equations, records)
        raise NotConvergedError(
            f"solve {job.name}: not converged after {fit.rounds} rounds ({figures}), so nothing is published; {cure}"
        )
    log.info(
        "solve %s: %s equations converged in %d rounds (%s)", job.name, f"{equations.count:,}", fit.rounds, figures
    )
    if solver.criterion and last.estimated_error > PROMISED_ERROR:
        log.warning(
            "solve %s: `solver.criterion` is met, but is weaker than the default stop: breeding values may be off by "
            "up to %.2g genetic SD",
            job.name,
            last.estimated_error,
        )

    give_back_memory()
    write_solutions(job, folder, equations, fit.x)
    memory = int(ranks.sum(solver_bytes(equations.design, datum)))
    if ranks.rank:
        return {}
    if job.model.herd_variance:
        shutil.copyfile(job.folder("datum") / HERD_VARIANCE, folder / HERD_VARIANCE)
    residuals, errors = np.array(fit.history)[:, :2].T
    table = {"round": np.arange(len(errors)), "relative_residual": residuals, "estimated_error": errors}
    write_csv(folder / "convergence.csv", pa.table(table | criteria))
    seconds = {"setup": iterating - began, "rounds": solved - iterating, "writing": time.perf_counter() - solved}
    return {
        "method": solver.method,
        "equations": equations.count,
        "rounds": fit.rounds,
        "relative_residual": last.relative_residual,
        "estimated_error": last.estimated_error,
        "least_eigenvalue": min(fit.flattest, inherited_flattest(job, FORMAT) or np.inf),
        "converged": True,
        "estimated_memory_mb": memory >> 20,
        "seconds_by_step": {step: round(value, 3) for step, value in seconds.items()},
        "counts": {"records": records, "animals": len(datum.families.node)},
    }


def _cure_for_slowness(job: Job, equations: Equations, records: int) -> str:
    solver = job.config.solver
    limits = "".join(f" or `solver.{key}`" for key in ("tolerance", "criterion") if getattr(solver, key))
    cure = f"raise `solver.max_rounds`{limits}" + ("" if solver.method == "pcg" else ", or use `method: pcg`")
    for effect in job.model.effects_of("fixed"):
        if records < _FEW_RECORDS_A_LEVEL * (levels := len(equations.datum.places[effect].whole)):
            cure += f", or widen the classes of `{effect}`, which has only {records / levels:.1f} records a level"
    return cure


def _require_memory(job: Job, size: int) -> None:
    cure = "use a larger machine, or fewer traits, terms or years"
    require_memory(size, f"{job.config.file}: models.{job.name}", cure)


def _conjugate_gradients(job: Job, equations: Equations) -> tuple[Fit, Entries, float]:
    """Also returns more columns for `convergence.csv`, and the time at which the rounds began."""
    solver, checkpoints = job.config.solver, _checkpoints(job, equations)
    state = checkpoints.load(Iteration)
    flattest = inherited_flattest(job, FORMAT) or (CAUTIOUS_FLATTEST if solver.start else np.inf)
    stop = Stop(solver.max_rounds, solver.tolerance, flattest=flattest)
    x = load_start(job, equations) if state is None else state.x
    preconditioner = Preconditioner(equations)
    _warn_of_undefined_values(job, equations, preconditioner)
    system = RecordSystem(equations, preconditioner)
    state = state or Iteration.start(system, x)
    release_set_up(equations.datum)
    give_back_memory()

    began = time.perf_counter()
    with _watching(job, checkpoints, len(state.history)) as after_round:
        return iterate(system, state, stop, after_round, equations.whole_length), {}, began


def _relaxation(job: Job, equations: Equations) -> tuple[Fit, Entries, float]:
    solver, design, datum = job.config.solver, equations.design, equations.datum
    _require_memory(job, solver_bytes(design, datum) + relaxation_bytes(design, datum, solver.accelerates))
    _warn_of_undefined_values(job, equations)
    scheme, checkpoints = _scheme(job, equations), _checkpoints(job, equations)
    state = checkpoints.load(Relaxation) or Relaxation.start(equations, load_start(job, equations), solver.accelerates)

    began, stop = time.perf_counter(), Stop(solver.max_rounds, solver.tolerance)
    with _watching(job, checkpoints, len(state.criteria) - 1) as after_round:
        fit = relax(equations, scheme, state, stop, solver.criterion, solver.accelerates, after_round)
    criteria = zip(job.model.effects, state.criteria.T, strict=True)
    return fit, {f"{effect}_criterion": pa.array(values, from_pandas=True) for effect, values in criteria}, began


def _warn_of_undefined_values(job: Job, equations: Equations, preconditioner: Preconditioner | None = None) -> None:
    if np.isfinite(group_variance(job.config)) or not equations.structure.genetic:
        return
    if count := count_undefined(equations, preconditioner or Preconditioner(equations), Stop().max_rounds):
        log.warning(
            "solve %s: the breeding values of %s animals are arbitrary, as their fixed groups are confounded or have "
            "no recorded descendants; merge such groups, or give `pedigree.groups.variance` a number",
            job.name,
            f"{count:,}",
        )


def _scheme(job: Job, equations: Equations) -> Scheme:
    from rrtdm_cli.solvers.gauss_seidel import GaussSeidel
    from rrtdm_cli.solvers.two_step import TwoStep, regression_map

    solver = job.config.solver
    if solver.method == "two-step":
        return TwoStep(equations, regression_map(equations, f"{job.config.file}: models.{job.name}"))
    effects = [effect for model in job.config.models.values() for effect in model.effects]
    for name in solver.updates:
        if name not in effects:
            raise InputError(f"{job.config.file}: solver.updates.{name}: no such effect; {suggest(name, effects)}")
    return GaussSeidel(equations, solver.updates, solver.updates_after)


def _checkpoints(job: Job, equations: Equations) -> Checkpoints:
    return Checkpoints(job.checkpoint("solve"), job.config.solver.checkpoint_seconds, f"solve {job.name}", equations)


@contextmanager
def _watching(job: Job, checkpoints: Checkpoints, rounds: int) -> Iterator[Callable[[Iteration | Relaxation], None]]:
    """Yield what to call after each round."""
    with checkpoints, progress(f"solve {job.name}", None, "rounds") as advance:

        def after_round(state: Iteration | Relaxation) -> None:
            advance(1, f"estimated error {state.history[-1].estimated_error:.1e}")
            world().note_round()
            checkpoints.offer(state)

        advance(rounds)
        yield after_round
