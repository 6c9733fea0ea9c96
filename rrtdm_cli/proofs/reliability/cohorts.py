"""The cohorts whose genetic level the fixed effects take up.

First come the population's strata, such as regions and breeds. The others are found from the pedigree, as the principal
components of the contemporary groups' genetic means: the generations of a population that drifts, or its closed herds.
A cow belongs to each by a degree, which is the mean of her groups'.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.kernels.jit import hot_kernel, scratch, shaped
from rrtdm_cli.pedigree.families import Families
from rrtdm_cli.pedigree.inheritance import inherit
from rrtdm_cli.proofs.reliability.level_members import Members

_BLOCK, _MOST_BLOCKS, _POWER_STEPS = 8, 4, 2
# A cohort costs a solve. It is not worth one if it cannot add this much to the mean error variance,
_LEAST_VARIANCE = 0.004
# or if it varies little more than unrelated cows would by chance, which their mates' noise allows for.
_LEAST_EXCESS = 8


class Recorded(NamedTuple):
    """By cow."""

    node: np.ndarray  # whose genetic effect her records tell of: hers, or in a sire model her sire's
    weight: np.ndarray  # float32: what they tell, in a model of one trait


@dataclass(frozen=True)
class Cohorts:
    strata: int  # how many of the columns, from the first
    of_cow: np.ndarray  # float32 (cows, cohorts), orthonormal under the cows' weights
    of_level: np.ndarray  # float32 (levels, cohorts), but for a constant in each stratum


def find_cohorts(datum: Datum, cows: Recorded, members: Members) -> Cohorts:
    """Some cow must have weight."""
    herd = datum.records.cow_herd
    stratum = np.where(herd >= 0, np.append(datum.strata.of_herd, 0)[herd], 0)
    totals = np.bincount(stratum, cows.weight)
    of_cow = np.column_stack([(stratum == s) / np.float32(np.sqrt(totals[s])) for s in np.flatnonzero(totals > 0)])
    cohorts = Cohorts(of_cow.shape[1], of_cow, np.zeros((members.levels, of_cow.shape[1]), np.float32))
    families, generator = datum.families.without_groups(), np.random.default_rng(0)
    for _ in range(_MOST_BLOCKS):
        of_cow, of_level = _next_components(families, cows, members, cohorts, generator)
        cohorts = Cohorts(cohorts.strata, np.hstack([cohorts.of_cow, of_cow]), np.hstack([cohorts.of_level, of_level]))
        if of_cow.shape[1] < _BLOCK // 2:
            break
    return cohorts


def cohort_variances(families: Families, cows: Recorded, cohorts: Cohorts) -> np.ndarray:
    """For each cow, the genetic variance of her cohorts' mean, which is twice their coancestry."""
    padded = np.pad(cohorts.of_cow, [(0, 0), (0, -cohorts.of_cow.shape[1] % _BLOCK)])
    blocks = np.split(padded, padded.shape[1] // _BLOCK, axis=1)
    covariance = np.hstack([_products(padded, cows.weight, _related(families, cows, block)) for block in blocks])
    return np.einsum("ci,ci->c", padded @ covariance.astype(np.float32), padded)


def _next_components(
    families: Families, cows: Recorded, members: Members, known: Cohorts, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Subspace iteration, from breeding values drawn at random. Returns more columns for the `known` ones."""
    weight, share = cows.weight, 1 / np.maximum(members.of_cow, 1).astype(np.float32)
    values = generator.standard_normal((len(families), _BLOCK), np.float32)
    values *= np.sqrt(families.mendelian_variance, dtype=np.float32)[:, None]
    inherit(families.parents, values)
    values, of_level = values.take(cows.node, 0), np.empty((members.levels, _BLOCK), np.float32)

    for _ in range(_POWER_STEPS):
        _average(members.start, members.cow, weight * share, values, of_level, columns := np.zeros_like(values))
        columns *= share[:, None]
        gross = np.trace(_products(columns, weight, columns))
        overlap = _products(known.of_cow, weight, columns).astype(np.float32)
        columns -= known.of_cow @ overlap
        lengths, axes = np.linalg.eigh(_products(columns, weight, columns))
        axes = (axes * (lengths > 1e-6 * gross) / np.sqrt(np.maximum(lengths, 1e-300))).astype(np.float32)
        columns = columns @ axes
        values = _related(families, cows, columns)
    total = weight.sum(dtype=float)
    variances, turn = np.linalg.eigh(_products(columns, weight, values) / total)
    least = max(_LEAST_VARIANCE, _LEAST_EXCESS * np.square(weight).sum(dtype=float) / total**2)
    turn = turn[:, variances > least].astype(np.float32)
    return columns @ turn, of_level @ (axes @ turn) - known.of_level @ (overlap @ axes @ turn)


def _products(left: np.ndarray, weight: np.ndarray, right: np.ndarray) -> np.ndarray:
    pieces = (slice(first, first + (1 << 12)) for first in range(0, len(weight), 1 << 12))
    return np.sum([(left[p] * weight[p, None]).T.astype(float) @ right[p] for p in pieces], axis=0)


def _related(families: Families, cows: Recorded, columns: np.ndarray) -> np.ndarray:
    """A among the cows, times their weighted columns."""
    values = np.zeros((len(families), _BLOCK), np.float32)
    _ascend(families.parents, families.mendelian_variance, cows, np.ascontiguousarray(columns), values)
    inherit(families.parents, values)
    return values.take(cows.node, 0)


@hot_kernel
def _ascend(parents: np.ndarray, mendelian: np.ndarray, cows: Recorded, columns: np.ndarray, out: np.ndarray) -> None:
    """The first two factors of A = TDT′."""
    out, columns = shaped(out, (_BLOCK,)), shaped(columns, (_BLOCK,))
    for cow in range(len(columns)):
        for j in range(_BLOCK):
            out[cows.node[cow], j] += cows.weight[cow] * columns[cow, j]
    for node in range(len(parents) - 1, -1, -1):
        for side in range(2):
            if parents[node, side] >= 0:
                for j in range(_BLOCK):
                    out[parents[node, side], j] += 0.5 * out[node, j]
        for j in range(_BLOCK):
            out[node, j] *= mendelian[node]


@hot_kernel
def _average(
    start: np.ndarray, cows: np.ndarray, weight: np.ndarray, of_cow: np.ndarray, of_level: np.ndarray, sums: np.ndarray
) -> None:
    """Each level's weighted mean `of_cow`, and for each cow the sum of her levels'."""
    of_cow, sums, mean = shaped(of_cow, (_BLOCK,)), shaped(sums, (_BLOCK,)), scratch(_BLOCK)
    for level in range(len(start) - 1):
        total = 1e-30
        for j in range(_BLOCK):
            mean[j] = 0.0
        for place in range(start[level], start[level + 1]):
            cow = np.uint32(cows[np.uint64(place)])
            total += weight[cow]
            for j in range(_BLOCK):
                mean[j] += weight[cow] * of_cow[cow, j]
        for j in range(_BLOCK):
            of_level[level, j] = mean[j] = mean[j] / total
        for place in range(start[level], start[level + 1]):
            for j in range(_BLOCK):
                sums[np.uint32(cows[np.uint64(place)]), j] += mean[j]
