"""The cohorts whose genetic level the fixed effects take up.

First come the population's strata, such as regions and breeds. The others are found from the pedigree, as the principal
components of the contemporary groups' genetic means: the generations of a population that drifts, or its closed herds.
A cow belongs to each by a degree, which is the mean of her groups'.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel, scratch
from rrtdm_cli.kernels.lanes import LANES, in_lanes
from rrtdm_cli.pedigree.families import Families
from rrtdm_cli.proofs.reliability.level_members import Members

_BLOCK, _MOST_BLOCKS, _POWER_STEPS = LANES, 4, 2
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
    covariance = np.hstack(
        [_products(padded, cows.weight, _related(families, cows, np.ascontiguousarray(block))) for block in blocks]
    )
    return np.einsum("ci,ci->c", padded @ covariance.astype(np.float32), padded)


def _next_components(
    families: Families, cows: Recorded, members: Members, known: Cohorts, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Subspace iteration, from breeding values drawn at random. Returns more columns for the `known` ones."""
    weight, share = cows.weight, 1 / np.maximum(members.of_cow, 1).astype(np.float32)
    values = generator.standard_normal((len(families), _BLOCK), np.float32)
    values *= np.sqrt(families.mendelian_variance, dtype=np.float32)[:, None]
    values, of_level = _inherited(families, cows, values), np.empty((members.levels, _BLOCK), np.float32)

    for _ in range(_POWER_STEPS):
        columns = _sums_of_means(members, weight * share, values, of_level)
        del values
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


def _products(left: np.ndarray, weight: np.ndarray, block: np.ndarray) -> np.ndarray:
    def of_span(span: tuple[int, int]) -> np.ndarray:
        own, out = slice(*span), np.zeros((left.shape[1], _BLOCK))
        _add_products(left[own], weight[own], block[own], out)
        return out

    return np.sum(threads.each(of_span, threads.spans(len(weight))), axis=0)


def _sums_of_means(members: Members, weight: np.ndarray, of_cow: np.ndarray, of_level: np.ndarray) -> np.ndarray:
    """For each cow, the sum of her levels' weighted means, which are left in `of_level`."""
    pieces, sums = members.pieces(1 << 19), np.zeros_like(of_cow)

    def average(levels: tuple[int, int]) -> tuple[int, int]:
        _average(*levels, members.start, members.cow, weight, of_cow, of_level)
        return levels

    for levels in threads.stream(average, pieces):
        _hand_out(*levels, members.start, members.cow, of_level, sums)
    return sums


def _related(families: Families, cows: Recorded, block: np.ndarray) -> np.ndarray:
    """A = TDT′ among the cows, times their weighted columns."""
    values, copies = (np.zeros((len(one), _BLOCK), np.float32) for one in (families, families.copies))
    _add_to_nodes(cows, block, values)
    links = (families.parents, families.outlets, families.mendelian_variance)
    threads.each(lambda part: _ascend(*part, *links, values, copies), families.parts)
    families.copies.collect(copies, values)
    _ascend(0, families.core, *links, values, values)
    return _inherited(families, cows, values)


def _inherited(families: Families, cows: Recorded, sampling: np.ndarray) -> np.ndarray:
    """The cows' breeding values, from all the nodes' Mendelian `sampling` terms, which are used up."""
    _descend(0, families.core, families.parents, sampling)
    threads.each(lambda part: _descend(*part, families.parents, sampling), families.parts)
    return sampling.take(cows.node, 0)


@hot_kernel
def _add_products(left: np.ndarray, weight: np.ndarray, block: np.ndarray, out: np.ndarray) -> None:
    right, sums = in_lanes(block), in_lanes(out)
    for cow in range(len(left)):
        for column in range(left.shape[1]):
            sums[column] += left[cow, column] * weight[cow] * right[cow]


@hot_kernel
def _add_to_nodes(cows: Recorded, block: np.ndarray, out: np.ndarray) -> None:
    for cow in range(len(block)):
        in_lanes(out)[cows.node[cow]] += cows.weight[cow] * in_lanes(block)[cow]


@hot_kernel
def _ascend(
    first: int,
    last: int,
    parents: np.ndarray,
    outlets: np.ndarray,
    mendelian: np.ndarray,
    block: np.ndarray,
    copies: np.ndarray,
) -> None:
    """DT′."""
    values = in_lanes(block)
    for node in range(last - 1, first - 1, -1):
        for side in range(2):
            if outlets[node, side] >= 0:
                in_lanes(copies)[outlets[node, side]] += 0.5 * values[node]
            elif parents[node, side] >= 0:
                values[parents[node, side]] += 0.5 * values[node]
        values[node] *= mendelian[node]


@hot_kernel
def _descend(first: int, last: int, parents: np.ndarray, block: np.ndarray) -> None:
    """T."""
    values = in_lanes(block)
    for node in range(first, last):
        for side in range(2):
            if parents[node, side] >= 0:
                values[node] += 0.5 * values[parents[node, side]]


@hot_kernel
def _average(
    first: int, last: int, start: np.ndarray, cows: np.ndarray, weight: np.ndarray, block: np.ndarray, out: np.ndarray
) -> None:
    of_cow, mean = in_lanes(block), in_lanes(scratch(_BLOCK))
    for level in range(first, last):
        mean[0], total = 0.0, 1e-30
        for cow in cows[start[level] : start[level + 1]]:
            total += weight[np.uint32(cow)]
            mean[0] += weight[np.uint32(cow)] * of_cow[np.uint32(cow)]
        in_lanes(out)[level] = mean[0] / total


@hot_kernel
def _hand_out(first: int, last: int, start: np.ndarray, cows: np.ndarray, means: np.ndarray, sums: np.ndarray) -> None:
    for level in range(first, last):
        mean = in_lanes(means)[level]
        for cow in cows[start[level] : start[level + 1]]:
            in_lanes(sums)[np.uint32(cow)] += mean
