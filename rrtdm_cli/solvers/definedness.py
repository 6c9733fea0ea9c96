"""Models whose equations have a solution that looks right, and means nothing."""

import numpy as np

from rrtdm_cli.equations.design import Design
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.solvers.conjugate_gradients import Iteration, iterate
from rrtdm_cli.solvers.stopping import Stop
from rrtdm_cli.solvers.system import Precondition, RecordSystem


def nearly_dependent_effects(design: Design) -> list[str]:
    """Fixed effects with a term so near to a sum of the others that the solver would take it for one, and drop it."""
    found, points = [], design.basis[:: max(1, len(design.basis) >> 14)]
    for effect in (block.effects[0] for block in design.blocks if block.type == "fixed"):
        if effect in design.terms:
            terms = np.column_stack([np.ones(len(points)), points[:, design.terms[effect]]])
            lengths = np.linalg.svd(terms / np.maximum(np.linalg.norm(terms, axis=0), 1e-300), compute_uv=False)
            if np.any((lengths > 1e-11) & (lengths < 1e-5)):
                found.append(effect)
    return found


def count_undefined(equations: Equations, preconditioner: Precondition, max_rounds: int) -> int:
    """The animals whose values fixed groups leave open, beyond a shift of all.

    With no records to fit, the rounds take a random start to a solution of Cx = 0, which moves exactly those animals.
    """
    genetic, families, ranks = equations.design.genetic, equations.datum.families, equations.datum.ranks
    x, system = (
        np.zeros(len(equations)),
        RecordSystem(equations, preconditioner, np.empty((0, equations.structure.traits))),
    )
    genetic.of(x)[: families.groups] = np.random.default_rng(1).normal(size=(families.groups, genetic.size))
    iterate(system, Iteration.start(system, x), Stop(max_rounds), equations=equations.whole_length)
    values, recorded = genetic.of(x), equations.datum.records.cow_node
    families.halo.fetch(values)
    level = values[recorded].sum(axis=0)
    ranks.add_up(level)
    values -= level / ranks.sum(len(recorded))
    values[: families.groups] = values[families.halo.ghosts] = 0
    return int(ranks.sum(int(np.count_nonzero(np.einsum("ij,ij->i", values, values) > 0.01**2))))
