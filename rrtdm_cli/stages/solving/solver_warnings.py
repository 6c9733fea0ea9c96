"""What `solve` says of rounds that fail, and of values that the equations leave open."""

import numpy as np
import pyarrow as pa

from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.errors import NotConvergedError
from rrtdm_cli.progress import log
from rrtdm_cli.results.animals import load_animals, load_group_names
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.packed_records import load_keys
from rrtdm_cli.solvers.conjugate_gradients import Fit
from rrtdm_cli.solvers.definedness import count_undefined
from rrtdm_cli.solvers.flattest_direction import flattest_direction
from rrtdm_cli.solvers.preconditioner.usual import Preconditioner
from rrtdm_cli.solvers.stopping import PROMISED_ERROR, Stop
from rrtdm_cli.solvers.system import Precondition, RecordSystem

# A fixed effect with fewer takes up most of what the records say, which the usual preconditioner does not see.
_FEW_RECORDS_A_LEVEL = 2.5
_MOST_SEARCHING_ROUNDS = 50


def figures(fit: Fit) -> str:
    last = fit.history[-1]
    return f"relative residual {last.relative_residual:.1e}, estimated error {last.estimated_error:.1e} genetic SD"


def not_converged(
    job: Job, equations: Equations, preconditioner: Precondition, fit: Fit, of_witness: bool = False
) -> NotConvergedError:
    what = f"not converged after {fit.rounds} rounds ({figures(fit)})"
    if of_witness:
        error = fit.history[-1].estimated_error
        what = f"not converged: a check with a known solution is {error:.1e} genetic SD off after {fit.rounds} rounds"
    message = f"solve {job.name}: {what}, so nothing is published; {_cure(job, equations)}"
    if of_witness or min(one.estimated_error for one in fit.history) > PROMISED_ERROR:  # or else rounding is all
        values = np.empty((0, equations.structure.traits)) if of_witness else None
        system = RecordSystem(equations, preconditioner, values)
        carriers = []
        for one in flattest_direction(equations, system, fit.x, min(fit.rounds, _MOST_SEARCHING_ROUNDS)):
            levels = _levels(job, equations, one.block, one.levels, ", most at ")
            carriers.append(f"`{'+'.join(one.block.effects)}` ({one.share:.0%}{levels})")
        if carriers:
            message += f". The flattest direction lies in {' and '.join(carriers)}"
            message += "; if more rounds do not help, merge such levels, or make one of these effects random"
    return NotConvergedError(message)


def warn_of_open_values(job: Job, equations: Equations, usual: Preconditioner, preconditioner: Precondition) -> None:
    ranks = equations.datum.ranks
    for block, rows in usual.too_short_curves.items():
        whole = np.arange(len(equations.datum.places[block.effects[0]].whole))
        if levels := np.concatenate(ranks.gather(equations.datum.halo(block.effects).local(whole)[rows])).tolist():
            log.warning(
                "solve %s: in %s of the levels of `%s`%s, the terms are too nearly dependent to be told apart, so the "
                "curve is fitted with fewer; merge such levels, or use fewer terms",
                job.name,
                f"{len(levels):,}",
                block.effects[0],
                _levels(job, equations, block, levels[:3], ", as at "),
            )
    if not equations.prior.fixed_groups or not equations.structure.genetic:
        return
    if count := count_undefined(equations, preconditioner, Stop().max_rounds):
        log.warning(
            "solve %s: the breeding values of %s animals are arbitrary, as their fixed groups are confounded or have "
            "no recorded descendants; merge such groups, or give `pedigree.groups.variance` a number",
            job.name,
            f"{count:,}",
        )


def _cure(job: Job, equations: Equations) -> str:
    solver, records = job.config.solver, equations.datum.ranks.sum(len(equations.datum.records.values))
    limits = "".join(f" or `solver.{key}`" for key in ("tolerance", "criterion") if getattr(solver, key))
    cure = f"raise `solver.max_rounds`{limits}"
    if solver.method != "pcg":
        cure += ", or use `method: pcg`"
    elif "max_rounds" in solver.model_fields_set:
        cure += ", or remove `max_rounds`, which lets a small model finish with the sparse factor"
    for effect in job.model.effects_of("fixed"):
        if records < _FEW_RECORDS_A_LEVEL * (levels := len(equations.datum.places[effect].whole)):
            cure += f", or widen the classes of `{effect}`, which has only {records / levels:.1f} records a level"
    return cure


def _levels(job: Job, equations: Equations, block: Block, levels: list[int], opening: str) -> str:
    """By their keys; nothing for an effect with one level and no keys."""
    if block.type == "genetic":
        families, animals = equations.datum.families.whole, load_animals(job)
        names = [
            f"group {load_group_names(job)[0][node]}"
            if node < families.groups
            else f"animal {animals[int(np.argmax(families.node == node))]}"
            for node in levels
        ]
    elif job.model.effects[block.effects[0]].by:
        rows = load_keys(job, block.effects[0]).take(pa.array(levels, pa.int64())).to_pylist()
        names = [" ".join(f"{column}={value}" for column, value in row.items()) for row in rows]
    else:
        names = []
    return opening + ", ".join(names) if names else ""
