"""The published preconditioner for single step, on the same equations: block Jacobi, scaled down on the markers."""

import numpy as np

from rrtdm_cli.equations.diagonal import diagonal_blocks, genetic_information
from rrtdm_cli.kernels import threads, vectors
from rrtdm_cli.proofs.reliability.sampling import invert_blocks, times_triangles
from rrtdm_cli.solvers.conjugate_gradients import Fit, Iteration, iterate
from rrtdm_cli.solvers.inverses import pseudo_inverses, times_blocks
from rrtdm_cli.solvers.preconditioner.ridged_factor import greatest_length
from rrtdm_cli.solvers.stopping import Stop
from rrtdm_cli.solvers.system import RecordSystem

SECOND_LEVEL = 10
_PROBES = 64


class BlockJacobi:
    def __init__(self, equations, second_level: float) -> None:
        self._design, self._prior = design, prior = equations.design, equations.genomic
        w, (count, _), p = prior.blend.polygenic, prior.markers.calls.shape, prior.genotypes.frequency
        probes, diagonal = np.random.default_rng(1).choice([-1.0, 1.0], (count, _PROBES)), prior.pedigree.diagonal()
        diagonal[prior.genotyped.owned] += (1 / w - 1) * np.mean(probes * prior.ancestry.times_inverse(probes), axis=1)
        invert_blocks(blocks := genetic_information(equations), diagonal, design.genetic.size)
        self._animals = blocks
        self._levels = {block: pseudo_inverses(diagonal_blocks(equations, block)) for block in design.blocks}
        # Under the model, z′A_gg⁻¹z is 2p(1 − p) an animal.
        of_markers = 1 + prior.markers.marker_deviation**2 * 2 * p * (1 - p) * count / w
        of_level = prior.level_projected(np.zeros(design.genetic.levels, np.int32), 1)[1]
        self._markers = 1 / np.append(second_level * of_markers, of_level)[:, None]

    def apply(self, r: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        design, prior = self._design, self._prior
        (effects, by_markers), (effects_out, _) = (prior.split(design.related.of(one)) for one in (r, z))
        effects += prior.markers.sums(by_markers, exact=False)
        by_markers[:] = 0
        vectors.copy(r, z)
        rows = design.genetic.of(z)
        threads.each(lambda piece: times_triangles(self._animals[piece], rows[piece]), vectors.pieces(*rows.shape))
        for block, inverses in self._levels.items():
            times_blocks(inverses, block.of(r), block.of(z))
        effects_out *= self._markers
        prior.settle_values(design.related.of(z), exact=False)
        return vectors.dot(r, z), 0.0


def solve_with_block_jacobi(equations, exact: np.ndarray, most_rounds: int, second_level: float = SECOND_LEVEL) -> Fit:
    """It is told the `exact` genetic unknowns, so its `estimated_error` is the true one: no stop does better."""
    system, pieces = RecordSystem(equations, BlockJacobi(equations, second_level)), vectors.pieces(*exact.shape)

    def true_error(x: np.ndarray, _: float) -> float:
        return max(greatest_length(equations.design.genetic.of(x)[piece] - exact[piece]) for piece in pieces)

    return iterate(system, Iteration.start(system, np.zeros(len(equations))), Stop(most_rounds), judge=true_error)
