"""Some records' rows of the design, written out and weighted so that their cross products are those under R⁻¹."""

import numpy as np
from scipy import sparse

from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.operator import Equations


class RecordRows:
    """Of the `chosen` records of a part, which are counted from its first."""

    def __init__(self, equations: Equations, part: int, chosen: np.ndarray) -> None:
        records, self._equations = equations.datum.records, equations
        self._part, self._chosen = part, chosen
        self._point, residual_class = records.cell[records.records_of(part)][chosen].T
        self._parity = records.class_parity[residual_class]
        classes, number = np.unique(residual_class, return_inverse=True)
        precision = equations.design.precision[classes]
        missing = (np.einsum("ctt->ct", precision) == 0)[:, :, None] * np.eye(precision.shape[1])
        self._root = (np.linalg.cholesky(precision + missing) - missing).mT[number]

    def levels(self, effect: str) -> np.ndarray:
        return self._equations.datum.record_levels(effect, self._part)[self._chosen]

    def dense(self, effect: str) -> np.ndarray:
        """(records, traits, unknowns of a level)."""
        design = self._equations.design
        loading = design.loadings[effect]
        by_run = effect in design.terms
        terms = design.basis[self._point][:, design.terms[effect]] if by_run else np.ones((len(self._point), 1))
        rows = np.empty((len(terms), loading.shape[0], loading.shape[3]))
        for parity in range(loading.shape[1]):
            own = np.minimum(self._parity, loading.shape[1] - 1) == parity
            rows[own] = np.tensordot(terms[own], loading[:, parity], (1, 1))
        return self._root @ rows

    def sparse(self, block: Block) -> sparse.csr_array:
        """(records × traits, the block's unknowns)."""
        matrices = [by_level(self.dense(effect), self.levels(effect), block.levels) for effect in block.effects]
        return sum(matrices[1:], matrices[0])


def by_level(blocks: np.ndarray, level: np.ndarray, levels: int) -> sparse.csr_array:
    """One block below another, each in the columns of its level; zeros for a level of -1."""
    shape = (len(blocks) * blocks.shape[1], levels * blocks.shape[2])
    used = level >= 0
    matrix = sparse.bsr_array((blocks[used], level[used], np.append(0, np.cumsum(used))), shape).tocsr()
    matrix.eliminate_zeros()
    return matrix
