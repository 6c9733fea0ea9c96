"""The pedigree of the genotyped animals g and their ungenotyped ancestors n, and its products without A_gg.

With superscripts for the blocks of that pedigree's A⁻¹:

- Px = [−(Aⁿⁿ)⁻¹Aⁿᵍx; x] carries values from the genotyped to their ancestors;
- Kx = A_gg⁻¹x = Aᵍᵍx − Aᵍⁿ(Aⁿⁿ)⁻¹Aⁿᵍx.
"""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel, kernel
from rrtdm_cli.kernels.sparse_order import elimination_tree, quick_order
from rrtdm_cli.machine.allowance import Allowance
from rrtdm_cli.pedigree.ancestors import with_ancestors
from rrtdm_cli.pedigree.families import arrange_families
from rrtdm_cli.pedigree.pedigree import UNKNOWN, Pedigree
from rrtdm_cli.pedigree.pedigree_prior import PedigreePrior

_BYTES_AN_ENTRY = 60  # of the factor while it is made; it keeps 12


class _Factor(NamedTuple):
    """LDL′: the columns of L below its diagonal, and 1/D."""

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    reciprocals: np.ndarray


class GenotypedAncestry:
    """Its members are the nodes of `families`, in which a group is a founder."""

    def __init__(self, parents: np.ndarray, variance: np.ndarray, genotyped: np.ndarray, allowance: Allowance) -> None:
        """The first two are by node, and `genotyped` are nodes."""
        chosen = np.zeros(len(parents), bool)
        chosen[genotyped] = True
        nodes = np.flatnonzero(with_ancestors(parents[:, 0], parents[:, 1], chosen)).astype(np.int32)
        sire, dam = np.where(parents[nodes] < 0, UNKNOWN, np.searchsorted(nodes, parents[nodes])).T.astype(
            np.int32, "C"
        )
        none = np.full(len(nodes), UNKNOWN, np.int32)
        self.families = arrange_families(Pedigree(sire, dam, none, none, variance[nodes], none), nodes)
        self.nodes = nodes[np.argsort(self.families.node)]
        self.genotyped = self.families.node[np.searchsorted(nodes, genotyped)]
        self.parents, self.precision = self.families.parents, 1 / self.families.mendelian_variance

        inverse, others = PedigreePrior(self.families).matrix(), np.flatnonzero(~chosen[self.nodes])
        others = others[quick_order(inverse[others][:, others])]
        among = inverse[others][:, others]
        self.entries = int(elimination_tree(among.indptr, among.indices, np.ones(len(others), np.int64))[1].sum())
        allowance.require(_BYTES_AN_ENTRY * self.entries)
        order, self._factor = _factorise(among)
        self.others, self.diagonal = others[order], inverse.diagonal()
        self._within, self._between = (inverse[rows][:, self.genotyped] for rows in (self.genotyped, self.others))

    def __len__(self) -> int:
        return len(self.nodes)

    def times_inverse(self, x: np.ndarray) -> np.ndarray:
        """Kx."""
        out = self._within @ x
        out -= self._between.T @ self._solved(self._between @ x)
        return out

    def spread(self, x: np.ndarray) -> np.ndarray:
        """Px, for the members."""
        out = np.empty((len(self), x.shape[1]))
        out[self.genotyped], out[self.others] = x, -self._solved(self._between @ x)
        return out

    def mean_relationships(self) -> tuple[float, float]:
        """The means of A_gg's diagonal and of all its entries."""
        count, variance = len(self.genotyped), 1 / self.precision

        def sum_of(animals: np.ndarray, together: bool) -> float:
            return _sum_of_relationships(self.parents, variance, animals, together)

        diagonal = threads.each(lambda span: sum_of(self.genotyped[slice(*span)], False), threads.spans(count, 1 << 12))
        return sum(diagonal) / count, sum_of(self.genotyped, True) / count**2

    def _solved(self, right: np.ndarray) -> np.ndarray:
        right = np.ascontiguousarray(right)
        _solve_in_place(self._factor, right)
        return right


def _factorise(matrix: sparse.csr_array) -> tuple[np.ndarray, _Factor]:
    """In an order that is as good as the matrix's own, which it also returns."""
    lower, pivots, order = sparse.csc_array(matrix), np.empty(0), np.argsort([])
    if matrix.shape[0]:
        factor = splu(lower, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        lower, pivots, order = sparse.tril(factor.L, -1, "csc"), factor.U.diagonal(), np.argsort(factor.perm_c)
    return order, _Factor(lower.indptr.astype(np.int64), lower.indices.astype(np.uint32), lower.data, 1 / pivots)


@hot_kernel
def _solve_in_place(factor: _Factor, x: np.ndarray) -> None:
    starts, rows, values, reciprocals = factor
    for column in range(len(x)):
        for entry in range(starts[column], starts[column + 1]):
            row, value = rows[entry], values[entry]
            for j in range(x.shape[1]):
                x[row, j] -= value * x[column, j]
    for column in range(len(x) - 1, -1, -1):
        for j in range(x.shape[1]):
            x[column, j] *= reciprocals[column]
        for entry in range(starts[column], starts[column + 1]):
            row, value = rows[entry], values[entry]
            for j in range(x.shape[1]):
                x[column, j] -= value * x[row, j]


@kernel
def _sum_of_relationships(parents: np.ndarray, variance: np.ndarray, animals: np.ndarray, together: bool) -> float:
    """Of each animal with itself, or of all with all: Σ t²δ over the ancestors, t being their share of the genes."""
    share, total = np.zeros(len(parents)), 0.0
    waiting = [np.int64(0)][:0]  # negated, so that the youngest comes first
    for place in range(len(animals)):
        share[animals[place]] = 1
        heapq.heappush(waiting, -np.int64(animals[place]))
        while waiting and (not together or place == len(animals) - 1):
            member = -heapq.heappop(waiting)
            own, share[member] = share[member], 0.0
            total += own * own * variance[member]
            for parent in parents[member]:
                if parent >= 0:
                    if share[parent] == 0:
                        heapq.heappush(waiting, -np.int64(parent))
                    share[parent] += own / 2
    return total
