"""Approximate reliabilities: Liu's method, and its adjustment."""

import numpy as np

from rrtdm_cli.equations.design import Design
from rrtdm_cli.equations.genetic_prior import plain_pedigree
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.kernels import vectors
from rrtdm_cli.proofs.contemporaries import confounded_with_fixed, confounded_with_groups, mate_noise
from rrtdm_cli.proofs.daughter_equivalents import daughter_contributions
from rrtdm_cli.proofs.expressions import Published
from rrtdm_cli.proofs.reliability.comparisons import Doubts, Levels, compare
from rrtdm_cli.proofs.reliability.full_sibs import make_network
from rrtdm_cli.proofs.reliability.own_information import own_information
from rrtdm_cli.proofs.reliability.pedigree_passes import Passed, Relatives, left_unknown, pass_messages


def unit_functions(design: Design, published: Published) -> np.ndarray:
    """(names, unknowns): each published value in its own genetic standard deviations; zeros if it has no variance."""
    functions = published.weights @ np.vstack([design.loading(effect) for effect in design.genetic.effects])
    return functions / np.maximum(np.linalg.norm(functions, axis=1, keepdims=True), 1e-300)


def approximate(equations: Equations, functions: np.ndarray, inbreeding: np.ndarray | None) -> tuple[Passed, Doubts]:
    """Liu's method, or with each animal's `inbreeding` the adjusted one."""
    plain_pedigree(equations.prior, "an approximate reliability")
    datum, adjusted = equations.datum, inbreeding is not None
    network = make_network(datum.families, join_sibs=adjusted)
    noise = mate_noise(equations) if adjusted else None
    unknowns, information = own_information(equations, network, noise, precision_for(equations))
    padded = np.pad(functions, [(0, 0), (0, unknowns.sizes[-1] - unknowns.genetic)])

    def unknown_after_own() -> np.ndarray:
        return network.by_node(left_unknown(information, padded, datum.large))

    after_own, levels, doubts = unknown_after_own(), None, Doubts()
    if inbreeding is None:
        none = np.zeros((len(network), 2), np.float32)
        relatives = Relatives(none, none, none, np.zeros(len(network), np.float32), np.eye(unknowns.genetic))
    else:
        varying = np.flatnonzero(functions.any(axis=1)) if functions.any() else np.zeros(1, int)
        best_known = varying[after_own[:: max(1, len(after_own) >> 16), varying].mean(axis=0).argmin()]
        by_node = np.zeros(len(after_own), np.float32)
        by_node[datum.families.node] = inbreeding
        weights = np.maximum(1 / np.maximum(after_own[:, best_known], 1e-9, dtype=float) - 1, 0) * functions.any()
        found = compare(equations, network, weights, by_node)
        confounded = unknowns.widen(confounded_with_groups(equations))
        relatives = Relatives(found.lost, found.lost_ahead, found.shared, found.inbreeding, confounded)
        levels, doubts = found.levels, found.doubts
        if found.own is not None:
            information *= found.own[:, None]
            after_own = unknown_after_own()
        del noise, weights, by_node, found
    passed = Passed(after_own, *pass_messages(network, unknowns, information, padded, relatives, datum.large))
    if levels:
        _add_level_errors(equations, functions, levels, passed.after_all)
    return passed, doubts


def _add_level_errors(equations: Equations, functions: np.ndarray, levels: Levels, unknown: np.ndarray) -> None:
    taken_up = (confounded_with_fixed(equations), confounded_with_groups(equations))
    hidden = np.clip(np.einsum("fi,cij,fj->cf", functions, taken_up, functions), 0, 1).astype(np.float32)
    for piece in vectors.pieces(len(unknown)):
        # With less information h falls and var(μ) rises, both in proportion, so the error goes with the reliability.
        known = np.clip((1 - unknown[piece]) / np.maximum(levels.reliability[piece], 1e-9), 0, 1)
        unknown[piece] += levels.errors[piece] @ hidden * known


def approximation_bytes(equations: Equations, functions: int) -> int:
    """The messages take most, unless the model is so small that the comparisons do."""
    structure, records, effects = equations.structure, equations.datum.records, equations.structure.model.effects
    maternal = [name for name in structure.genetic if name not in structure.direct]
    lasting = [
        name for name in structure.model.effects_of("random") if effects[name].by in [effects[m].by for m in maternal]
    ]
    size = equations.design.genetic.size + structure.size(*maternal, *lasting)
    block = np.dtype(precision_for(equations)).itemsize * (size * (size + 1) // 2 + functions)
    nodes = len(equations.datum.families)
    comparisons = 300 * nodes + 4 * len(records.values)
    return int(
        (block + 100) * nodes + max(2 * block * nodes, comparisons) + sum(array.nbytes for array in records.walk)
    )


def precision_for(equations: Equations) -> type:
    """Single precision leaves an error of about 1e-6 in a reliability, and halves the memory."""
    return np.float32 if equations.datum.large else np.float64


def information_sources(passed: Passed, heritability: np.ndarray, nodes: np.ndarray) -> list[np.ndarray]:
    """All the information in daughters, and the shares that own records, then progeny, then parents add."""
    steps = (passed.after_own, passed.after_progeny, passed.after_all)
    own, with_progeny, total = (daughter_contributions(step.take(nodes, 0), heritability) for step in steps)
    with_progeny = np.minimum(with_progeny, total)
    own = np.minimum(own, with_progeny)
    scale = np.divide(1, total, out=np.zeros_like(total), where=total > 0)
    return [
        one.astype(np.float32)
        for one in (total, own * scale, (with_progeny - own) * scale, (total - with_progeny) * scale)
    ]
