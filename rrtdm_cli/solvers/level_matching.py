"""Match an earlier evaluation's levels to today's, and give the new ones a start."""

import numpy as np
import pyarrow as pa

from rrtdm_cli.equations.diagonal import diagonal_blocks
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.packing.level_numbering import ColumnCodes
from rrtdm_cli.kernels.key_index import RowIndex
from rrtdm_cli.solvers.inverses import pseudo_inverses


def match_keys(old: pa.Table, new: pa.Table) -> np.ndarray:
    """For each old level, the new level with the same keys, or -1."""
    if not new.num_columns:
        return np.zeros(1, np.int32)
    old_rows, new_rows = (np.empty((len(table), new.num_columns), np.int64) for table in (old, new))
    for place, (old_column, new_column) in enumerate(zip(old.columns, new.columns, strict=True)):
        codes = ColumnCodes({old_column.type, new_column.type})
        new_rows[:, place], old_rows[:, place] = codes.encode(new_column), codes.encode(old_column)
    index = RowIndex(new.num_columns)
    index.add(new_rows)
    return index.find(old_rows)


def fit_new_levels(equations: Equations, x: np.ndarray, new: np.ndarray) -> None:
    """Start new fixed levels, such as this month's test days, at the mean of what their records leave unexplained."""
    r = np.empty_like(x)
    for block in equations.design.blocks:
        levels = np.setdiff1d(np.flatnonzero(block.of(new)[:, 0]), equations.datum.halo(block.effects).ghosts)
        if block.type == "fixed" and equations.datum.ranks.max(len(levels)):
            equations.residual(x, r, absorb=False)
            inverses = pseudo_inverses(diagonal_blocks(equations, block, absorb=False)[levels])
            block.of(x)[levels] = np.einsum("lij,lj->li", inverses, block.of(r)[levels])
