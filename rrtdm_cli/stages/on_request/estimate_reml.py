"""Run REML for the stage `estimate`, and write what it found."""

from dataclasses import fields
from pathlib import Path

import numpy as np
import pyarrow as pa

from rrtdm_cli.equations.explicit import explicit_bytes
from rrtdm_cli.errors import InputError
from rrtdm_cli.machine.memory import MemoryGuard
from rrtdm_cli.progress import log
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.stages.on_request.estimate_holding import held_entries
from rrtdm_cli.stages.on_request.estimate_state import SavedState
from rrtdm_cli.stages.on_request.estimate_tables import Uncertainty, write_estimates
from rrtdm_cli.storage.results import number_table, write_csv
from rrtdm_cli.variance.components import entries, entry_names
from rrtdm_cli.variance.correlations import Correlations
from rrtdm_cli.variance.factored import Factoring
from rrtdm_cli.variance.heritability import heritability_errors
from rrtdm_cli.variance.iterated import Iterating
from rrtdm_cli.variance.problem import Problem
from rrtdm_cli.variance.reml import STEPS, Fit, Reml, Row, State

# Up to here exact traces cost about as much as sampled ones. The French herds take 0.7 GB and 0.09e12 operations.
_MOST_EXPLICIT_BYTES, _MOST_OPERATIONS = 3e9, 0.5e12


def fit(job: Job, problem: Problem, saved: SavedState, folder: Path) -> tuple[Entries, str | None]:
    """The manifest's entries, and why it has not converged."""
    keys, label, held = job.config.estimate, f"estimate {job.name}", held_entries(job)
    solver = _solver(job, problem)
    problem, traces = solver.problem, "exact" if isinstance(solver, Factoring) else "monte-carlo"
    log.info("%s: REML of %d components, with %s traces", label, len(entry_names(problem.free)) - len(held), traces)
    earlier = saved.load([field.name for field in fields(State)])
    what = f"{job.config.file}: models.{job.name}"
    reml = Reml(problem, solver, what, held, State(**earlier) if earlier else None)

    def after_iteration(state: State) -> None:
        saved.save(vars(state))
        row = Row(*state.history[-1])
        likelihood = f", log-likelihood {row.log_likelihood:.4f}" if traces == "exact" else ""
        step = f"{STEPS[int(row.step)]} step of {row.length:.2g} standard errors"
        log.info("%s: iteration %d, %s%s", label, state.iterations, step, likelihood)

    found = reml.fit(keys.tolerance or _tolerance(solver), keys.max_iterations, after_iteration)
    state = found.state
    report = {"traces": traces, "iterations": state.iterations, "distance": found.distance}
    report |= {"parameters": found.parameters, "log_likelihood": None, "aic": None}
    report |= {"held_at": [[*entry.name, entry.value] for entry in held]}
    if traces == "exact":
        aic = 2 * found.parameters - 2 * state.log_likelihood
        report |= {"log_likelihood": state.log_likelihood, "aic": aic}
    # Each simulated set of records adds to the score the same noise that the real ones do.
    inflation = 1.0 if traces == "exact" else float(np.sqrt(1 + 1 / keys.trace_samples))
    report |= _write(job, problem, found, inflation, folder)
    if found.converged:
        figures = f"; log-likelihood {state.log_likelihood:.4f}, AIC {aic:.4f}" if traces == "exact" else ""
        log.info("%s: converged in %d iterations%s", label, state.iterations, figures)
        return report, None
    failure = f"not converged after {state.iterations} iterations, {found.distance:.2g} standard errors short"
    if state.iterations < keys.max_iterations:
        return report, f"{failure}, as no step raises the likelihood; raise `estimate.tolerance`, or simplify the model"
    return report, f"{failure}; raise `estimate.max_iterations` to go on from there"


def _solver(job: Job, problem: Problem) -> Factoring | Iterating:
    keys, what = job.config.estimate, f"{job.config.file}: estimate.traces: the factor of {job.name}"
    if keys.traces == "exact":
        return Factoring(
            problem, MemoryGuard(what, "use `traces: monte-carlo`, or a sample of herds with `estimate.herds`")
        )
    if keys.traces == "auto" and explicit_bytes(problem.equations) <= _MOST_EXPLICIT_BYTES:
        try:
            factoring = Factoring(problem, MemoryGuard(what, "the traces are sampled instead"))
        except InputError as refusal:
            log.info("%s", refusal)
        else:
            if factoring.elimination.operations <= _MOST_OPERATIONS:
                return factoring
    return Iterating(problem, job.config.solver.max_rounds, keys.trace_samples, keys.seed)


def _tolerance(solver: Factoring | Iterating) -> float:
    """Few records have wide standard errors, and their iterations cost nothing."""
    if isinstance(solver, Iterating):
        return 0.05
    return 1e-5 if solver.elimination.operations < 1e8 else 1e-3


def _write(job: Job, problem: Problem, found: Fit, inflation: float, folder: Path) -> Entries:
    coordinates, position = found.coordinates, found.state.position
    jacobian = np.array([entries(coordinates.matrices(unit)) for unit in np.eye(len(position))]).T
    errors = inflation * found.standard_errors(jacobian)
    ranks = dict(zip(problem.free, coordinates.ranks(position), strict=True))
    boundary = {one: rank for one, rank in ranks.items() if rank < len(one)}
    cautions = [
        f"{one.label} is at the boundary: "
        + (f"its matrix has rank {rank} of {len(one)}" if rank else "its variance is next to 0")
        + ", so its standard errors are only a guide"
        for one, rank in boundary.items()
    ]
    unknown = [
        name for name, known in zip(entry_names(problem.free), found.is_estimable(jacobian), strict=True) if not known
    ]
    if labels := list(dict.fromkeys(name[0] for name in unknown)):
        cautions.append(f"no record tells of {len(unknown)} entries of {', '.join(labels)}, which are not estimates")
    for caution in cautions if found.converged else ():
        log.warning("estimate %s: %s", job.name, caution)

    title = f"REML estimates for the model {job.name}." if found.converged else "NOT CONVERGED: these are no estimates."
    by_day = {"heritability_se": inflation * heritability_errors(problem, found)}
    slopes = Correlations(problem.structure, problem.free).slopes(found.matrices) @ jacobian
    by_correlation = {"standard_error": inflation * found.standard_errors(slopes)}
    remarks = [title, *(f"Held at {entry.value:.15g}: {', '.join(entry.name)}." for entry in coordinates.held)]
    remarks += [f"Caution: {caution}." for caution in cautions]
    uncertainty = Uncertainty({"standard_error": errors}, by_correlation, by_day)
    write_estimates(folder, problem, found.matrices, remarks, uncertainty)
    history = found.state.history
    steps = pa.table({"iteration": np.arange(len(history)), "step": np.array(STEPS)[history[:, 0].astype(int)]})
    write_csv(folder / "convergence.csv", number_table(steps, list(Row._fields[1:]), history[:, 1:].T))
    return {"boundary": {one.label: rank for one, rank in boundary.items()}, "not_estimable": unknown}
