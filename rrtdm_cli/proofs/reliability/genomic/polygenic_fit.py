"""What a polygenic effect b, with var(b) = wA, takes from covariates X of animals whose records have the weights Ψ.

B solves (Ψ + A⁻¹/w)B = ΨX. Then H = X − B is how the animals' values move with the covariates' effects, and the
information on those effects is H′ΨH + B′A⁻¹B/w. An error in B changes that only in the second order.
"""

from typing import NamedTuple

import numpy as np

from rrtdm_cli.kernels.jit import hot_kernel

_ENERGY = 3e-4  # of the information, that the rounds may leave
_MOST_ROUNDS = 60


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

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """H and the information, for float32 X. Conjugate gradients take all the columns as one vector."""
        tree, r = self._tree, x * self._tree.weights[:, None]
        b, direction, work = np.zeros_like(x), np.zeros_like(x), np.zeros_like(x)
        left, before = _weighted_squares(tree.weights, x), np.inf
        for _ in range(_MOST_ROUNDS):
            energy = _sweep_up(tree, r, work)
            if energy <= _ENERGY * (left - energy) or not energy > 0:
                break
            _sweep_down(tree, work, np.float32(energy / before), direction)
            step = energy / _multiply(tree, direction, work)
            _advance(np.float32(step), direction, work, b, r)
            left, before = left - step * energy, energy
        _roots_of_information(tree, x, b, work, r, direction)
        return work, (r.T @ r).astype(float) + direction.T @ direction


@hot_kernel
def _factorise(tree: _Tree) -> None:
    """As the solver's pedigree sweep does, with the same allowance for the dropped fill."""
    for node in range(len(tree.parents) - 1, -1, -1):
        d, information = tree.precision[node], tree.pivots[node]
        tree.pivots[node] = 1 / (information + d)
        for parent in tree.parents[node]:
            if parent >= 0:
                tree.pivots[parent] += 0.35 * d * information * tree.pivots[node]


@hot_kernel
def _weighted_squares(weights: np.ndarray, x: np.ndarray) -> float:
    total = 0.0
    for node in range(len(x)):
        row, squares = x[node], np.float32(0)
        for j in range(len(row)):
            squares += row[j] * row[j]
        total += weights[node] * squares
    return total


@hot_kernel
def _sweep_up(tree: _Tree, r: np.ndarray, z: np.ndarray) -> float:
    """z starts as 0."""
    energy = 0.0
    for node in range(len(r) - 1, -1, -1):
        own, right, pivot, squares = z[node], r[node], tree.pivots[node], np.float32(0)
        for j in range(len(own)):
            total = own[j] + right[j]
            squares += total * total
            own[j] = pivot * total
        energy += pivot * squares
        share = np.float32(0.5) * tree.precision[node]
        for parent in tree.parents[node]:
            if parent >= 0:
                target = z[parent]
                for j in range(len(own)):
                    target[j] += share * own[j]
    return energy


@hot_kernel
def _sweep_down(tree: _Tree, z: np.ndarray, memory: np.float32, direction: np.ndarray) -> None:
    for node in range(len(z)):
        own, kept, share = z[node], direction[node], np.float32(0.5) * tree.precision[node] * tree.pivots[node]
        for parent in tree.parents[node]:
            if parent >= 0:
                source = z[parent]
                for j in range(len(own)):
                    own[j] += share * source[j]
        for j in range(len(own)):
            kept[j] = memory * kept[j] + own[j]


@hot_kernel
def _multiply(tree: _Tree, x: np.ndarray, out: np.ndarray) -> float:
    energy = 0.0
    for node in range(len(x)):
        own, result, d, weight = x[node], out[node], tree.precision[node], tree.weights[node]
        sire, dam = tree.parents[node, 0], tree.parents[node, 1]
        of_sire, of_dam = x[max(sire, 0)], x[max(dam, 0)]
        sire_share, dam_share, squares = np.float32(0.5 * (sire >= 0)), np.float32(0.5 * (dam >= 0)), np.float32(0)
        for j in range(len(own)):
            sampling = own[j] - sire_share * of_sire[j] - dam_share * of_dam[j]
            squares += d * sampling * sampling + weight * own[j] * own[j]
            result[j] = d * sampling
        energy += float(squares)
        for parent in tree.parents[node]:
            if parent >= 0:
                target = out[parent]
                for j in range(len(own)):
                    target[j] -= np.float32(0.5) * result[j]
        for j in range(len(own)):
            result[j] += weight * own[j]
    return energy


@hot_kernel
def _advance(step: np.float32, direction: np.ndarray, product: np.ndarray, b: np.ndarray, r: np.ndarray) -> None:
    """Also clears `product`, for the next sweep."""
    for node in range(len(b)):
        along, change, own, left = direction[node], product[node], b[node], r[node]
        for j in range(len(own)):
            own[j] += step * along[j]
        for j in range(len(own)):
            left[j] -= step * change[j]
            change[j] = 0


@hot_kernel
def _roots_of_information(
    tree: _Tree, x: np.ndarray, b: np.ndarray, h: np.ndarray, of_records: np.ndarray, of_prior: np.ndarray
) -> None:
    for node in range(len(x)):
        sire, dam = tree.parents[node, 0], tree.parents[node, 1]
        own, of_sire, of_dam = b[node], b[max(sire, 0)], b[max(dam, 0)]
        sire_share, dam_share = np.float32(0.5 * (sire >= 0)), np.float32(0.5 * (dam >= 0))
        weight, d = np.sqrt(tree.weights[node]), np.sqrt(tree.precision[node])
        for j in range(len(own)):
            h[node, j] = x[node, j] - own[j]
        for j in range(len(own)):
            of_records[node, j] = weight * h[node, j]
        for j in range(len(own)):
            of_prior[node, j] = d * (own[j] - sire_share * of_sire[j] - dam_share * of_dam[j])
