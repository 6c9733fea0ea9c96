"""The pedigree of the genotyped animals g and their ungenotyped ancestors n, and its products without A_gg.

With superscripts for the blocks of that pedigree's A⁻¹:

- Px = [−(Aⁿⁿ)⁻¹Aⁿᵍx; x] carries values from the genotyped to their ancestors;
- Kx = A_gg⁻¹x = Aᵍᵍx − Aᵍⁿ(Aⁿⁿ)⁻¹Aⁿᵍx.
"""

import heapq

import numpy as np

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import kernel
from rrtdm_cli.kernels.sparse.elimination import eliminate
from rrtdm_cli.kernels.sparse.factor import Factor
from rrtdm_cli.kernels.sparse.orders import order_in_waves
from rrtdm_cli.machine.allowance import Allowance
from rrtdm_cli.pedigree.ancestors import with_ancestors
from rrtdm_cli.pedigree.families import arrange_families
from rrtdm_cli.pedigree.pedigree import UNKNOWN, Pedigree
from rrtdm_cli.pedigree.pedigree_prior import PedigreePrior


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

        pedigree, others = PedigreePrior(self.families), np.flatnonzero(~chosen[self.nodes])
        inverse, links = pedigree.matrix(), pedigree.pattern()[others][:, others]
        self.others, self.diagonal = others[order := order_in_waves(links)], inverse.diagonal()
        self.among_others = inverse[self.others][:, self.others]
        self.plan = eliminate(links[order][:, order], np.ones(len(others), np.int64), allowance, ordered=True)
        self._factor = Factor(self.among_others, self.plan, others[:0])
        self._onto_others = -self._factor.onto_columns.T.tocsr()
        self._within = inverse[self.genotyped][:, self.genotyped]
        # By columns, since it has far fewer of those than rows.
        self._between = (self._factor.onto_columns @ inverse[self.others][:, self.genotyped]).tocsc()

    def __len__(self) -> int:
        return len(self.nodes)

    def times_inverse(self, x: np.ndarray) -> np.ndarray:
        """Kx."""
        return np.hstack(threads.each(self._times_inverse, _halves(x)))

    def spread(self, x: np.ndarray) -> np.ndarray:
        """Px, for the members."""
        out = np.empty((len(self), x.shape[1]))
        out[self.genotyped] = x
        out[self.others] = self._onto_others @ self._factor.solve_in_place(self._between @ x)
        return out

    def mean_relationships(self) -> tuple[float, float]:
        """The means of A_gg's diagonal and of all its entries."""
        count, variance = len(self.genotyped), 1 / self.precision

        def sum_of(animals: np.ndarray, together: bool) -> float:
            return _sum_of_relationships(self.parents, variance, animals, together)

        diagonal = threads.each(lambda span: sum_of(self.genotyped[slice(*span)], False), threads.spans(count, 1 << 12))
        return sum(diagonal) / count, sum_of(self.genotyped, True) / count**2

    def _times_inverse(self, x: np.ndarray) -> np.ndarray:
        return self._within @ x - self._between.T @ self._factor.solve_in_place(self._between @ x)


def _halves(x: np.ndarray) -> list[np.ndarray]:
    """Of its columns, if that is worth a second thread."""
    return [np.ascontiguousarray(half) for half in np.array_split(x, 1 + (min(len(x) >> 12, x.shape[1]) > 1), axis=1)]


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
