"""Check the stop on equations whose solution is known.

The estimated error cannot see a direction that the rounds have not met; a true error can. So x is drawn from the prior,
and Cx = 0 solved from there. That is solving Cx = b for the drawn x from 0, with the error itself as the iterate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rrtdm_cli.equations.diagonal import diagonal_blocks
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.pedigree.inheritance import add_parent_averages
from rrtdm_cli.solvers.conjugate_gradients import Fit, Iteration, iterate
from rrtdm_cli.solvers.preconditioner.ridged_factor import greatest_length
from rrtdm_cli.solvers.stopping import PROMISED_ERROR, Stop
from rrtdm_cli.solvers.system import Precondition, RecordSystem

# The draw may have far less of a hidden direction than the real solution has.
_TRUE_ERROR = PROMISED_ERROR / 10
# Fixed effects have no prior. Where they are nearly confounded they are many standard errors out, and the breeding
# values show only a little of that.
_FIXED_ERRORS = 30


@dataclass(frozen=True)
class Witness:
    fit: Fit  # its `estimated_error` is the true one
    flattest: float  # the greatest eigenvalue with which the estimate would never have been below the true error


def witness(
    equations: Equations,
    preconditioner: Precondition,
    stop: Stop,
    after_round: Callable[[Iteration], None] | None = None,
) -> Witness:
    ratios = [np.inf]

    def true_error(x: np.ndarray, correction: float) -> float:
        error = _worst_error(equations, x)
        if error > _TRUE_ERROR:
            ratios.append(correction / error)
        return error

    system = RecordSystem(equations, preconditioner, np.empty((0, equations.structure.traits)))
    state = Iteration.start(system, _draw(equations))
    fit = iterate(system, state, replace(stop, tolerance=None, error=_TRUE_ERROR), after_round, judge=true_error)
    return Witness(fit, min(ratios))


def _draw(equations: Equations) -> np.ndarray:
    """Groups are drawn as founders are, however loose their prior."""
    design, families = equations.design, equations.datum.families
    generator, x = np.random.default_rng([1, families.halo.ranks.rank]), np.zeros(len(equations))
    for block in (design.related, *design.blocks):
        rows = generator.standard_normal(out=block.of(x))
        if block.type == "fixed":
            diagonal = np.einsum("lii->li", diagonal_blocks(equations, block))
            rows *= _FIXED_ERRORS / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    equations.prior.draw(design.related.of(x), group_variance=1.0)
    return x


def _worst_error(equations: Equations, x: np.ndarray) -> float:
    families, errors = equations.datum.families, equations.design.genetic.of(x)
    if equations.prior.fixed_groups:  # what fixed groups pass on may be undefined; `count_undefined` tells
        passed_on = np.zeros_like(errors)
        passed_on[: families.groups] = errors[: families.groups]
        add_parent_averages(families, np.ones(len(families), bool), passed_on)
        errors = errors - passed_on
    errors[families.halo.ghosts] = 0  # every product fetches them anew
    return families.halo.ranks.max(greatest_length(errors))
