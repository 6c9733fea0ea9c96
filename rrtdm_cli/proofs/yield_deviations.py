"""Yield deviations of cows and of bulls' daughters, after Liu and others' formula 2.

With ε a cow's records less every effect but her own breeding value, S = Z′R⁻¹Z and u = Z′R⁻¹ε, her yield deviation is
S⁻¹u. She adds ¼(I + δSG)⁻¹S to her sire's B, and ½(I + δSG)⁻¹(u − ½S·dam) to his ξ; his is B⁻¹ξ.
A curve is the coefficients of one trait in one parity. Here they are ordered parity → trait → term.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rrtdm_cli.equations.genetic_prior import plain_pedigree
from rrtdm_cli.equations.operator import Equations, flat_loading
from rrtdm_cli.equations.packed import Tables
from rrtdm_cli.kernels.blocks import clear, clear_matrix, inverse_root, semidefinite_root, symmetric, triangle
from rrtdm_cli.kernels.jit import (
    Sizes,
    hot_kernel,
    inline,
    scratch,
    scratch_matrix,
    scratch_numbers,
    settle,
    shaped,
    sized,
)
from rrtdm_cli.kernels.lanes import LANES, add_to, gather, lane_scratch, rows, rows_or, spare_rows
from rrtdm_cli.kernels.private_copies import renumber
from rrtdm_cli.proofs.contemporaries import has_contemporary


@dataclass(frozen=True)
class Cows:
    deviations: np.ndarray  # (cows, coefficients); NaN in a curve that cannot be estimated
    tests: np.ndarray  # int32 (cows, parities, traits)
    last_time: np.ndarray  # float32 (cows, parities); -inf without records
    records_left_out: int


@dataclass(frozen=True)
class Bulls:
    nodes: np.ndarray
    of_cow: np.ndarray  # the row of each cow's sire here, or -1 if he is unknown or she has no records left
    weights: np.ndarray  # B: (bulls, coefficients, coefficients)
    sums: np.ndarray  # ξ
    deviations: np.ndarray  # like the cows'


class _Part(NamedTuple):
    """Of the cows at hand."""

    times: np.ndarray  # by point
    weighted: np.ndarray  # by record, as is `used`
    used: np.ndarray
    sire_row: np.ndarray


class _Genes(NamedTuple):
    loading: np.ndarray
    genetic: np.ndarray
    parents: np.ndarray
    mendelian: np.ndarray


class _Found(NamedTuple):
    deviations: np.ndarray
    tests: np.ndarray
    last_time: np.ndarray
    sums: np.ndarray  # by sire; the others are by cow


def yield_deviations(equations: Equations, x: np.ndarray, effect: str) -> tuple[Cows, Bulls]:
    """For a direct genetic `effect`. Records with no contemporary from another cow are left out."""
    design, datum, records = equations.design, equations.datum, equations.datum.records
    families = plain_pedigree(equations.prior, "`dyd`").families
    traits, parities, terms, unknowns = design.loadings[effect].shape
    size, cows, group = traits * parities * terms, len(records.cow_node), equations.structure.model.contemporary_effect
    compared = has_contemporary(equations, group) if group in equations.structure.shared else None
    sire = families.parents[records.cow_node, 0]
    sire[sire < families.groups] = -1

    deviations, last_time = np.empty((cows, size)), np.full((cows, parities), -np.inf, np.float32)
    tests = np.zeros((cows, parities, traits), np.int32)
    deviate = _deviation_kernel((traits, parities, terms, unknowns), datum.large)
    tables = Tables(records.walk, np.ascontiguousarray(design.basis[:, design.terms[effect]]), design.precision)
    genes = _Genes(
        flat_loading(design.by_parity(effect)),
        design.genetic.of(x),
        families.parents,
        families.mendelian_variance,
    )
    shares: dict[int, tuple[np.ndarray, np.ndarray, int]] = {}

    def take(part: int, weighted: np.ndarray) -> None:
        first, last = records.cows_of(part)
        used = np.ones(len(weighted), bool) if compared is None else compared[datum.record_levels(str(group), part)]
        sires, row = renumber(sire[first:last], families.core)
        sums = np.zeros((len(sires), size * (size + 3) // 2))
        own, found = _Part(records.point_time, weighted, used, row), _Found(deviations, tests, last_time, sums)
        deviate(first, last, tables, own, genes, found)
        shares[part] = sires, sums, len(used) - int(np.count_nonzero(used))
        records.release(part)

    equations.varied(absorbing="by_part").residual(x, np.empty_like(x), take=take)

    sire[~tests.any(axis=(1, 2))] = -1
    nodes = np.flatnonzero(np.bincount(sire + 1)[1:]).astype(np.int32)
    row_of_node = np.full(families.core + 1, -1, np.int32)
    row_of_node[nodes] = np.arange(len(nodes))
    totals, left_out = np.zeros((len(nodes) + 1, size * (size + 3) // 2)), 0
    for part in records.parts:
        sires, sums, count = shares.pop(part)
        totals[row_of_node[sires]] += sums
        left_out += count
    weights = symmetric(totals[:-1, size:])
    sums, of_cow = totals[:-1, :size].copy(), row_of_node[sire]

    estimable = count_daughters(of_cow, tests.reshape(cows, -1) >= terms, len(nodes)) > 0
    of_bulls = np.empty_like(sums)
    _solve_estimable(weights, sums, estimable, terms, of_bulls)
    return Cows(deviations, tests, last_time, left_out), Bulls(nodes, of_cow, weights, sums, of_bulls)


def count_daughters(of_cow: np.ndarray, qualifies: np.ndarray, bulls: int) -> np.ndarray:
    """(bulls, columns), for `qualifies` (cows, columns)."""
    return np.column_stack([np.bincount(of_cow[column] + 1, minlength=bulls + 1)[1:] for column in qualifies.T])


def count_herds(of_cow: np.ndarray, cow_herd: np.ndarray, bulls: int) -> np.ndarray:
    known = (of_cow >= 0) & (cow_herd >= 0)
    pairs = np.sort((of_cow[known].astype(np.int64) << 32) + cow_herd[known])
    return np.bincount(pairs[np.diff(pairs, prepend=-1) > 0] >> 32, minlength=bulls)


def international_equations(
    bulls: Bulls, information: np.ndarray, loading: np.ndarray, base: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ψ_b and Δ_b, so that (Ψ_b + G⁻¹)a = Δ_b gives a bull's value from his daughters and its inverse the error.

    `information` is Ψ_b on all the genetic unknowns, as triangles, and `loading` the effect's coefficients from them.
    """
    unknowns, whole = loading.shape[1], symmetric(information)
    scale = np.linalg.norm(loading, axis=1, keepdims=True) + ~loading.any(axis=1, keepdims=True)
    _, lengths, axes = np.linalg.svd(loading / scale, full_matrices=False)
    axes = axes[lengths > 1e-9 * lengths[0]]  # the unknowns that this effect has a part in
    factor, identity = loading @ axes.T, np.eye(len(axes))
    unloading = np.linalg.pinv(factor / scale) / scale.T

    total = np.linalg.inv(axes @ np.linalg.inv(whole + np.eye(unknowns)) @ axes.T)
    sums = (bulls.sums - bulls.weights @ base) @ factor
    values = np.linalg.solve(factor.T @ bulls.weights @ factor + identity, sums[:, :, None])
    return unloading.T @ (total - identity) @ unloading, (total @ values)[:, :, 0] @ unloading


