"""An approximate inverse of the equations: the pedigree sweep, diagonal blocks, herd sums and the coarse space."""

import numpy as np

from rrtdm_cli.cluster.ranks import Ranks
from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.diagonal import genetic_information, nested_blocks
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.orthonormal_curves import has_curves
from rrtdm_cli.equations.packed import release_set_up
from rrtdm_cli.machine.pages import trim_heap
from rrtdm_cli.solvers.inverses import SemidefiniteSolver, pseudo_inverses, times_blocks
from rrtdm_cli.solvers.preconditioner.ancestry_correction import AncestryCorrection
from rrtdm_cli.solvers.preconditioner.coarse_space import Coarse, Overlap
from rrtdm_cli.solvers.preconditioner.herd_factors import HerdFactors
from rrtdm_cli.solvers.preconditioner.level_sums import Sums, cohorts, herd_sums
from rrtdm_cli.solvers.preconditioner.pedigree_sweep import Sweep
from rrtdm_cli.solvers.preconditioner.short_curves import ShortCurves
from rrtdm_cli.solvers.preconditioner.stepped_curves import Steps, with_curves
from rrtdm_cli.solvers.stopping import SINGLE_FLATTEST

# These corrections overlap others, and at full weight would overshoot together. These weights took the fewest rounds.
_CURVE_SUM_WEIGHT = 0.4
_COVERED_WEIGHT = 0.1  # of levels that are all in the coarse space


