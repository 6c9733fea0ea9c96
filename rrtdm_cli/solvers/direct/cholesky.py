"""The sparse Cholesky factor of the explicit equations.

Fixed effects and fixed groups are seldom of full rank. Their dependent unknowns are found from X′X alone, where a zero
pivot is unmistakable, and held at 0. C⁻¹ then stands for the generalised inverse with zeros in their rows and columns.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.explicit import Explicit, explicit_bytes, write_out
from rrtdm_cli.equations.foreign_records import ForeignTerm
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels.sparse.elimination import eliminate, has_cholmod
from rrtdm_cli.kernels.sparse.factor import Factor
from rrtdm_cli.machine.allowance import Allowance

_CHOLMOD_BYTES_AN_ENTRY = 48  # its factor is copied twice on the way out


@dataclass(frozen=True)
class FixedRank:
    dependent: np.ndarray  # the unknowns to hold at 0
    rank: int
    log_determinant: float  # of X′X without them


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
    factor, starts = (
        factorise(checked_write_out(equations, allowance), allowance),
        np.arange(genetic.levels) * genetic.size,
    )
    by_bases = _by_foreign_bases(equations.foreign, genetic, factor) if equations.foreign else 0
    return factor.into_inverse().blocks(starts, starts, genetic.size) + by_bases


def _by_foreign_bases(foreign: ForeignTerm, genetic: Block, factor: Factor) -> np.ndarray:
    """What the terms USU′ that the explicit equations lack add to those blocks, by Woodbury's identity."""
    on_nodes, inner = foreign.base_terms(genetic.levels)
    columns = np.zeros((len(factor.kept), len(inner)))
    columns[: genetic.stop] = np.kron(on_nodes, foreign.records.function[:, None])
    solved = factor.solve(columns)
    rows = solved[: genetic.stop].reshape(genetic.levels, genetic.size, -1)
    return -rows @ np.linalg.inv(np.linalg.inv(inner) + columns.T @ solved) @ rows.mT
