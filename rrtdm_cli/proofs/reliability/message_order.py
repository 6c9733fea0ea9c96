"""The order in which messages pass: stretches of whole cow families, each dealt into batches of eight rows.

A message depends on what the mate has gathered so far. So rows that share a parent keep their order, and the lanes
give just what one row after another would.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.pedigree.node_batches import deal_nodes

_ROWS_A_STRETCH = 1 << 13


class Stretch(NamedTuple):
    """Rows whose parents are among them, or in the core."""

    first: int
    last: int
    batches: np.ndarray  # int32 (batches, lanes), from `first`; an empty lane repeats its batch's first


def deal_stretch(parents: np.ndarray, first: int, last: int) -> Stretch:
    waits_for = np.empty((last - first, 2), np.int32)
    _find_forerunners(parents[first:last], first, np.arange(last - first, dtype=np.int32), waits_for)
    return Stretch(first, last, deal_nodes(waits_for, 0, last - first, np.zeros(last - first, bool)).node)


def cut_part(parents: np.ndarray, first: int, last: int) -> list[Stretch]:
    dam = parents[first:last, 1]  # the sires are all in the core
    earliest_needed = np.minimum.accumulate(np.where(dam >= first, dam, last)[::-1])[::-1]
    possible = np.append(np.flatnonzero(earliest_needed >= np.arange(first, last)), last - first)
    wanted = [start for start, _ in threads.spans(last - first, _ROWS_A_STRETCH)]
    cuts = first + np.unique(possible[np.searchsorted(possible, [*wanted, last - first])])
    return [deal_stretch(parents, *ends) for ends in pairwise(cuts.tolist())]


@hot_kernel
def _find_forerunners(parents: np.ndarray, first: int, latest: np.ndarray, out: np.ndarray) -> None:
    """For each parent within the stretch: its last progeny before this row, or else itself."""
    for row in range(len(parents)):
        for side in range(2):
            out[row, side] = latest[parents[row, side] - first] if parents[row, side] >= first else -1
        for side in range(2):
            if parents[row, side] >= first:
                latest[parents[row, side] - first] = row