class Preconditioner:
    def __init__(self, equations: Equations, herd_factors: HerdFactors | None = None, single: bool = False) -> None:
        """`herd_factors` take the place of their blocks' diagonals and herd sums.

        For rounds in `single` precision it saves memory, also while it is being made.
        """
        datum, self._genetic = equations.datum, equations.design.genetic
        self._ranks, families = datum.ranks, datum.families
        cohort = cohorts(datum, self._genetic.size)
        self._cohort, self._cohort_shares = families.halo.local(cohort), np.bincount(cohort) / max(len(cohort), 1)
        if not single:
            equations.triangles.keep()
        genomic, self._related = equations.genomic, equations.design.related
        left_out, information = genomic.members if genomic else None, genetic_information(equations)
        release_set_up(datum)
        self._sweep = Sweep(equations.prior.pedigree, information, self._cohort, left_out, single, not genomic)
        information = left_out.take(information) if left_out else information[:0].copy()
        self._ancestry = AncestryCorrection(genomic, information) if genomic else None
        trim_heap()
        equations.triangles.keep()
        curved, steps = with_curves(equations)
        self._coarse = Coarse(curved, steps, equations.design.blocks, self._cohort)
        self._levels = _Levels(equations, curved, steps, herd_factors, self._coarse)
        self._overlaps = self._levels.overlaps
        if self._genetic.size and not genomic:  # whose members have no sweep of this kind
            matrix = self._sweep.projected(equations.prior.pedigree)
            self._overlaps[self._genetic] = SemidefiniteSolver(matrix, self._ranks, datum.large).solve
        release_set_up(datum)
        trim_heap()

    def apply(self, r: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        """z = M⁻¹r. Returns r′z, and the greatest length of an animal's z.

        The rounding of single precision adds up in the level of all animals, which only the founders hold. The coarse
        space solves for that level exactly, so it counts as its own error, and not as that of a flat direction.
        """
        energy, by_cohort = self._sweep.up(self._genetic.of(r), self._genetic.of(z))
        if self._ancestry:
            energy += self._ancestry.apply(self._related.of(r), self._related.of(z))
        energy += self._levels.apply(r, z)
        coarse_energy, corrections, exact = self._coarse.apply(r, z, by_cohort, self._overlaps)
        level = self._cohort_shares @ exact * (z.dtype == np.float32)
        longest = self._sweep.down(self._genetic.of(z), corrections, level) + SINGLE_FLATTEST * np.linalg.norm(level)
        return self._ranks.sum(energy) + coarse_energy, self._ranks.max(longest)

    @property
    def too_short_curves(self) -> dict[Block, np.ndarray]:
        """The levels that keep a direction of their fixed curve at its start."""
        return {block: one.short_curves.too_short for block, one in self._levels.diagonals.items() if one.short_curves}

    def correct_trends(self, r: np.ndarray, x: np.ndarray) -> None:
        """Solve the coarse space alone, and add that to x."""
        sums = Sums(self._cohort, self._genetic.size, len(self._cohort_shares))
        sums.spread(self._coarse.apply(r, x, sums.add_up(self._genetic.of(r)))[1], self._genetic.of(x))


class LevelPreconditioner:
    """For the equations with the genetic effects held. Their part of z is 0."""

    def __init__(self, equations: Equations, coarse: bool = True) -> None:
        curved, steps = with_curves(equations) if coarse else (equations, {})
        self._genetic, self._levels = equations.design.genetic, _Levels(equations, curved, steps)
        self._coarse = Coarse(curved, steps, equations.design.blocks, None) if coarse else None

    def apply(self, r: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        self._genetic.of(z).fill(0)
        energy = self._levels.apply(r, z)
        return energy + (self._coarse.apply(r, z, np.empty(0))[0] if self._coarse else 0.0), 0.0


class _Levels:
    """Every block but the genetic one, each on its own."""

    def __init__(
        self,
        equations: Equations,
        curved: Equations,
        steps: dict[str, Steps],
        factors: HerdFactors | None = None,
        coarse: Coarse | None = None,
    ) -> None:
        blocks = [block for block in equations.design.blocks if not (factors and block in factors.blocks)]
        covered, national = (coarse.covered, coarse.sums) if coarse else ([], {})
        self._factors = factors
        self.diagonals = {
            block: _Diagonals(equations, block, covered=block in covered, national=national.get(block))
            for block in blocks
        }
        self.overlaps = {block: one.overlap for block, one in self.diagonals.items() if one.overlap}
        self._curves = [
            (
                equations.design.block_of(effect),
                one,
                _Diagonals(curved, curved.design.block_of(effect), with_short=False),
            )
            for effect, one in steps.items()
        ]

    def apply(self, r: np.ndarray, z: np.ndarray) -> float:
        energy = sum(diagonals.apply(block.of(r), block.of(z)) for block, diagonals in self.diagonals.items())
        energy += self._factors.apply(r, z) if self._factors else 0.0
        for block, steps, diagonals in self._curves:
            summed = steps.add_up(block.of(r))
            correction = np.empty_like(summed)
            energy += diagonals.apply(summed, correction)
            steps.spread(correction, block.of(z))
        return energy


class _Diagonals:
    """The inverse diagonal blocks of a block's levels, and of ever larger sums of them within herds."""

    def __init__(
        self,
        equations: Equations,
        block: Block,
        with_short: bool = True,
        covered: bool = False,
        national: Sums | None = None,
    ) -> None:
        """Curves that stand for steps need no short directions, as each step has its own diagonal."""
        # Without terms, the blocks are well conditioned. Each depth can then leave what is common to a sum to the next.
        plain = all(equations.design.loadings[effect].shape[2] == 1 for effect in block.effects)
        sums = [] if covered else herd_sums(equations.datum.places[block.effects[0]], seasons=plain)
        blocks = nested_blocks(equations, block, sums)
        self.short_curves = (
            ShortCurves(equations, block, blocks[0]) if with_short and has_curves(equations, block) else None
        )
        self._steps: list[Sums] = []  # each sums the rows of the one before
        for finer, coarser, of_finer in zip(
            [np.arange(block.levels, dtype=np.int32), *sums], sums, blocks, strict=False
        ):
            step = np.empty(len(of_finer), np.int32)
            step[finer] = coarser
            self._steps.append(Sums(step, block.size))
        common = [
            Sums(step.sum_of_row, block.size**2).add_up(finer.reshape(len(finer), -1))
            for step, finer in zip(self._steps, blocks, strict=False)
            if plain
        ]
        self.overlap = _overlap(national, sums, blocks, equations.datum.ranks) if national and plain and sums else None
        self._inverses = [pseudo_inverses(one) for one in blocks]
        for inverses, summed in zip(self._inverses[1:], common, strict=False):
            inverses -= pseudo_inverses(summed.reshape(inverses.shape))
        for depth, inverses in enumerate(self._inverses):
            inverses *= _COVERED_WEIGHT if covered else 1.0 if plain or not depth else _CURVE_SUM_WEIGHT

    def apply(self, r: np.ndarray, z: np.ndarray, depth: int = 0) -> float:
        energy = times_blocks(self._inverses[depth], r, z)
        energy += self.short_curves.add(r, z) if self.short_curves and not depth else 0.0
        if depth < len(self._steps):
            summed = self._steps[depth].add_up(r)
            correction = np.empty_like(summed)
            energy += self.apply(summed, correction, depth + 1)
            self._steps[depth].spread(correction, z)
        return energy


def _overlap(national: Sums, sums: list[np.ndarray], blocks: list[np.ndarray], ranks: Ranks) -> Overlap | None:
    """From the largest herd sums that lie within national ones: M⁻¹ is no less than their inverse blocks alone."""
    for sum_of_level, own in zip(sums[::-1], blocks[::-1], strict=False):
        within = np.empty(len(own), np.int32)
        within[sum_of_level] = national.sum_of_row
        if not ranks.max(not np.array_equal(within[sum_of_level], national.sum_of_row)):
            total = Sums(within, own.shape[1] ** 2, national.count).add_up(own.reshape(len(own), own.shape[1] ** 2))
            ranks.add_up(total)
            inverses = pseudo_inverses(total.reshape(-1, *own.shape[1:]))
            return lambda summed: inverses @ summed.reshape(len(inverses), -1, 1)
    return None
