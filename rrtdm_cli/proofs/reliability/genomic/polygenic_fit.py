"""What a polygenic effect b, with var(b) = wA, takes from covariates X of animals whose records have the weights Ψ.

B solves (Ψ + A⁻¹/w)B = ΨX. Then H = X − B is how the animals' values move with the covariates' effects, and the
information on those effects is H′ΨH + B′A⁻¹B/w. An error in B changes that only in the second order.
"""

from typing import Any, NamedTuple

import numpy as np

from rrtdm_cli.kernels.jit import hot_kernel, inline
from rrtdm_cli.kernels.lanes import LANES, fetch_stretch, in_lanes, total_of

_ENERGY = 3e-4  # of the information, that the rounds may leave
_MOST_ROUNDS = 60
_AHEAD = 6  # nodes


class _Tree(NamedTuple):
    parents: np.ndarray
    precision: np.ndarray  # float32: d/w
    weights: np.ndarray
    pivots: np.ndarray  # 1/(Ψ + d/w), with what the progeny add


class PolygenicFit:
    def __init__(self, parents: np.ndarray, precision: np.ndarray, weights: np.ndarray) -> None:
        """`precision` is d/w."""
        self._tree = _Tree(parents, *(np.array(one, np.float32) for one in (precision, weights, weights)))
        _factorise(self._tree)

    def __call__(self, x: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """H and the information, for float32 X. Conjugate gradients take all the columns as one vector.

        X has a multiple of `LANES` columns. `room` is for four like it, and H is one of them.
        """
        tree, (r, b, direction, work) = self._tree, (one.reshape(len(x), -1, LANES) for one in room)
        x = x.reshape(r.shape)
        left, before = _start(tree.weights, x, r, b, direction, work), np.inf
        for _ in range(_MOST_ROUNDS):
            energy = _sweep_up(tree, r, work)
            if energy <= _ENERGY * (left - energy) or not energy > 0:
                break
            _sweep_down(tree, work, energy / before, direction)
            step = energy / _multiply(tree, direction, work)
            _advance(step, direction, work, b, r)
            left, before = left - step * energy, energy
        _roots_of_information(tree, x, b, work, r, direction)
        return room[3], (room[0].T @ room[0]).astype(float) + room[2].T @ room[2]


@hot_kernel
def _factorise(tree: _Tree) -> None:
    """As the solver's pedigree sweep does, with the same allowance for the dropped fill."""
    for node in range(len(tree.parents) - 1, -1, -1):
        d, information = tree.precision[node], tree.pivots[node]
        tree.pivots[node] = 1 / (information + d)
        for parent in tree.parents[node]:
            if parent >= 0:
                tree.pivots[parent] += 0.35 * d * information * tree.pivots[node]


@inline
def _fetch_parents(tree: _Tree, node: int, rows: np.ndarray) -> None:
    for side in range(2):
        fetch_stretch(rows, tree.parents[min(max(node, 0), len(rows) - 1), side], 1)


@hot_kernel
def _start(
    weights: np.ndarray, x: np.ndarray, r: np.ndarray, b: np.ndarray, direction: np.ndarray, work: np.ndarray
) -> float:
    """r = ΨX, and the others are cleared. Returns the trace of X′ΨX."""
    total, given, right = 0.0, in_lanes(x), in_lanes(r)
    for node in range(len(x)):
        squares = 0.0 * given[node, 0]
        for j in range(x.shape[1]):
            right[node, j] = weights[node] * given[node, j]
            squares += right[node, j] * given[node, j]
            in_lanes(b)[node, j] = in_lanes(direction)[node, j] = in_lanes(work)[node, j] = 0.0
        total += total_of(squares)
    return total


@hot_kernel
def _sweep_up(tree: _Tree, r: np.ndarray, z: np.ndarray) -> float:
    """z starts as 0."""
    energy, right, own = 0.0, in_lanes(r), in_lanes(z)
    for node in range(len(r) - 1, -1, -1):
        _fetch_parents(tree, node - _AHEAD, z)
        fetch_stretch(r, node - _AHEAD, 1)
        fetch_stretch(z, node - _AHEAD, 1)
        pivot, squares = tree.pivots[node], 0.0 * right[node, 0]
        for j in range(r.shape[1]):
            total = own[node, j] + right[node, j]
            squares += total * total
            own[node, j] = pivot * total
        energy += pivot * total_of(squares)
        for side in range(2):
            parent = tree.parents[node, side]
            for j in range(r.shape[1] if parent >= 0 else 0):
                own[parent, j] += 0.5 * tree.precision[node] * own[node, j]
    return energy


@hot_kernel
def _sweep_down(tree: _Tree, z: np.ndarray, memory: float, direction: np.ndarray) -> None:
    own, kept = in_lanes(z), in_lanes(direction)
    for node in range(len(z)):
        _fetch_parents(tree, node + _AHEAD, z)
        fetch_stretch(z, node + _AHEAD, 1)
        fetch_stretch(direction, node + _AHEAD, 1)
        sire, dam, share = tree.parents[node, 0], tree.parents[node, 1], 0.5 * tree.precision[node] * tree.pivots[node]
        for j in range(z.shape[1]):
            own[node, j] += share * (sire >= 0) * own[max(sire, 0), j] + share * (dam >= 0) * own[max(dam, 0), j]
            kept[node, j] = memory * kept[node, j] + own[node, j]


@inline
def _sampling(values: Any, node: int, sire: int, dam: int, j: int) -> Any:
    return values[node, j] - 0.5 * (sire >= 0) * values[max(sire, 0), j] - 0.5 * (dam >= 0) * values[max(dam, 0), j]


@hot_kernel
def _multiply(tree: _Tree, x: np.ndarray, out: np.ndarray) -> float:
    energy, own, result = 0.0, in_lanes(x), in_lanes(out)
    for node in range(len(x)):
        _fetch_parents(tree, node + _AHEAD, x)
        _fetch_parents(tree, node + _AHEAD, out)
        fetch_stretch(x, node + _AHEAD, 1)
        fetch_stretch(out, node + _AHEAD, 1)
        sire, dam, squares = tree.parents[node, 0], tree.parents[node, 1], 0.0 * own[node, 0]
        for j in range(x.shape[1]):
            sampling = _sampling(own, node, sire, dam, j)
            pull, load = tree.precision[node] * sampling, tree.weights[node] * own[node, j]
            squares += pull * sampling + load * own[node, j]
            result[node, j] = pull + load
            if sire >= 0:
                result[sire, j] -= 0.5 * pull
            if dam >= 0:
                result[dam, j] -= 0.5 * pull
        energy += total_of(squares)
    return energy


@hot_kernel
def _advance(step: float, direction: np.ndarray, product: np.ndarray, b: np.ndarray, r: np.ndarray) -> None:
    """Also clears `product`, for the next sweep."""
    along, change, own, left = in_lanes(direction), in_lanes(product), in_lanes(b), in_lanes(r)
    for node in range(len(b)):
        for j in range(b.shape[1]):
            own[node, j] += step * along[node, j]
            left[node, j] -= step * change[node, j]
            change[node, j] = 0.0


@hot_kernel
def _roots_of_information(
    tree: _Tree, x: np.ndarray, b: np.ndarray, h: np.ndarray, of_records: np.ndarray, of_prior: np.ndarray
) -> None:
    own = in_lanes(b)
    for node in range(len(x)):
        _fetch_parents(tree, node + _AHEAD, b)
        sire, dam = tree.parents[node, 0], tree.parents[node, 1]
        weight, d = np.sqrt(tree.weights[node]), np.sqrt(tree.precision[node])
        for j in range(x.shape[1]):
            in_lanes(h)[node, j] = response = in_lanes(x)[node, j] - own[node, j]
            in_lanes(of_records)[node, j] = weight * response
            in_lanes(of_prior)[node, j] = d * _sampling(own, node, sire, dam, j)
