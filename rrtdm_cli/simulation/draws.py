"""Draw the random effects of any model, with the covariances of its parameter file."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.model.covariances import Covariances, residual_stage
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.proofs.expressions import published_values


@dataclass(frozen=True)
class Draws:
    structure: Structure
    covariances: Covariances
    random: np.random.Generator

    def random_effect(self, effect: str, by: list[np.ndarray], parity: np.ndarray, time: np.ndarray) -> np.ndarray:
        """(records, traits), for an effect with a covariance of its own."""
        level = np.unique(np.column_stack(by), axis=0, return_inverse=True)[1].ravel()
        factor = self.covariances.factors[effect]
        coefficients = self.random.standard_normal((level.max() + 1, factor.shape[1])) @ factor.T
        return self.on_records(effect, coefficients, level, parity, time)

    def on_records(
        self, effect: str, coefficients: np.ndarray, level: np.ndarray, parity: np.ndarray, time: np.ndarray
    ) -> np.ndarray:
        """(records, traits), from the effect's (levels, coefficients). Parities count from 0."""
        curves = coefficients.reshape(-1, *self.structure.shape(effect))
        own = curves[level, :, np.minimum(parity, curves.shape[2] - 1)]
        return np.einsum("rtk,rk->rt", own, effect_values(self.structure, effect, time))

    def residuals(self, parity: np.ndarray, time: np.ndarray) -> np.ndarray:
        roots = np.linalg.cholesky(self.covariances.residual)
        root = roots[np.minimum(parity, len(roots) - 1), residual_stage(self.structure.model.residual.breaks, time)]
        return np.einsum("rts,rs->rt", root, self.random.standard_normal(root.shape[:2]))

    def truth(self, ids: pa.Array, genetic: np.ndarray) -> pa.Table:
        """The columns of `export`, from (animals, all genetic coefficients)."""
        published = published_values(self.structure)
        return pa.table({"animal": ids, **dict(zip(published.names, published.weights @ genetic.T, strict=True))})
