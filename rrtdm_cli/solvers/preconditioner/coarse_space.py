"""The coarse space: W(W′CW)⁺W′, for the sums that span the country.

The other parts of the preconditioner, M⁻¹, correct those sums too, and together they would overshoot up to five times.
So W(W′MW)⁺W′ is taken off, which is the most that leaves M⁻¹ positive semidefinite.
"""

from collections.abc import Callable

import numpy as np

from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.projection import project
from rrtdm_cli.solvers.inverses import SemidefiniteSolver
from rrtdm_cli.solvers.preconditioner.level_sums import Sums, national_sums
from rrtdm_cli.solvers.preconditioner.stepped_curves import Steps, nests

Overlap = Callable[[np.ndarray], np.ndarray]  # (W′MW)⁺ times a block's rows of W′r


class Coarse:
    def __init__(
        self, curved: Equations, steps: dict[str, Steps], blocks: tuple[Block, ...], cohort: np.ndarray | None
    ) -> None:
        """`curved` and `steps` are from `with_curves`; `blocks` are the real ones. No `cohort`, no genetic sums."""
        design, datum = curved.design, curved.datum
        sums = {design.genetic: np.zeros(design.genetic.levels, np.int32) if cohort is None else cohort}
        self._ranks, self._genetic, counts = datum.ranks, design.genetic, {}
        for block in design.blocks:
            name = block.effects[0]
            within, places = nests(datum, name) if name in steps else None, datum.places[name]
            whole = national_sums(datum, name, block.size, design.genetic.size, within)
            sums[block], counts[block] = places.halo.local(whole), int(whole.max(initial=-1)) + 1
        self.covered = [
            real
            for real, one in zip(blocks, design.blocks, strict=True)
            if one.effects[0] not in steps and counts[one] == len(datum.places[one.effects[0]].whole)
        ]
        held = design.genetic.size if cohort is None else 0
        matrix = project(curved, sums)[held:, held:]
        self._genomic, self._related = None if cohort is None else curved.genomic, design.related
        if self._genomic:  # its level comes last, and is nearly confounded with the cohorts and the fixed effects
            count, identity = int(self._ranks.max(sums[design.genetic].max())) + 1, np.eye(design.genetic.size)
            joined, own = self._genomic.level_projected(sums[design.genetic], count)
            border = np.zeros((len(identity), len(matrix)))
            border[:, : count * len(identity)] = np.kron(joined, identity)
            matrix = np.block([[matrix, border.T], [border, own * identity]])
        self._solver = SemidefiniteSolver(matrix, self._ranks, datum.large)
        self._blocks = [
            (real, steps.get(real.effects[0]), Sums(sums[block], block.size, counts[block]))
            for real, block in zip(blocks, design.blocks, strict=True)
        ]

    @property
    def sums(self) -> dict[Block, Sums]:
        """Of the blocks whose own levels are summed."""
        return {block: sums for block, steps, sums in self._blocks if not steps}

    def apply(
        self, r: np.ndarray, z: np.ndarray, by_cohort: np.ndarray, overlaps: dict[Block, Overlap] | None = None
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Add the levels' corrections to z. Returns the energy, and the cohorts', also before the `overlaps`."""
        totals = [by_cohort]
        totals += [sums.add_up(steps.add_up(one.of(r)) if steps else one.of(r)) for one, steps, sums in self._blocks]
        if self._genomic:
            (effects, by_markers), deviation = (
                self._genomic.split(self._related.of(r)),
                self._genomic.markers.level_deviation,
            )
            totals.append((effects[-1] + deviation * by_markers.sum(axis=0, dtype=float)) * (self._ranks.rank == 0))
        right = np.concatenate([total.ravel() for total in totals])
        self._ranks.add_up(right)
        solution = self._solver.solve(right)
        cuts = np.cumsum([total.size for total in totals[:-1]], dtype=int)
        parts = np.split(solution, cuts)
        corrections: list[np.ndarray] = [part.reshape(total.shape) for part, total in zip(parts, totals, strict=True)]
        exact, blocks = corrections[0].copy(), [self._genetic, *(block for block, _, _ in self._blocks)]
        for block, summed, correction in zip(blocks, np.split(right, cuts), corrections, strict=False):
            if overlaps and block in overlaps:
                correction -= overlaps[block](summed).reshape(correction.shape)
        if self._genomic:
            self._genomic.add_level(corrections.pop(), self._related.of(z))

        for (block, steps, sums), correction in zip(self._blocks, corrections[1:], strict=True):
            if steps is None:
                sums.spread(correction, block.of(z))
            else:
                curves = np.zeros((steps.curves, correction.shape[-1]))
                sums.spread(correction, curves)
                steps.spread(curves, block.of(z))
        return float(right @ solution), corrections[0], exact
