"""Approximate reliabilities: Liu's method, and its adjustment."""

import numpy as np

from rrtdm_cli.equations.design import Design
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.proofs.contemporaries import shares
from rrtdm_cli.proofs.expressions import Published
from rrtdm_cli.proofs.messages import Passed, Relatives, pass_messages
from rrtdm_cli.proofs.own_information import own_information


def unit_functions(design: Design, published: Published) -> np.ndarray:
    """(names, unknowns): each published value in its own genetic standard deviations; zeros if it has no variance."""
    functions = published.weights @ np.vstack([design.loading(effect) for effect in design.genetic.effects])
    return functions / np.maximum(np.linalg.norm(functions, axis=1, keepdims=True), 1e-300)


def approximate(equations: Equations, functions: np.ndarray, inbreeding: np.ndarray | None) -> Passed:
    """Liu's method, or with each animal's `inbreeding` the adjusted one."""
    datum, group = equations.datum, equations.structure.model.contemporary_effect
    relatives, own_shares = Relatives(*np.zeros((2, len(datum.families)), np.float32)), None
    if inbreeding is not None:
        relatives.inbreeding[datum.families.node] = inbreeding
        if group in equations.structure.shared:
            found = shares(equations, group)
            own_shares, relatives.sib_share[datum.records.cow_node] = found.own, found.sibs
    information = own_information(equations, own_shares, precision_for(equations))
    return pass_messages(datum.families, information, functions, relatives, datum.large)


def approximation_bytes(equations: Equations, functions: int) -> int:
    size, records = equations.design.genetic.size, equations.datum.records
    per_node = np.dtype(precision_for(equations)).itemsize * 3 * (size * (size + 1) // 2 + functions)
    return int((per_node + 60) * len(equations.datum.families) + sum(array.nbytes for array in records.walk))


def precision_for(equations: Equations) -> type:
    """Single precision leaves an error of about 1e-6 in a reliability, and halves the memory."""
    return np.float32 if equations.datum.large else np.float64
