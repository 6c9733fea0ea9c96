"""A sparse Cholesky factor: solutions, the determinant, and chosen entries of the inverse."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.sparse import panel_algebra
from rrtdm_cli.kernels.sparse.elimination import Elimination

# A pivot of X′X scaled to a unit diagonal. Rounding leaves about 1e-13 of a true 0.
_ZERO = 1e-10


@dataclass(frozen=True)
class SelectedInverse:
    """C⁻¹ within each level, and between any two levels that are linked."""

    elimination: Elimination
    values: np.ndarray  # of the scaled matrix
    scale: np.ndarray

    def blocks(self, rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
        """(count, size, size): the blocks that start at these unknowns. None may reach beyond its level."""
        out, place, within = np.empty((len(rows), size, size)), self.elimination.place, np.arange(size)
        if size and not panel_algebra.gather_blocks(
            self.elimination.panels, self.values, place[rows], place[columns], out
        ):
            raise LookupError("the selected inverse has no entries between levels that are not linked")
        out *= self.scale[rows[:, None] + within][:, :, None]
        out *= self.scale[columns[:, None] + within][:, None, :]
        return out

    def row_forms(self, left: sparse.csr_array, right: sparse.csr_array) -> np.ndarray:
        """The diagonal of left · C⁻¹ · right′."""
        plan, out = self.elimination, np.empty(left.shape[0])
        one, other = ((m.indptr, m.indices, m.data * self.scale[m.indices]) for m in (left, right))

        def forms(span: tuple[int, int]) -> bool:
            rows = [(starts[span[0] :], columns, data) for starts, columns, data in (one, other)]
            return panel_algebra.row_forms(
                plan.panels, self.values, plan.place, plan.level, rows[0], rows[1], out[slice(*span)]
            )

        if not all(threads.each(forms, threads.spans(len(out), 1 << 14))):
            raise LookupError("the selected inverse has no entries between levels that are not linked")
        return out


class Factor:
    """Of a symmetric matrix without its `dependent` unknowns, which it finds itself if they are None.

    Raises `LinAlgError` unless the rest is positive definite.
    """

    def __init__(
        self, matrix: sparse.csr_array, elimination: Elimination, dependent: np.ndarray | None, cholmod: bool = False
    ) -> None:
        diagonal, place = matrix.diagonal(), elimination.place
        self.elimination = elimination
        self._scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        kept = np.ones(len(place), bool)
        if dependent is not None:
            kept[place[dependent]], self._scale[dependent] = False, 0
        if cholmod and dependent is not None:
            self._values = self._by_cholmod(matrix, kept)
        else:
            self._values = self._in_panels(matrix.indptr, matrix.indices, matrix.data, place, self._scale)
            if not panel_algebra.factorise(elimination.panels, self._values, kept, _ZERO if dependent is None else 0.0):
                raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.kept = kept[place]
        first, panel, _, _, start = elimination.panels
        on_diagonal = start[panel] + (np.arange(len(place)) - first[panel]) * (np.diff(first)[panel] + 1)
        self.log_determinant = -2 * float(np.log((self._values[on_diagonal][place] * self._scale)[self.kept]).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For a vector, or for each column of a matrix."""
        place, scale = self.elimination.place, self._scale[:, None]
        x = np.empty((len(place), right.size // max(len(place), 1)))
        x[place] = right.reshape(x.shape) * scale
        return (self.solve_in_place(x)[place] * scale).reshape(right.shape)

    @property
    def onto_columns(self) -> sparse.csr_array:
        """S, with which the inverse is S′·`solve_in_place`·S. A caller can merge it into its own matrices."""
        count = len(self._scale)
        return sparse.csr_array((self._scale, (self.elimination.place, np.arange(count))), (count, count))

    def solve_in_place(self, x: np.ndarray) -> np.ndarray:
        panel_algebra.solve_in_place(self.elimination.panels, self._values, x)
        return x

    def into_inverse(self) -> SelectedInverse:
        """The inverse takes the factor's memory, so nothing can be solved afterwards."""
        values = self._values
        del self._values
        panel_algebra.invert_in_place(self.elimination.panels, values)
        return SelectedInverse(self.elimination, values, self._scale)

    def _in_panels(
        self, starts: np.ndarray, indices: np.ndarray, data: np.ndarray, place: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        values = np.zeros(self.elimination.entries)
        if panel_algebra.scatter(self.elimination.panels, starts, indices, data, place, scale, values):
            raise LookupError("the matrix has entries between levels that are not linked")
        return values

    def _by_cholmod(self, matrix: sparse.csr_array, kept: np.ndarray) -> np.ndarray:
        import cvxopt
        from cvxopt import cholmod

        count, place, entries = len(kept), self.elimination.place, sparse.tril(matrix, format="coo")
        rows, columns = place[entries.row], place[entries.col]
        data = entries.data * self._scale[entries.row] * self._scale[entries.col]
        lower = sparse.csc_array((data, (np.maximum(rows, columns), np.minimum(rows, columns))), matrix.shape)
        lower = sparse.csc_array(lower + sparse.diags_array(1.0 * ~kept)).tocoo()
        given = cvxopt.spmatrix(lower.data, lower.row.astype(np.int64), lower.col.astype(np.int64), matrix.shape)
        del entries, rows, columns, data, lower
        cholmod.options.update(supernodal=2, nmethods=1, postorder=False)
        factor = cholmod.symbolic(given, p=cvxopt.matrix(np.arange(count)))
        try:
            cholmod.numeric(given, factor)
        except ArithmeticError:
            raise np.linalg.LinAlgError("the matrix is not positive definite") from None
        root = cholmod.getfactor(factor)
        del given, factor
        starts, indices, numbers = (np.asarray(array).ravel() for array in root.CCS)
        del root
        values = self._in_panels(starts, indices, numbers, np.arange(count), np.ones(count))
        panel_algebra.invert_squares(self.elimination.panels, values, kept)
        return values
