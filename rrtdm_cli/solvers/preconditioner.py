"""An approximate inverse of the equations: the pedigree sweep, diagonal blocks, herd sums and the coarse space."""

import numpy as np

from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.diagonal import diagonal_blocks, genetic_information
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.projection import project
from rrtdm_cli.solvers.inverses import SemidefiniteSolver, pseudo_inverses, times_blocks
from rrtdm_cli.solvers.sums import Sums, cohorts, herd_sums, national_sums
from rrtdm_cli.solvers.sweep import Sweep

# The corrections overlap, and at full weight would overshoot together. These weights took the fewest rounds.
_LEVEL_WEIGHT = 1.2
_HERD_WEIGHT = 0.4


class Preconditioner:
    def __init__(self, equations: Equations) -> None:
        design, datum = equations.design, equations.datum
        self._genetic = design.genetic
        sums = {design.genetic: cohorts(datum.families, datum.strata.of_node, design.genetic.size)}
        sums |= {
            block: national_sums(datum.places[block.effects[0]], datum.strata.of_herd, block.size)
            for block in design.blocks
        }
        self._coarse = SemidefiniteSolver(project(equations, sums))
        self._levels = {block: _Diagonals(equations, block) for block in design.blocks}
        self._national = {block: Sums(sums[block], block.size) for block in design.blocks}
        self._sweep = Sweep(equations.relationship, genetic_information(equations), sums[design.genetic])

    def apply(self, r: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        """z = M⁻¹r. Returns r′z, and the greatest length of an animal's z."""
        energy, by_cohort = self._sweep.up(self._genetic.of(r), self._genetic.of(z))
        energy += sum(diagonals.apply(block.of(r), block.of(z)) for block, diagonals in self._levels.items())

        totals = [by_cohort, *(sums.add_up(block.of(r)) for block, sums in self._national.items())]
        right = np.concatenate([total.ravel() for total in totals])
        solution = self._coarse.solve(right)
        parts = np.split(solution, np.cumsum([total.size for total in totals[:-1]], dtype=int))
        corrections = [part.reshape(total.shape) for part, total in zip(parts, totals, strict=True)]

        for (block, sums), correction in zip(self._national.items(), corrections[1:], strict=True):
            sums.spread(correction, block.of(z))
        return energy + float(right @ solution), self._sweep.down(self._genetic.of(z), corrections[0])


class _Diagonals:
    """The inverse diagonal blocks of a block's levels, and of ever larger sums of them within herds."""

    def __init__(self, equations: Equations, block: Block) -> None:
        self._inverses = [pseudo_inverses(diagonal_blocks(equations, block))]
        self._inverses[0] *= _LEVEL_WEIGHT
        self._steps: list[Sums] = []  # each sums the rows of the one before
        finer = np.arange(block.levels, dtype=np.int32)
        for sum_of_level in herd_sums(equations.datum.places[block.effects[0]]):
            step = np.empty(len(self._inverses[-1]), np.int32)
            step[finer] = sum_of_level
            self._steps.append(Sums(step, block.size))
            self._inverses.append(_HERD_WEIGHT * pseudo_inverses(diagonal_blocks(equations, block, sum_of_level)))
            finer = sum_of_level

    def apply(self, r: np.ndarray, z: np.ndarray, depth: int = 0) -> float:
        energy = times_blocks(self._inverses[depth], r, z)
        if depth < len(self._steps):
            summed = self._steps[depth].add_up(r)
            correction = np.empty_like(summed)
            energy += self.apply(summed, correction, depth + 1)
            self._steps[depth].spread(correction, z)
        return energy
