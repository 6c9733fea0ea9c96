"""Which effects and levels carry the direction along which the rounds do not converge."""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.diagonal import diagonal_blocks, genetic_information
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.solvers.conjugate_gradients import Iteration, iterate
from rrtdm_cli.solvers.stopping import Stop
from rrtdm_cli.solvers.system import RecordSystem

_LEAST_SHARE = 0.05
_LEVELS = 3


@dataclass(frozen=True)
class Carrier:
    block: Block
    share: float
    levels: list[int]  # of the whole, the heaviest first


def flattest_direction(equations: Equations, system: RecordSystem, x: np.ndarray, rounds: int) -> list[Carrier]:
    """What more rounds add to x lies along it. A level weighs as much as it would move its records on its own."""
    state = Iteration.start(system, x.copy())
    iterate(system, state, Stop(rounds, tolerance=0.0), equations=equations.whole_length)
    direction, datum, found = state.x - x, equations.datum, []
    for block in (equations.design.genetic, *equations.design.blocks):
        if block.effects:
            halo, weights = datum.halo(block.effects), _weights(equations, block, block.of(direction))
            weights[halo.ghosts] = 0
            whole = datum.families.whole if block.type == "genetic" else datum.places[block.effects[0]].whole
            rows = np.argsort(-weights, kind="stable")[:_LEVELS]
            own = list(zip(-weights[rows], halo.local(np.arange(len(whole)))[rows].tolist(), strict=True))
            heaviest = sorted(pair for pairs in datum.ranks.gather(own) for pair in pairs if pair[0] < 0)[:_LEVELS]
            found.append((datum.ranks.sum(float(weights.sum())), block, [level for _, level in heaviest]))
    total = sum(weight for weight, _, _ in found)
    found.sort(key=lambda one: -one[0])
    return [Carrier(block, weight / total, levels) for weight, block, levels in found if weight > _LEAST_SHARE * total]


def _weights(equations: Equations, block: Block, rows: np.ndarray) -> np.ndarray:
    if block.type != "genetic":
        return np.einsum("li,lij,lj->l", rows, diagonal_blocks(equations, block), rows)
    information, weights = genetic_information(equations), np.zeros(len(rows))
    for entry, (i, j) in enumerate(zip(*np.tril_indices(block.size), strict=True)):
        weights += (1 if i == j else 2) * information[:, entry] * rows[:, i] * rows[:, j]
    return weights
