"""The directions of fixed curves that a level's records barely tell, and that its diagonal block therefore loses."""

import numpy as np

from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.orthonormal_curves import LEAST_LENGTH, ROUNDING, orthonormal_curves

# A pseudo-inverse keeps what is longer than 3e-6, which leaves room for what the absorbed effects take from it.
_SHORT = 3e-5


class ShortCurves:
    """Adds TT′r, where T holds those directions, orthonormal on each level's records."""

    def __init__(self, equations: Equations, block: Block, diagonal_blocks: np.ndarray) -> None:
        self._levels = self.too_short = np.empty(0, np.int64)  # the latter have a direction that is left out
        self._combinations = np.empty((0, block.size, block.size))
        halo = equations.datum.halo(block.effects)
        diagonal = np.einsum("lii->li", diagonal_blocks)
        scale = np.where(diagonal > 0, diagonal, 1)[:, :, None] ** -0.5
        scaled = diagonal_blocks * scale * scale.mT + (diagonal <= 0)[:, :, None] * np.eye(block.size)
        least = np.linalg.eigvalsh(scaled)[:, :1].copy()
        halo.fetch(least)
        if halo.ranks.max(bool(np.any(least < _SHORT**2))):
            curves = orthonormal_curves(equations, block, np.flatnonzero(least < _SHORT**2))
            lengths = curves.lengths * ~np.isin(curves.levels, halo.ghosts)[:, None]
            short = (lengths > LEAST_LENGTH) & (lengths < _SHORT)
            self._levels = curves.levels[short.any(axis=1)]
            self._combinations = (curves.combinations * short[:, None, :])[short.any(axis=1)]
            self.too_short = curves.levels[np.any((lengths > ROUNDING) & (lengths <= LEAST_LENGTH), axis=1)]

    def add(self, r: np.ndarray, z: np.ndarray) -> float:
        """Returns what that adds to r′z. TT′ is never formed, as its rounding would swamp the other directions."""
        if not len(self._levels):
            return 0.0
        along = np.einsum("lij,li->lj", self._combinations, r[self._levels])
        z[self._levels] += np.einsum("lij,lj->li", self._combinations, along)
        return float(np.sum(np.square(along)))
