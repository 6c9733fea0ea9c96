"""Approximate reliabilities: Liu's method, and its adjustment."""

import numpy as np

from rrtdm_cli.equations.design import Design
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.proofs.contemporaries import confounded_with_fixed, confounded_with_groups, count_mates
from rrtdm_cli.proofs.expressions import Published
from rrtdm_cli.proofs.genetic_level import add_level_error
from rrtdm_cli.proofs.messages import Passed, Relatives, pass_messages
from rrtdm_cli.proofs.own_information import own_information


def unit_functions(design: Design, published: Published) -> np.ndarray:
    """(names, unknowns): each published value in its own genetic standard deviations; zeros if it has no variance."""
    functions = published.weights @ np.vstack([design.loading(effect) for effect in design.genetic.effects])
    return functions / np.maximum(np.linalg.norm(functions, axis=1, keepdims=True), 1e-300)


def approximate(equations: Equations, functions: np.ndarray, inbreeding: np.ndarray | None) -> Passed:
    """Liu's method, or with each animal's `inbreeding` the adjusted one."""
    datum = equations.datum
    sib_share, related = np.zeros((2, len(datum.families)), np.float32)
    relatives, mate_noise = Relatives(sib_share, related, np.eye(functions.shape[1])), None
    if inbreeding is not None:
        mates = count_mates(equations)
        mate_noise, sib_share[datum.records.cow_node], related[datum.families.node] = (
            mates.noise,
            mates.sibs,
            inbreeding,
        )
        relatives = Relatives(sib_share, related, confounded_with_groups(equations))
    dtype = precision_for(equations)
    passed = pass_messages(
        datum.families, own_information(equations, mate_noise, dtype), functions, relatives, datum.large
    )
    if inbreeding is not None and equations.structure.model.effects_of("fixed"):
        hidden = np.einsum("fi,ij,fj->f", functions, confounded_with_fixed(equations), functions)
        add_level_error(datum, passed, np.clip(hidden, 0, 1))
    return passed


def approximation_bytes(equations: Equations, functions: int) -> int:
    size, records = equations.design.genetic.size, equations.datum.records
    per_node = np.dtype(precision_for(equations)).itemsize * 3 * (size * (size + 1) // 2 + functions)
    return int((per_node + 60) * len(equations.datum.families) + sum(array.nbytes for array in records.walk))


def precision_for(equations: Equations) -> type:
    """Single precision leaves an error of about 1e-6 in a reliability, and halves the memory."""
    return np.float32 if equations.datum.large else np.float64
