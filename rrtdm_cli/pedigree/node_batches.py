"""Deal a stretch of nodes into batches of eight, each after those of its parents, for passes that work in lanes."""

from typing import NamedTuple

import numpy as np

from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.kernels.lanes import LANES

_OPEN = 64  # batches; older ones stay unfilled, so that a batch's nodes are neighbours in memory


class NodeBatches(NamedTuple):
    first: int
    last: int
    node: np.ndarray  # int32 (batches, lanes); an empty lane repeats the first
    # (batches + 1): no node of the stretch before this one is in that batch or a later one, or is a parent there.
    lowest: np.ndarray

    @property
    def is_filled(self) -> np.ndarray:
        return (self.node != self.node[:, :1]) | (np.arange(LANES) == 0)


def deal_nodes(parents: np.ndarray, first: int, last: int, left_out: np.ndarray) -> NodeBatches:
    """`left_out` marks, among all the nodes, those that get no lane. Their ancestors must be among them."""
    batch, filled = np.empty(last - first, np.int32), np.zeros(last - first + 1, np.uint8)
    count = _choose_batches(parents, first, left_out, batch, filled)
    node, lowest = np.empty((count, LANES), np.int32), np.full(count + 1, last, np.int32)
    filled[:count] = 0
    _fill_lanes(parents, first, batch, filled, node, lowest)
    return NodeBatches(first, last, node, np.minimum.accumulate(lowest[::-1])[::-1].copy())


@hot_kernel
def _choose_batches(
    parents: np.ndarray, first: int, left_out: np.ndarray, batch: np.ndarray, filled: np.ndarray
) -> int:
    count, first_open = 0, 0
    for place in range(len(batch)):
        batch[place] = -1
        if left_out[first + place]:
            continue
        while filled[first_open] == LANES or first_open < count - _OPEN:
            first_open += 1
        chosen = first_open
        for side in range(2):
            parent = parents[first + place, side] - first
            if 0 <= parent < place:
                chosen = max(chosen, batch[parent] + 1)
        while filled[chosen] == LANES:
            chosen += 1
        batch[place], count = chosen, max(count, chosen + 1)
        filled[chosen] += 1
    return count


@hot_kernel
def _fill_lanes(
    parents: np.ndarray, first: int, batch: np.ndarray, filled: np.ndarray, node: np.ndarray, lowest: np.ndarray
) -> None:
    for place in range(len(batch)):
        own = batch[place]
        if own >= 0:
            for lane in range(filled[own], filled[own] + 1 if filled[own] else LANES):
                node[own, lane] = first + place
            filled[own] += 1
            lowest[own] = min(lowest[own], first + place)
            for side in range(2):
                if parents[first + place, side] >= first:
                    lowest[own] = min(lowest[own], parents[first + place, side])
