"""The order of elimination and the shape of a sparse Cholesky factor, known before any of its numbers.

All the unknowns of a level stay together and count as dense, so the work is done on the far smaller graph of levels.
A panel, or supernode, is a stretch of columns that share their rows. It is stored row after row, its own square first.
"""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rrtdm_cli.kernels.jit import kernel
from rrtdm_cli.kernels.sparse.orders import elimination_tree, minimum_degree
from rrtdm_cli.machine.allowance import Allowance

_WIDEST_PANEL = 192
_MOST_ZEROS = 0.15  # of a panel: the price of wider ones


class Panels(NamedTuple):
    first: np.ndarray  # (panels + 1): each one's first column
    of_column: np.ndarray
    row_start: np.ndarray  # (panels + 1)
    rows: np.ndarray  # int32, ascending within a panel; its own columns come first
    value_start: np.ndarray  # (panels + 1)


@dataclass(frozen=True)
class Elimination:
    place: np.ndarray  # of each unknown among the factor's columns
    level: np.ndarray  # of each unknown
    panels: Panels

    @property
    def entries(self) -> int:
        return int(self.panels.value_start[-1])

    @property
    def operations(self) -> float:
        """Floating-point ones, of one factorisation."""
        width, height = np.diff(self.panels.first), np.diff(self.panels.row_start).astype(float)
        return float(np.sum(height**3 - (height - width) ** 3) / 3)


def has_cholmod() -> bool:
    return find_spec("cvxopt") is not None


def eliminate(links: sparse.csr_array, sizes: np.ndarray, allowance: Allowance, ordered: bool = False) -> Elimination:
    """`links` is the symmetric graph of the levels, perhaps well `ordered`. A factor that will not fit is refused."""
    order = np.arange(len(sizes))
    if not ordered:
        # Minimum degree knows no weights, so a large level stands in as up to three: a third fewer operations.
        stand_ins = np.repeat(order, -(-sizes // max(3, -(-sizes.max() // 3))))
        order = stand_ins[_minimum_degree(links[stand_ins][:, stand_ins])]
        order = order[np.sort(np.unique(order, return_index=True)[1])]
    graph = links[order][:, order]
    order = order[_postorder(*elimination_tree(graph.indptr, graph.indices, sizes[order]))]
    graph, ordered_sizes = links[order][:, order], sizes[order].astype(np.int64)
    parent, below = elimination_tree(graph.indptr, graph.indices, ordered_sizes)

    level_start = np.append(0, np.cumsum(ordered_sizes))
    first_level = _panel_starts(parent, below, ordered_sizes)
    first = level_start[first_level]
    width = np.diff(first)
    height = width + below[first_level[1:] - 1]
    row_start, value_start = (np.append(0, np.cumsum(counts)) for counts in (height, height * width))
    allowance.require(int(8 * value_start[-1] + 4 * row_start[-1]))

    panel = np.repeat(np.arange(len(width)), np.diff(first_level))
    parent_panel = np.append(panel, -1)[parent[first_level[1:] - 1]]
    rows = _panel_rows(graph.indptr, graph.indices, level_start, panel, parent_panel, row_start)
    shift = np.zeros(len(sizes), np.int64)
    shift[order] = level_start[:-1] - (np.cumsum(sizes) - sizes)[order]
    level = np.repeat(np.arange(len(sizes)), sizes)
    panels = Panels(first, np.repeat(np.arange(len(width)), width), row_start, rows, value_start)
    return Elimination(np.arange(len(level)) + shift[level], level, panels)


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    if has_cholmod() and graph.shape[0] > 1:
        from cvxopt import amd, spmatrix

        lower = sparse.tril(graph, format="coo")
        pattern = spmatrix(1.0, lower.row.astype(np.int64), lower.col.astype(np.int64), graph.shape)
        return np.array(amd.order(pattern)).ravel()
    return minimum_degree(graph)


@kernel
def _postorder(parent: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Each subtree in one stretch, and the child with most rows just before its parent, to share a panel with it."""
    count = len(parent)
    subtree, heir = np.ones(count + 1, np.int64), np.full(count + 1, -1)  # the last is the roots' parent
    for level in range(count):
        subtree[parent[level]] += subtree[level]
        if heir[parent[level]] < 0 or below[level] > below[heir[parent[level]]]:
            heir[parent[level]] = level
    place, free = np.full(count + 1, count), np.zeros(count + 1, np.int64)
    order = np.empty(count, np.int64)
    for level in range(count - 1, -1, -1):
        if heir[parent[level]] == level:
            place[level] = place[parent[level]] - 1
        else:
            free[parent[level]] += subtree[level]
            place[level] = free[parent[level]] - 1
        free[level] = place[level] - subtree[level] + 1
        order[place[level]] = level
    return order


@kernel
def _panel_starts(parent: np.ndarray, below: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    starts = np.ones(len(parent) + 1, np.bool_)
    width, zeros = 0, 0
    for level in range(len(parent)):
        if level and parent[level - 1] == level and width + sizes[level] <= _WIDEST_PANEL:
            zeros += width * (sizes[level] + below[level] - below[level - 1])
            starts[level] = zeros > _MOST_ZEROS * (width + sizes[level]) * (width + sizes[level] + below[level])
        if starts[level]:
            width, zeros = 0, 0
        width += sizes[level]
    return np.flatnonzero(starts)


@kernel
def _panel_rows(
    starts: np.ndarray,
    neighbours: np.ndarray,
    level_start: np.ndarray,
    panel_of: np.ndarray,
    parent_panel: np.ndarray,
    row_start: np.ndarray,
) -> np.ndarray:
    rows, free, seen = np.empty(row_start[-1], np.int32), row_start[:-1].copy(), np.full(len(parent_panel), -1)
    for level in range(len(panel_of)):
        for entry in range(starts[level] - 1, starts[level + 1]):
            panel = panel_of[level if entry < starts[level] else min(neighbours[entry], level)]
            while seen[panel] != level:
                seen[panel] = level
                for row in range(level_start[level], level_start[level + 1]):
                    rows[free[panel]] = row
                    free[panel] += 1
                if panel != panel_of[level]:
                    panel = parent_panel[panel]
    return rows
