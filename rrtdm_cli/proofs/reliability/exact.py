"""Exact reliabilities, and whether they are cheap, judged from the sizes of the equations and of their sparse factor.

The same data must give the same method everywhere. So nothing here reads the clock or the free memory, and the factor
is counted in an order of its own: the solver's depends on an optional package, and takes longer to find.
"""

import numpy as np
from scipy import sparse

from rrtdm_cli.equations.explicit import all_blocks, dense_operations, explicit_bytes, record_levels
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.kernels.sparse.orders import elimination_tree, quick_order
from rrtdm_cli.machine.allowance import Allowance
from rrtdm_cli.solvers.direct.cholesky import genetic_inverse_blocks

# Each of these alone takes about a minute of one core, so their shares may add up to 1.
_OPERATIONS, _ENTRIES, _LEVELS = 5e11, 4e8, 5e5
_MOST_BYTES = 3e9  # of the equations written out


def exact_errors(equations: Equations, functions: np.ndarray, allowance: Allowance) -> np.ndarray:
    """Each node's error variance for each of the unit `functions`, with the groups left out of the model."""
    return np.einsum(
        "fi,nif->nf", functions, genetic_inverse_blocks(equations.without_groups(), allowance) @ functions.T
    )


def exact_is_cheap(equations: Equations) -> bool:
    blocks = all_blocks(equations)
    levels = [block.levels for block in blocks]
    if sum(levels) > _LEVELS or explicit_bytes(equations) > _MOST_BYTES or dense_operations(equations) > _OPERATIONS:
        return False
    operations, entries = factor_size(_links(equations), np.repeat([block.size for block in blocks], levels))
    return operations / _OPERATIONS + entries / _ENTRIES + sum(levels) / _LEVELS <= 1


def factor_size(links: sparse.csr_array, sizes: np.ndarray) -> tuple[float, float]:
    """The operations and entries of a Cholesky factor, for a graph of levels with so many unknowns each."""
    order = quick_order(links)
    graph, width = links[order][:, order], sizes[order].astype(np.int64)
    below = elimination_tree(graph.indptr, graph.indices, width)[1].astype(float)
    return float(np.sum((below + width) ** 3 - below**3) / 3), float(np.sum((below + width) * width))


def _links(equations: Equations) -> sparse.csr_array:
    """`Explicit.links`, without the equations."""
    blocks = all_blocks(equations)
    starts, records, levels = np.cumsum([0, *(block.levels for block in blocks)]), [], []
    for block, start in zip(blocks, starts, strict=False):
        for effect in block.effects:
            level = record_levels(equations.structure, equations.datum, effect)[0]
            records.append(np.flatnonzero(level >= 0))
            levels.append(level[level >= 0] + start)
    places, shape = (np.concatenate(records), np.concatenate(levels)), (len(equations.datum.records.values), starts[-1])
    together = sparse.csr_array((np.ones(len(places[0]), bool), places), shape)
    related = equations.prior.without_groups().pattern()
    related.resize(starts[-1], starts[-1])
    return sparse.csr_array(together.T @ together + related)
