"""Solve all the levels of each herd together, exactly.

Herd sums only guess a herd's flat directions. There are many more where herd curves stand beside the test days, or
where records are so precise that the cows' own curves take up any smooth change of their test days.
"""

import numpy as np
from scipy import sparse

from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.orthonormal_curves import orthonormal_scale
from rrtdm_cli.equations.record_rows import RecordRows, by_level
from rrtdm_cli.kernels import threads
from rrtdm_cli.machine.allowance import Allowance
from rrtdm_cli.solvers.preconditioner.level_sums import most_sums
from rrtdm_cli.solvers.preconditioner.ridged_factor import RidgedFactor, checked_plan

_VALUES_AT_ONCE = 1 << 21  # of the absorbed effects' rows
_BYTES_A_VALUE = 300  # for each record, trait and unknown of a level
_OPERATIONS_AN_EQUATION = 1e5  # as in a thousand rounds


def herd_blocks(equations: Equations) -> list[Block]:
    """Fixed effects that span the herds count as one more herd, if one is too large for the coarse space."""
    places = {block: equations.datum.places[block.effects[0]].whole for block in equations.design.blocks}
    spanning = [block for block, own in places.items() if block.type == "fixed" and not own.herd.any()]
    too_large = any(len(places[block]) > most_sums(block.size) for block in spanning)
    return [block for block, own in places.items() if own.herd.any() or (too_large and block in spanning)]


def herd_factor_bytes(equations: Equations) -> int:
    """About the most that making them takes."""
    width = sum(block.size for block in herd_blocks(equations))
    return _BYTES_A_VALUE * equations.datum.records.values.size * width


class HerdFactors:
    def __init__(self, equations: Equations, allowance: Allowance) -> None:
        self.blocks = herd_blocks(equations)
        self._unknowns = np.concatenate([np.arange(block.start, block.stop) for block in self.blocks])
        scale = orthonormal_scale(equations, self.blocks)
        matrix, diagonal = herd_equations(equations, scale)
        sizes = np.repeat([block.size for block in self.blocks], [block.levels for block in self.blocks])
        member = by_level(np.ones((len(diagonal), 1, 1)), np.repeat(np.arange(len(sizes)), sizes), len(sizes))
        links = member.T @ abs(matrix) @ member
        links = sparse.csr_array(links + links.T + sparse.eye_array(len(sizes)), dtype=bool)
        plan = checked_plan(links, sizes, _OPERATIONS_AN_EQUATION * equations.count, allowance)
        self._factor = RidgedFactor(matrix, plan, diagonal, scale)

    def apply(self, r: np.ndarray, z: np.ndarray) -> float:
        """Fills the blocks' part of z, and returns its share of r′z."""
        own = r[self._unknowns]
        z[self._unknowns] = solution = self._factor.solve(own)
        return float(own @ solution)


def herd_equations(equations: Equations, scale: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """S′CS among the `herd_blocks`, without what ties two herds; and the diagonal of that with nothing absorbed."""
    datum, blocks = equations.datum, herd_blocks(equations)
    records, absorbed = datum.records, equations.design.sizes.absorbed
    herd = np.concatenate([np.repeat(datum.places[block.effects[0]].herd, block.size) for block in blocks])

    def of_cows(piece: tuple[int, np.ndarray]) -> tuple[sparse.coo_array, sparse.coo_array]:
        part, starts = piece
        rows, cows = RecordRows(equations, part, np.arange(starts[0], starts[-1])), len(starts) - 1
        x = sparse.hstack([rows.sparse(block) for block in blocks], "csr") @ scale
        cross = x.T.tocsr() @ x
        diagonal = sparse.coo_array(cross.diagonal()[None])
        if absorbed:
            z, cow = np.sum([rows.dense(name) for name in equations.structure.absorbed], 0), _owners(starts)
            own = np.add.reduceat(z.mT @ z, starts[:-1] - starts[0]) + np.eye(absorbed)
            links = by_level(z, cow, cows).T.tocsr() @ x
            links = by_level(np.linalg.inv(np.linalg.cholesky(own)), np.arange(cows), cows) @ links
            cross = cross - links.T.tocsr() @ links
        entries = cross.tocoo()
        entries.data[herd[entries.row] != herd[entries.col]] = 0
        entries.eliminate_zeros()
        return entries, diagonal

    pieces = []
    for part in records.parts:
        first, last = records.cows_of(part)
        starts = records.run_record[records.cow_run[first : last + 1]] - records.records_of(part).start
        step = max(1, _VALUES_AT_ONCE * (last - first) // (starts[-1] * (absorbed + 1) ** 2))
        pieces += [(part, starts[cow : cow + step + 1]) for cow in range(0, last - first, step)]
    matrix, diagonal = map(_total, zip(*threads.each(of_cows, pieces), strict=True))
    prior = np.concatenate([np.full(block.stop - block.start, block.type == "random") for block in blocks])
    return sparse.csr_array(matrix + sparse.diags_array(1.0 * prior)), diagonal.toarray()[0]


def _owners(starts: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def _total(shares: tuple[sparse.coo_array, ...]) -> sparse.csr_array:
    data, rows, columns = (np.concatenate([getattr(one, name) for one in shares]) for name in ("data", "row", "col"))
    return sparse.csr_array((data, (rows, columns)), shares[0].shape)
