"""The single-step prior as textbooks write it, H⁻¹ = A⁻¹ + (G_w⁻¹ − A_gg⁻¹), for the methods that need its entries."""

import numpy as np
from scipy import linalg, sparse

from rrtdm_cli.genomics.genomic_prior import GenomicPrior

_MARKERS_AT_ONCE = 1 << 10


class DensePrior:
    """A `GeneticPrior` of the nodes alone, in one process."""

    fixed_groups = marker_rows = 0

    def __init__(self, prior: GenomicPrior) -> None:
        self._prior, self.pedigree, self._nodes = prior, prior.pedigree, prior.genotyped.owned
        markers, (count, width) = prior.markers, prior.markers.calls.shape
        k = prior.ancestry.times_inverse(np.eye(count))
        blended = prior.blend.polygenic * linalg.inv(k) + markers.level_deviation**2
        for first in range(0, width, _MARKERS_AT_ONCE):
            z = markers.calls.rows(np.arange(count), slice(first, min(first + _MARKERS_AT_ONCE, width)), np.float64)
            blended += markers.marker_deviation**2 * (z @ z.T)
        self._root, self._whitening = np.linalg.cholesky(blended), np.linalg.cholesky(k).T
        logarithms = np.log(np.diag(self._root) * np.diag(self._whitening))
        self._log_determinant = prior.pedigree.log_determinant() - 2 * float(logarithms.sum())
        self._inverse = linalg.inv(blended)
        self._added = (self._inverse - k + self._inverse.T - k.T) / 2

    def eliminate_markers(self, r: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Add to the nodes' `right` side what the marker rows of r mean under H. Returns that, G_w⁻¹Zr."""
        self._prior.settle_residual(r)
        load = self._inverse @ self._prior.markers.values(self._prior.split(r)[0])
        right[self._nodes] += load
        return load

    def solve_markers(self, r: np.ndarray, load: np.ndarray, z: np.ndarray) -> None:
        """Fill the marker rows of z, whose nodes have been solved for."""
        sums = self._prior.markers.sums(self._inverse @ z[self._nodes] - load)
        self._prior.split(z)[0][:] = self._prior.split(r)[0] + sums
        self._prior.settle_values(z)

    def multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        energy, added = self.pedigree.multiply(x, out), self._added @ x[self._nodes]
        out[self._nodes] += added
        return energy + float(np.vdot(x[self._nodes], added))

    def cross_products(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return self.pedigree.cross_products(one, other) + one[self._nodes].T @ self._added @ other[self._nodes]

    def projected(self, sum_of_node: np.ndarray, sums: int) -> np.ndarray:
        marks = np.eye(sums)[sum_of_node[self._nodes]]
        return self.pedigree.projected(sum_of_node, sums) + marks.T @ self._added @ marks

    def diagonal(self) -> np.ndarray:
        return self.matrix().diagonal()

    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array(self.pedigree.matrix() + self._prior.on_genotyped(self._added))

    def pattern(self) -> sparse.csr_array:
        return self._prior.pattern()

    def group_shares(self) -> np.ndarray:
        return self._prior.group_shares()

    def draw(self, values: np.ndarray, group_variance: float | None = None) -> None:
        """A draw from A, whose genotyped part is whitened and given the covariance G_w."""
        self.pedigree.draw(values, group_variance)
        drawn = values[self._nodes]
        self._prior.add_spread(self._root @ (self._whitening @ drawn) - drawn, values)

    def log_determinant(self) -> float:
        return self._log_determinant

    def without_groups(self) -> "DensePrior":
        return DensePrior(self._prior.without_groups())
