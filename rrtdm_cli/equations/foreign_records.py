"""Foreign proofs as records on the bulls: y = f′(u − ū) + e, where ū is the mean of the bull's genetic base.

With H taking each bull's base from him and W their weights, C gains H′WH ⊗ ff′, and b gains H′Wy ⊗ f.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rrtdm_cli.cluster.halo import Halo


@dataclass(frozen=True)
class ForeignRecords:
    """In genetic standard deviations of their value, and by the nodes of the whole."""

    function: np.ndarray  # f, of unit length
    bull: np.ndarray
    value: np.ndarray
    weight: np.ndarray
    base: np.ndarray  # each bull's, from 0. One without members is 0, as in a model that is not shifted.
    member: np.ndarray  # of a base, perhaps of two
    member_base: np.ndarray


class ForeignTerm:
    """Under MPI every rank has all the records, and adds to the nodes that it owns."""

    def __init__(self, records: ForeignRecords, halo: Halo) -> None:
        self.records, self._ranks, self._function = records, halo.ranks, np.array(records.function)
        touched, place = np.unique(np.append(records.bull, records.member), return_inverse=True)
        rows = halo.owned_rows(touched.astype(np.int32))
        self._owned, self._rows, self._count = np.flatnonzero(rows >= 0), rows[rows >= 0], len(touched)
        self._bull, self._bases = place[: len(records.bull)], int(records.base.max()) + 1
        shares = 1 / np.bincount(records.member_base)[records.member_base]
        shape = (self._bases, len(touched))
        self._means = sparse.csr_array((shares, (records.member_base, place[len(records.bull) :])), shape)
        self._row_of_bull = rows[self._bull]

    def add(self, x: np.ndarray, out: np.ndarray, with_values: bool = False) -> float:
        """With s = Hxf, less y if asked, add H′Ws ⊗ f to the nodes of `out`. Returns this rank's share of s′Ws."""
        misfit = self._from_nodes(x.take(self._rows, 0) @ self._function) - self.records.value * with_values
        self.add_loads(self.records.weight * misfit, out)
        return float(self.records.weight @ np.square(misfit)) * (self._ranks.rank == 0)

    def add_loads(self, loads: np.ndarray, out: np.ndarray) -> None:
        """out += H′·loads ⊗ f."""
        on_nodes = np.bincount(self._bull, loads, self._count)
        on_nodes -= np.bincount(self.records.base, loads, self._bases) @ self._means
        out[self._rows] += np.outer(on_nodes[self._owned], self._function)

    def own_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The bulls' rows on this rank, and their blocks wff′, which leave the bases out."""
        owned = self._row_of_bull >= 0
        return self._row_of_bull[owned], np.multiply.outer(self.records.weight[owned], np.outer(*[self._function] * 2))

    def base_terms(self, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        """U (nodes, 2 × bases) and S, where USU′ is what H′WH has beside those weights. In a single process."""
        records, columns, identity = self.records, np.zeros((nodes, 2 * self._bases)), np.eye(self._bases)
        columns[records.bull, records.base] = records.weight
        columns[self._rows, self._bases :] = self._means.T.toarray()
        totals = np.diag(np.bincount(records.base, records.weight))
        return columns, np.block([[0 * identity, -identity], [-identity, totals]])

    def projected(self, sum_of_node: np.ndarray, sums: int) -> np.ndarray:
        """This rank's share of S′H′WHS ⊗ ff′, where each column of S marks the nodes of one sum."""
        of_nodes = sum_of_node[self._rows]
        summed = np.column_stack([self._from_nodes(of_nodes == one) for one in range(sums)])
        among = (summed.T * self.records.weight) @ summed * (self._ranks.rank == 0)
        return np.kron(among, np.outer(self._function, self._function))

    def _from_nodes(self, owned: np.ndarray) -> np.ndarray:
        """H times a value for each node, of which this rank has these."""
        values = np.zeros(self._count)
        values[self._owned] = owned
        self._ranks.add_up(values)
        return values[self._bull] - (self._means @ values)[self.records.base]