@inline
def _substitute(root: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Solve U′Ux = vector in place; x is 0 where U has a row of zeros."""
    for i in range(size):
        vector[i] = vector[i] / root[i, i] if root[i, i] > 0 else 0.0
        for j in range(i + 1, size):
            vector[j] -= root[i, j] * vector[i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= root[i, j] * vector[j]
        vector[i] = vector[i] / root[i, i] if root[i, i] > 0 else 0.0


@hot_kernel
def _solve_estimable(weights: np.ndarray, sums: np.ndarray, estimable: np.ndarray, terms: int, out: np.ndarray) -> None:
    """B⁻¹ξ within the curves that have tests enough and, as those may all lie on one side of a knot, full rank."""
    size = sums.shape[1]
    matrix, root, scale = scratch_matrix(size, size), scratch_matrix(size, size), scratch(size)
    for bull in range(len(sums)):
        whole = False
        while not whole:
            for i in range(size):
                scale[i] = weights[bull, i, i]
                for j in range(size):
                    matrix[i, j] = weights[bull, i, j] * estimable[bull, i // terms] * estimable[bull, j // terms]
            semidefinite_root(matrix, size, scale, root)
            whole = True
            for i in range(size):
                if estimable[bull, i // terms] and root[i, i] == 0:
                    estimable[bull, i // terms], whole = False, False
        for i in range(size):
            out[bull, i] = sums[bull, i]
        _substitute(root, size, out[bull])
        for i in range(size):
            if not estimable[bull, i // terms]:
                out[bull, i] = np.nan


@hot_kernel
def _add_to_sires(found: np.ndarray, loading: np.ndarray, width: int, sire_row: np.ndarray, sums: np.ndarray) -> None:
    """For eight cows. With G = LL′ and F′F = (dI + L′SL)⁻¹, (I + δSG)⁻¹ = I − (FL′S)′FL′.

    A row of `found` has S, one parity's block below another's, then u − ½S·dam, and d. A sire's `sums` are ξ, and then
    B's triangle.
    """
    (size, unknowns), lanes = loading.shape, scratch_numbers(LANES)
    given, shares = lane_scratch(found, (found.shape[1],)), lane_scratch(found, (sums.shape[1],))
    inner, root = lane_scratch(found, (unknowns, unknowns)), lane_scratch(found, (unknowns, unknowns))
    loaded, unwanted = lane_scratch(found, (size + 1, unknowns)), spare_rows(sums, sums.shape[1])
    for lane in range(LANES):
        lanes[lane] = min(lane, len(sire_row) - 1)
    gather(rows(found, lanes), len(given), given)
    u, d = given[size * width :], given[len(given) - 1]
    for i in range(size + 1):  # SL, and u′L below it
        row, factors = (
            (u[:size], loading) if i == size else (given[i * width : (i + 1) * width], loading[i - i % width :])
        )
        for j in range(unknowns):
            total = 0.0
            for m in range(len(row)):
                total += row[m] * factors[m, j]
            loaded[i, j] = total
    for i in range(unknowns):
        for j in range(i + 1):
            total = 0.0
            for m in range(size):
                total += loading[m, i] * loaded[m, j]
            inner[i, j] = inner[j, i] = total
        inner[i, i] += d
    inverse_root(inner, unknowns, 0.5, root)
    for i in range(size + 1):
        for j in range(unknowns - 1, -1, -1):
            total = 0.0
            for m in range(j + 1):
                total += root[j, m] * loaded[i, m]
            loaded[i, j] = total
        first = i - i % width
        for j in range(min(i + 1, size)):
            total = 0.0
            for m in range(unknowns):
                total += loaded[i, m] * loaded[j, m]
            if i == size:
                shares[j] = 0.5 * (u[j] - total)
            else:
                shares[size + triangle(i) + j] = 0.25 * ((given[i * width + j - first] if j >= first else 0.0) - total)
    for lane in range(LANES):
        lanes[lane] = sire_row[lane] if lane < len(sire_row) else -1
    add_to(rows_or(sums, lanes, unwanted), len(shares), shares)


@sized
def _deviation_kernel(known: Sizes) -> Callable[..., None]:
    def deviate(
        sizes: Sizes, first_cow: int, last_cow: int, tables: Tables, part: _Part, genes: _Genes, out: _Found
    ) -> None:
        """`weighted` is R⁻¹ times the residuals, so u = Z′·weighted + S·her own."""
        walk, values, precision = tables
        times, weighted, used, sire_row = part
        loading, genetic, parents, mendelian = genes
        deviations, tests, last_time, sums = out
        traits, parities, terms, unknowns = settle(known, sizes)
        width = traits * terms
        size = parities * width
        s, run_s, block = scratch_matrix(size, width), scratch_matrix(width, width), scratch_matrix(width, width)
        u, run_u, scale, own, dam = scratch(size), scratch(width), scratch(width), scratch(width), scratch(width)
        found = scratch_matrix(LANES, size * width + size + 1)
        cell, values, precision = shaped(walk.cell, (2,)), shaped(values, (terms,)), shaped(precision, (traits, traits))
        loading, weighted = shaped(loading, (unknowns,)), shaped(weighted, (traits,))
        origin = walk.run_record[walk.cow_run[first_cow]]
        for cow in range(first_cow, last_cow):
            clear_matrix(s, size, width)
            clear(u, size)
            for run in range(walk.cow_run[cow], walk.cow_run[cow + 1]):
                parity = min(int(walk.run_parity[run]), parities - 1)
                clear_matrix(run_s, width, width)
                clear(run_u, width)
                for record in range(walk.run_record[run], walk.run_record[run + 1]):
                    if not used[record - origin]:
                        continue
                    z, weight = values[cell[record, 0]], precision[cell[record, 1]]
                    last_time[cow, parity] = max(last_time[cow, parity], times[cell[record, 0]])
                    for t in range(traits):
                        tests[cow, parity, t] += weight[t, t] > 0
                        for i in range(terms):
                            run_u[t * terms + i] += z[i] * weighted[record - origin, t]
                            for other in range(traits):
                                for j in range(terms):
                                    run_s[t * terms + i, other * terms + j] += z[i] * weight[t, other] * z[j]
                for i in range(width):
                    u[parity * width + i] += run_u[i]
                    for j in range(width):
                        s[parity * width + i, j] += run_s[i, j]

            node, place = walk.cow_node[cow], cow - first_cow
            mate, lane = parents[node, 1], found[place % LANES]
            for parity in range(parities):
                first = parity * width
                for i in range(width):
                    own[i] = dam[i] = 0.0
                    for j in range(unknowns):
                        own[i] += loading[first + i, j] * genetic[node, j]
                        dam[i] += loading[first + i, j] * genetic[max(mate, 0), j]
                for i in range(width):
                    of_own = of_dam = 0.0
                    for j in range(width):
                        lane[(first + i) * width + j] = block[i, j] = s[first + i, j]
                        of_own, of_dam = of_own + block[i, j] * own[j], of_dam + block[i, j] * dam[j]
                    run_u[i], scale[i] = u[first + i] + of_own, block[i, i]
                    lane[size * width + first + i] = run_u[i] - (0.5 * of_dam if mate >= 0 else 0.0)
                semidefinite_root(block, width, scale, run_s)
                _substitute(run_s, width, run_u)
                for t in range(traits):
                    estimable = tests[cow, parity, t] >= terms
                    for i in range(t * terms, (t + 1) * terms):
                        estimable &= run_s[i, i] > 0
                    for i in range(t * terms, (t + 1) * terms):
                        deviations[cow, first + i] = run_u[i] if estimable else np.nan
            lane[size * width + size] = 1.0 / mendelian[node]
            if place % LANES == LANES - 1 or cow == last_cow - 1:
                _add_to_sires(found, loading, width, sire_row[place - place % LANES : place + 1], sums)

    return deviate
