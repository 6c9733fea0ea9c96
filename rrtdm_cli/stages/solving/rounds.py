"""The rounds of `solve`, by each method: from the start or a checkpoint, checked by a witness, until the stop."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from rrtdm_cli.cluster.ranks import world
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.packed import release_set_up
from rrtdm_cli.errors import InputError
from rrtdm_cli.machine.memory import MemoryGuard
from rrtdm_cli.machine.process_memory import give_back_memory
from rrtdm_cli.model.suggestions import suggest
from rrtdm_cli.progress import log, progress
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.model_equations import require_model_memory
from rrtdm_cli.solvers.conjugate_gradients import Fit, Iteration, iterate
from rrtdm_cli.solvers.footprint import starts_in_single, widening_bytes
from rrtdm_cli.solvers.preconditioner.ladder import RUNGS, Ladder
from rrtdm_cli.solvers.preconditioner.usual import Preconditioner
from rrtdm_cli.solvers.stationary.relaxation import Relaxation, Scheme, relax
from rrtdm_cli.solvers.stopping import CAUTIOUS_FLATTEST, Stop
from rrtdm_cli.solvers.system import Precondition, RecordSystem
from rrtdm_cli.solvers.witness import Witness, witness
from rrtdm_cli.stages.solving.earlier_evaluation import Inherited, load_start
from rrtdm_cli.stages.solving.round_checkpoints import Checkpoints
from rrtdm_cli.stages.solving.solver_warnings import not_converged, warn_of_open_values

_MOST_VERIFIED_EQUATIONS = 1_000_000  # unless `solver.verify` says otherwise


@dataclass(frozen=True)
class Solved:
    fit: Fit
    entries: Entries  # for the manifest
    columns: Entries  # more for `convergence.csv`
    seconds: float  # of the rounds
    checking_seconds: float


class _Checks:
    """The witnesses of one solve."""

    def __init__(self, job: Job, equations: Equations) -> None:
        self._job, self._equations = job, equations
        wanted = job.config.solver.verify
        self._wanted = equations.count <= _MOST_VERIFIED_EQUATIONS if wanted is None else wanted
        self.rounds, self.seconds = 0, 0.0

    def make(self, preconditioner: Precondition, patience: int | None = None) -> Witness | None:
        """It goes further than the real rounds, so a `max_rounds` that is just enough for those must not end it."""
        if not self._wanted:
            return None
        began, stop = time.perf_counter(), Stop(2 * self._job.config.solver.max_rounds + 200, patience=patience)
        with progress(f"solve {self._job.name}, checking the stop", None, "rounds") as advance:
            found = witness(self._equations, preconditioner, stop, lambda _: advance(1))
        self.rounds, self.seconds = self.rounds + found.fit.rounds, self.seconds + time.perf_counter() - began
        return found

    def entries(self, last: Witness | None) -> Entries:
        return {"verified": last is not None and last.fit.converged, "verifying_rounds": self.rounds}


def conjugate_gradients(job: Job, equations: Equations, inherited: Inherited | None) -> Solved:
    solver, checkpoints, checks = job.config.solver, _checkpoints(job, equations), _Checks(job, equations)
    allowance = MemoryGuard("a stronger preconditioner", "the rounds do without it")
    single = starts_in_single(equations.datum, solver)
    ladder = Ladder(equations, "max_rounds" not in solver.model_fields_set, allowance, single)
    state, seconds = checkpoints.load(Iteration), 0.0
    starts = [] if state else [load_start(job, equations, np.float32 if single else float)]
    widening = partial(_before_widening, job, equations)
    rung = state.history[-1].rung if state else inherited.rung if inherited else 0
    if ladder.reaches(rung):
        _climb(job, ladder, rung)
    while True:
        check = checks.make(ladder.preconditioner, ladder.patience)
        if check and check.fit.stalled:
            _climb(job, ladder)
            continue
        if state and ladder.rung and state.is_single:
            widening()
            state.widen()
        x = state.x if state else starts.pop()
        x = x.astype(float, copy=False) if ladder.rung else x
        system = RecordSystem(equations, ladder.preconditioner, dtype=x.dtype)
        state = state or system.start(x, None if solver.start or ladder.rung else ladder.usual.correct_trends)
        del x
        from_zero = not solver.start and all(past.rung == ladder.rung for past in state.history)
        known = _known_flattest(check, inherited if inherited and inherited.rung == ladder.rung else None, from_zero)
        stop = Stop(solver.max_rounds, solver.tolerance, flattest=known or CAUTIOUS_FLATTEST)
        stop = replace(stop, patience=ladder.patience, rung=ladder.rung)
        entries, unchecked = checks.entries(check), check.fit if check and not check.fit.converged else None
        del check
        release_set_up(equations.datum)
        give_back_memory()
        began = time.perf_counter()
        with _watching(job, checkpoints, len(state.history)) as after_round:
            fit = iterate(system, state, stop, after_round, equations.whole_length, before_widening=widening)
        seconds += time.perf_counter() - began
        if not fit.stalled:
            break
        _climb(job, ladder)
    _require_convergence(job, equations, ladder.preconditioner, fit, unchecked)
    warn_of_open_values(job, equations, ladder.usual, ladder.preconditioner)
    entries |= {"precision": "double" if fit.x.dtype == float else "single"}
    entries |= {"preconditioner": RUNGS[ladder.rung], "least_eigenvalue": min(fit.flattest, known or np.inf)}
    return Solved(fit, entries, {}, seconds, checks.seconds)


def relaxation(job: Job, equations: Equations) -> Solved:
    solver, checks, preconditioner = job.config.solver, _Checks(job, equations), Preconditioner(equations)
    scheme, checkpoints = _scheme(job, equations), _checkpoints(job, equations)
    check = checks.make(preconditioner)
    state = checkpoints.load(Relaxation) or Relaxation.start(equations, load_start(job, equations), solver.accelerates)

    began, stop = time.perf_counter(), Stop(solver.max_rounds, solver.tolerance)
    stop = replace(stop, flattest=check.flattest) if check else stop
    with _watching(job, checkpoints, len(state.criteria) - 1) as after_round:
        fit = relax(equations, scheme, preconditioner, state, stop, solver.criterion, solver.accelerates, after_round)
    seconds = time.perf_counter() - began
    _require_convergence(job, equations, preconditioner, fit, check.fit if check and not check.fit.converged else None)
    warn_of_open_values(job, equations, preconditioner, preconditioner)
    criteria = zip(job.model.effects, state.criteria.T, strict=True)
    columns = {f"{effect}_criterion": pa.array(values, from_pandas=True) for effect, values in criteria}
    entries = checks.entries(check) | {"preconditioner": RUNGS[0], "least_eigenvalue": fit.flattest}
    return Solved(fit, entries, columns, seconds, checks.seconds)


def _known_flattest(check: Witness | None, inherited: Inherited | None, from_zero: bool) -> float | None:
    """What the stop may assume before the rounds. Those from a good start are too few to meet it; None if unknown."""
    known = [inherited.flattest] if inherited else [np.inf] if from_zero else []
    if check and check.fit.rounds:
        known += [check.flattest] if from_zero else [check.flattest, check.fit.flattest]
    return min(known, default=None)


def _before_widening(job: Job, equations: Equations) -> None:
    log.info("solve %s: the rounds go on in double precision", job.name)
    require_model_memory(job, widening_bytes(equations.design, equations.datum))


def _climb(job: Job, ladder: Ladder, rung: int | None = None) -> None:
    if refusal := ladder.climb(rung):
        log.info("solve %s: the rounds are slow, but %s", job.name, refusal)
    else:
        log.info("solve %s: the rounds are slow, so the preconditioner is now `%s`", job.name, RUNGS[ladder.rung])


def _require_convergence(
    job: Job, equations: Equations, preconditioner: Precondition, fit: Fit, failed_check: Fit | None
) -> None:
    """A `tolerance` or a `criterion` is the user's own stop, which needs no witness."""
    solver = job.config.solver
    if not fit.converged:
        raise not_converged(job, equations, preconditioner, fit)
    if failed_check and not (solver.tolerance or solver.criterion):
        raise not_converged(job, equations, preconditioner, failed_check, of_witness=True)


def _scheme(job: Job, equations: Equations) -> Scheme:
    from rrtdm_cli.solvers.stationary.gauss_seidel import GaussSeidel
    from rrtdm_cli.solvers.stationary.two_step import TwoStep, regression_map

    solver = job.config.solver
    if solver.method == "two-step":
        return TwoStep(equations, regression_map(equations, f"{job.config.file}: models.{job.name}"))
    effects = [effect for model in job.config.models.values() for effect in model.effects]
    for name in solver.updates:
        if name not in effects:
            raise InputError(f"{job.config.file}: solver.updates.{name}: no such effect; {suggest(name, effects)}")
    return GaussSeidel(equations, solver.updates, solver.updates_after)


def _checkpoints(job: Job, equations: Equations) -> Checkpoints:
    return Checkpoints(job.checkpoint("solve"), job.config.solver, f"solve {job.name}", equations)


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
