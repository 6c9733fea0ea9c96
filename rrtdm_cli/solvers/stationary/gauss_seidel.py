"""Liu's Gauss-Seidel iteration: the fixed effects in turn, the permanent environment, and then the animals.

Each update adds the inverse of a level's diagonal block times its residual, which equals his equations 3 to 9. The
residuals come from the operator, which like his scheme sums a lactation's curves once.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.diagonal import diagonal_blocks, genetic_information
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.own_curves import subtract_absorbed
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.blocks import clear, inverse_root, pack, triangle, unpack
from rrtdm_cli.kernels.jit import hot_kernel, scratch, scratch_matrix
from rrtdm_cli.solvers.inverses import pseudo_inverses, times_blocks


class GaussSeidel:
    def __init__(self, equations: Equations, updates: Mapping[str, int], updates_after: int = 0) -> None:
        """After `updates_after` rounds, a round is several turns, and an effect takes part in its first `updates`."""
        self._equations, self._updates, self._updates_after = equations, updates, updates_after
        self._inverses = {
            block: pseudo_inverses(diagonal_blocks(equations, block, absorb=False)) / _damping(len(block.effects))
            for block in equations.design.blocks
        }
        self._animals = _Animals(equations)
        self._r, self._values = np.empty(len(equations)), equations.datum.records.values
        if equations.structure.absorbed:
            self._values = np.empty_like(self._values)

    def advance(self, x: np.ndarray, absorbed: np.ndarray, number: int) -> None:
        updates = self._updates if number > self._updates_after else {}
        effects = self._equations.structure.model.effects
        for turn in range(max(updates.get(effect, 1) for effect in effects)):
            self._turn(x, absorbed, {effect for effect in effects if updates.get(effect, 1) > turn})

    def _turn(self, x: np.ndarray, absorbed: np.ndarray, due: set[str]) -> None:
        equations, structure, r = self._equations, self._equations.structure, self._r
        if structure.absorbed:
            subtract_absorbed(equations, absorbed, self._values)
        for block, inverses in self._inverses.items():
            if due.intersection(block.effects):
                equations.residual(x, r, self._values, absorb=False)
                _add_times(inverses, block, r, x)
        if due.intersection(structure.absorbed):
            # Absorbing them solves them, and leaves the animals' residual as it is afterwards.
            own_sums = equations.empty_own_sums()
            equations.residual(x, r, own_sums=own_sums)
            absorbed[:] = equations.absorbed_solutions(own_sums)
        elif due.intersection(structure.genetic):
            equations.residual(x, r, self._values, absorb=False)
        if due.intersection(structure.genetic):
            self._animals.update(equations.design.genetic.of(r), equations.design.genetic.of(x))


def _damping(levels_a_record: int) -> float:
    """Levels of one block that meet on a record, as a calf and its dam do, move at once and would overshoot."""
    return (levels_a_record + 1) / 2


def _add_times(inverses: np.ndarray, block: Block, r: np.ndarray, x: np.ndarray) -> None:
    change = np.empty((block.levels, block.size))
    times_blocks(inverses, block.of(r), change)
    block.of(x)[:] += change


class _Animals:
    """One by one, progeny before their parents, each with its relatives' latest solutions."""

    def __init__(self, equations: Equations) -> None:
        structure, inverse = equations.structure, equations.prior.matrix()
        self._older = sparse.tril(inverse, -1, "csr")

        self._roots = genetic_information(equations.varied(absorbing="none"))
        self._roots *= _damping(max(len({structure.model.effects[name].by[0] for name in structure.genetic}), 1))
        diagonal, size = inverse.diagonal(), equations.design.genetic.size
        threads.each(lambda span: _factor(*span, size, diagonal, self._roots), threads.spans(len(diagonal), 1 << 13))

    def update(self, r: np.ndarray, x: np.ndarray) -> None:
        _sweep(self._older.indptr, self._older.indices, self._older.data, self._roots, r, x)


@hot_kernel
def _factor(first: int, last: int, size: int, diagonal: np.ndarray, blocks: np.ndarray) -> None:
    """Turn each Z′R⁻¹Z into the triangle of F, with F′F = (Z′R⁻¹Z + aⁱⁱI)⁻¹."""
    matrix, root = scratch_matrix(size, size), scratch_matrix(size, size)
    for node in range(first, last):
        unpack(blocks[node], size, matrix)
        for j in range(size):
            matrix[j, j] += diagonal[node]
        inverse_root(matrix, size, diagonal[node], root)
        pack(root, size, blocks[node])


@hot_kernel
def _sweep(
    starts: np.ndarray, relatives: np.ndarray, entries: np.ndarray, roots: np.ndarray, r: np.ndarray, x: np.ndarray
) -> None:
    """Each node's change is passed on to the residuals of its parents and mates, through its row of A⁻¹."""
    size = r.shape[1]
    change = scratch(size)
    for node in range(len(r) - 1, -1, -1):
        clear(change, size)
        for i in range(size):
            row, total = roots[node, triangle(i) :], 0.0
            for j in range(i + 1):
                total += row[j] * r[node, j]
            for j in range(i + 1):
                change[j] += row[j] * total
        for j in range(size):
            x[node, j] += change[j]
        for entry in range(starts[node], starts[node + 1]):
            for j in range(size):
                r[relatives[entry], j] -= entries[entry] * change[j]
