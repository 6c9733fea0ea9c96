"""The preconditioner's part for the genotyped animals, their ancestors and the markers.

The sweep eliminates all other animals, and leaves these with information Ψ and a residual t. Their values are exactly
u = Pg + b + ε, with var(b) = wA, and with ε 0 for the genotyped and of precision Aⁿⁿ/(1 − w) for the others. Each part
has its own approximate inverse, and moves the parts before it as their records demand:

- ε has a sweep in which the genotyped are held;
- b has a sweep with A⁻¹/w. It moves an ungenotyped animal by only κ = (I + cΨ)⁻¹, as her ε, of variance c, gives way;
- the marker effects have `MarkerBlocks`, and move Pg + b by that sweep times Kg/w.

One sweep with d/w for the genotyped would be simpler, but its rounds grow with 1/w.
"""

from dataclasses import replace

import numpy as np

from rrtdm_cli.genomics.genomic_prior import GenomicPrior
from rrtdm_cli.kernels import threads, vectors
from rrtdm_cli.kernels.blocks import symmetric
from rrtdm_cli.pedigree.pedigree_prior import PedigreePrior
from rrtdm_cli.solvers.inverses import times_blocks
from rrtdm_cli.solvers.preconditioner.marker_blocks import MarkerBlocks
from rrtdm_cli.solvers.preconditioner.pedigree_sweep import Sweep

_HELD = 1e9  # information


class AncestryCorrection:
    def __init__(self, prior: GenomicPrior, information: np.ndarray) -> None:
        """`information` is the members' Ψ, from a sweep that has left them out."""
        self._prior, ancestry, w = prior, prior.ancestry, prior.blend.polygenic
        rest = max(1 - w, 1e-3)
        rows, columns = np.tril_indices(size := symmetric(information[:1]).shape[1])

        def sweep_of(variance: float, information: np.ndarray) -> Sweep:
            families = replace(ancestry.families, mendelian_variance=variance * ancestry.families.mendelian_variance)
            return Sweep(
                PedigreePrior(families, large=prior.pedigree.large), information, np.zeros(len(ancestry), np.int32)
            )

        held = information.copy()
        held[ancestry.genotyped] = _HELD * (rows == columns)
        self._of_rest = sweep_of(rest, held)
        self._following = np.empty((len(ancestry), size, size), np.float32)
        variance = np.zeros(len(ancestry))
        variance[ancestry.others] = rest / ancestry.diagonal[ancestry.others]

        def soften(piece: slice) -> None:
            own = symmetric(information[piece])
            self._following[piece] = following = np.linalg.inv(np.eye(size) + variance[piece, None, None] * own)
            information[piece] = (own @ following)[:, rows, columns]

        threads.each(soften, vectors.pieces(len(ancestry), size**2))
        self._of_polygenic = sweep_of(w, information)
        weights, mean = _passed_on(information[ancestry.genotyped], ancestry.precision[ancestry.genotyped] / w)
        self._blocks = MarkerBlocks(prior, weights, mean)

    def apply(self, r: np.ndarray, z: np.ndarray) -> float:
        """Between the sweep's two halves: turn t into the members' z, and fill the rows after the nodes.

        Returns what r′z gains. r keeps its meaning, but what its rows of g held is moved to those of the effects. So
        the product with Z′ is of something that vanishes with the residual, and single precision will do.
        """
        prior, ancestry, w = self._prior, self._prior.ancestry, self._prior.blend.polygenic
        (effects, by_markers), effects_out = prior.split(r), prior.split(z)[0]
        t = prior.members.take(z)
        load, values, polygenic = np.empty_like(t), np.empty_like(t), np.empty_like(t)
        times_blocks(self._following, t, load)
        energy = self._of_rest.solve(t, values) + self._of_polygenic.solve(load, polygenic)

        pull = ancestry.times_inverse(polygenic.take(ancestry.genotyped, 0)) / w
        effects += prior.markers.sums(by_markers + pull, exact=False)
        np.negative(pull, out=by_markers)
        effects_out[:] = self._blocks.solve(effects)
        prior.settle_values(z, exact=False)
        load[ancestry.genotyped] += prior.carried_inverse(z) / w

        self._of_polygenic.solve(load, polygenic)
        times_blocks(self._following, polygenic, load)
        vectors.add_multiple(values.ravel(), 1.0, load.ravel())
        prior.members.put(values, z)
        return (energy + float(np.vdot(effects, effects_out))) * (prior.ranks.rank == 0)


def _passed_on(information: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of dI − d²D, the information on an animal's expectation: each one's trace, and their sum over those traces."""

    def of_piece(span: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        d, own = precision[slice(*span), None, None], symmetric(information[slice(*span)])
        passed = d * np.linalg.solve(own + d * np.eye(own.shape[1]), own)
        return np.maximum(np.einsum("ijj->i", passed), 0), passed.sum(axis=0)

    traces, totals = zip(*threads.each(of_piece, threads.spans(len(precision), 1 << 12)), strict=True)
    return np.concatenate(traces), np.sum(totals, axis=0) / max(sum(map(np.sum, traces)), 1e-300)
