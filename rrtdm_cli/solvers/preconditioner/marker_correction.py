"""The marker effects' part of the preconditioner: z = Sr + VBV′r, with B from `MarkerBlocks`.

S solves for the animals with the markers held, under the prior Q that the sweep takes. V says how everything moves with
the marker effects e: the genotyped animals' g by Ze, and all animals by SQPg. That is Pg for an animal without records,
and less for one that its records hold back. QPg is 0 beyond the genotyped animals and their ancestors.
"""

import numpy as np

from rrtdm_cli.equations.design import Design
from rrtdm_cli.genomics.genomic_prior import GenomicPrior
from rrtdm_cli.solvers.preconditioner.marker_blocks import MarkerBlocks
from rrtdm_cli.solvers.preconditioner.pedigree_sweep import AncestrySweep, Sweep
from rrtdm_cli.solvers.preconditioner.ridged_factor import greatest_length
from rrtdm_cli.solvers.system import Precondition


class MarkerCorrection:
    def __init__(self, prior: GenomicPrior, sweep: Sweep) -> None:
        self._prior, ancestry = prior, prior.ancestry
        self.sweep = AncestrySweep(sweep, prior.members, ancestry.parents)
        self._stiffness = ancestry.inverse(self.sweep.precision)
        weights, mean = self.sweep.passed_on(ancestry.genotyped)
        self._blocks = MarkerBlocks(prior.markers, prior.genotypes.chromosome, weights, mean)

    def between_sweeps(self, r: np.ndarray, z: np.ndarray) -> float:
        """With the sweep for S, after its way up. Returns r′VBV′r."""
        energy, load = self.apply(r, z, self.sweep.finished(z))
        self.sweep.add_load(load, z)
        return energy

    def apply(self, r: np.ndarray, z: np.ndarray, held: np.ndarray) -> tuple[float, np.ndarray]:
        """Fill z's rows after the nodes. `held` is Sr for the ancestry. Returns r′VBV′r, and QPg for the ancestry.

        r keeps its meaning, but what its rows of g held is moved to those of e. So the product with Z′ is of something
        that vanishes with the residual, and single precision will do.
        """
        prior, ancestry = self._prior, self._prior.ancestry
        (effects, by_markers), (effects_out, by_markers_out) = prior.split(r), prior.split(z)
        pull = ancestry.collect(self._stiffness @ held)
        effects += prior.markers.sums(by_markers + pull, exact=False)
        np.negative(pull, out=by_markers)
        effects_out[:] = self._blocks.solve(effects)
        by_markers_out[:] = prior.markers.values(effects_out, exact=False)
        energy = float(np.vdot(effects, effects_out)) * (prior.ranks.rank == 0)
        return energy, self._stiffness @ ancestry.spread(by_markers_out)


class WithMarkers:
    """With any S, which knows nothing of the rows after the nodes and is applied twice."""

    def __init__(self, design: Design, held: Precondition, correction: MarkerCorrection) -> None:
        self._design, self._held, self._correction = design, held, correction

    def apply(self, r: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        design, members = self._design, self._correction.sweep.members
        right = np.delete(r, slice(design.markers.start, design.markers.stop))
        solution = np.empty_like(right)
        energy = self._held.apply(right, solution)[0]
        held = members.take(design.genetic.of(solution))
        by_markers, load = self._correction.apply(design.related.of(r), design.related.of(z), held)
        members.add(load, design.genetic.of(right))
        self._held.apply(right, solution)
        z[: design.markers.start], z[design.markers.stop :] = np.split(solution, [design.markers.start])
        return energy + by_markers, greatest_length(design.genetic.of(z))
