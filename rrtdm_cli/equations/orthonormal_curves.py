"""Make a level's fixed curve orthonormal on the level's own records.

Terms that differ well over a lactation may be all but dependent over the few days that one level has. Their cross
products then lose the difference to rounding, so it is found from the records' rows, in two passes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.equations.record_rows import RecordRows, by_level

# Lengths of a combination of terms that each have the length 1 on the level's records.
LEAST_LENGTH = 1e-10  # a shorter one needs coefficients whose rounding would show in the breeding values
ROUNDING = 1e-13  # a shorter one is 0
_FLOOR = 1e-7  # of the first pass, whose cross products tell no shorter ones apart
_RECORDS_AT_ONCE = 1 << 14


@dataclass(frozen=True)
class OrthonormalCurves:
    levels: np.ndarray
    combinations: np.ndarray  # (levels, unknowns, unknowns): orthonormal columns; zeros below `LEAST_LENGTH`
    lengths: np.ndarray  # (levels, unknowns): of each column before it was scaled


def has_curves(equations: Equations, block: Block) -> bool:
    return block.type == "fixed" and equations.design.loadings[block.effects[0]].shape[2] > 1


def orthonormal_curves(equations: Equations, block: Block, levels: np.ndarray) -> OrthonormalCurves:
    """Under MPI, all ranks that hold a level must name it."""
    plain = _cross_products(equations, block, levels, None)
    diagonal = np.einsum("lii->li", plain)
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)[:, :, None]
    squares, vectors = np.linalg.eigh(plain * scale * scale.mT)
    first_lengths = np.sqrt(np.maximum(squares, _FLOOR**2))
    first = scale * vectors / first_lengths[:, None, :]

    # The second pass's cross products are F′F, and F · diag(first_lengths) has the singular values of the terms.
    second = _cross_products(equations, block, levels, first)
    _, lengths, turn = np.linalg.svd(_roots(second) * first_lengths[:, None, :])
    stretch = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > LEAST_LENGTH)
    return OrthonormalCurves(levels, scale * vectors @ turn.mT * stretch[:, None, :], lengths)


def orthonormal_scale(equations: Equations, blocks: list[Block]) -> sparse.csr_array:
    """The unknowns of `blocks`, from those in which every fixed curve is orthonormal."""
    matrices = []
    for block in blocks:
        if has_curves(equations, block):
            levels = np.arange(block.levels)
            matrices.append(by_level(orthonormal_curves(equations, block, levels).combinations, levels, block.levels))
        else:
            matrices.append(sparse.eye_array(block.stop - block.start))
    return sparse.block_diag(matrices, "csr")


def _roots(matrices: np.ndarray) -> np.ndarray:
    """F with F′F each matrix. Scaling keeps short columns exact beside long ones."""
    scale = np.sqrt(np.maximum(np.einsum("lii->li", matrices), 1e-100))[:, None, :]
    values, vectors = np.linalg.eigh(matrices / scale / scale.mT)
    return np.sqrt(np.where(values > 1e-14, values, 0))[:, :, None] * vectors.mT * scale


def _cross_products(equations: Equations, block: Block, levels: np.ndarray, turns: np.ndarray | None) -> np.ndarray:
    datum, (effect,) = equations.datum, block.effects
    number = np.full(block.levels + 1, -1, np.int32)
    number[levels] = np.arange(len(levels))
    total = np.zeros((block.levels, block.size, block.size))
    for part in datum.records.parts:
        level = datum.record_levels(effect, part)
        wanted = np.flatnonzero(number[level] >= 0)
        wanted = wanted[np.argsort(level[wanted], kind="stable")]
        for start in range(0, len(wanted), _RECORDS_AT_ONCE):
            chosen = wanted[start : start + _RECORDS_AT_ONCE]
            rows = RecordRows(equations, part, chosen).dense(effect)
            rows = rows if turns is None else rows @ turns[number[level[chosen]]]
            distinct, firsts = np.unique(level[chosen], return_index=True)
            total[distinct] += np.add.reduceat(rows.mT @ rows, firsts)
    datum.halo(block.effects).hand_in(total)
    datum.halo(block.effects).fetch(total)
    return total[levels]
