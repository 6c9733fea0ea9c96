"""A sparse Cholesky factor of the explicit equations: solutions, the determinant, and chosen entries of the inverse.

Fixed effects and fixed groups are seldom of full rank. Their dependent unknowns are found from X′X alone, where a zero
pivot is unmistakable, and held at 0. C⁻¹ then stands for the generalised inverse with zeros in their rows and columns.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rrtdm_cli.equations.explicit import Explicit, explicit_bytes, write_out
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels import threads
from rrtdm_cli.machine.allowance import Allowance
from rrtdm_cli.solvers.direct import panel_algebra
from rrtdm_cli.solvers.direct.elimination import Elimination, eliminate, has_cholmod

# A pivot of X′X scaled to a unit diagonal. Rounding leaves about 1e-13 of a true 0.
_ZERO = 1e-10
_CHOLMOD_BYTES_AN_ENTRY = 48  # its factor is copied twice on the way out


@dataclass(frozen=True)
class FixedRank:
    dependent: np.ndarray  # the unknowns to hold at 0
    rank: int
    log_determinant: float  # of X′X without them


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
        panel_algebra.solve_in_place(self.elimination.panels, self._values, x)
        return (x[place] * scale).reshape(right.shape)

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


def fixed_rank(explicit: Explicit, allowance: Allowance) -> FixedRank:
    design, unknowns, sizes = explicit.fixed_design()
    if not len(unknowns):
        return FixedRank(unknowns, 0, 0.0)
    cross = sparse.csr_array(design.T @ design)
    level, entries = np.repeat(np.arange(len(sizes)), sizes), cross.tocoo()
    links = sparse.csr_array((np.ones(entries.nnz, bool), (level[entries.row], level[entries.col])), (len(sizes),) * 2)
    factor = Factor(cross, eliminate(links, sizes, allowance), None)
    return FixedRank(unknowns[~factor.kept], int(factor.kept.sum()), factor.log_determinant)


def checked_write_out(equations: Equations, allowance: Allowance) -> Explicit:
    allowance.require(explicit_bytes(equations))
    return write_out(equations)


def factorise(explicit: Explicit, allowance: Allowance) -> Factor:
    """A factor that will not fit is refused before it is allocated."""
    matrix, cholmod = explicit.matrix, has_cholmod()
    elimination = eliminate(explicit.links, explicit.level_sizes, allowance)
    try:
        allowance.require(_CHOLMOD_BYTES_AN_ENTRY * elimination.entries)
    except InputError:
        cholmod = False  # the panels are factorised in place
    try:
        return Factor(matrix, elimination, fixed_rank(explicit, allowance).dependent, cholmod)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{allowance.what}: the equations are singular to working precision; look for a variance that is far "
            "too large or small beside the others, or a basis with nearly equal terms"
        ) from None


def genetic_inverse_blocks(equations: Equations, allowance: Allowance) -> np.ndarray:
    """(nodes, unknowns, unknowns): each node's diagonal block S of C⁻¹. Its errors' covariance is LSL′, L the loading.

    With fixed groups, only contrasts have an error.
    """
    genetic = equations.design.genetic
    inverse = factorise(checked_write_out(equations, allowance), allowance).into_inverse()
    starts = np.arange(genetic.levels) * genetic.size
    return inverse.blocks(starts, starts, genetic.size)
