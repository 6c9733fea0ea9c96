"""Each cow's blocks: what eliminates her own random effects, and what her records then say of her genes.

With Z her records' design on the absorbed terms, the equations use M = R⁻¹ − R⁻¹ZKZ′R⁻¹ in place of R⁻¹, where
K = (Z′R⁻¹Z + P⁻¹)⁻¹. K is kept as a triangle ordered parity → trait → term, and only up to her last parity.
"""

from collections.abc import Callable

import numpy as np

from rrtdm_cli.equations.design import CowSizes
from rrtdm_cli.equations.packed import Packed, Tables, Walk
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.blocks import clear_matrix, inverse_root, multiply, multiply_transposed, triangle, unpack
from rrtdm_cli.kernels.jit import Sizes, inline, scratch_matrix, settle, shaped, sized


def absorption_lengths(records: Packed, sizes: CowSizes) -> list[int]:
    """The doubles that each part's triangles take."""
    parities = np.minimum(records.run_parity[records.cow_run[1:] - 1], sizes.own_parities - 1).astype(np.int32) + 1
    rows = parities * np.int32(sizes.traits * sizes.absorbed_terms)
    return np.add.reduceat(rows * (rows + 1) // 2, records.part_cow[:-1], dtype=np.int64).tolist()


class AbsorptionByPart:
    """Makes a part's triangles when they are asked for."""

    def __init__(self, records: Packed, sizes: CowSizes, tables: Tables, loading: np.ndarray, large: bool) -> None:
        self._records, self._tables, self._loading = records, tables, loading
        self._lengths, self._absorb = absorption_lengths(records, sizes), absorption_kernel(sizes, large)

    def __getitem__(self, part: int) -> np.ndarray:
        return self._filled(part, np.empty(self._lengths[part]))

    def of_all_parts(self) -> list[np.ndarray]:
        triangles = [np.empty(length) for length in self._lengths]
        return threads.each(lambda part: self._filled(part, triangles[part]), self._records.parts)

    def _filled(self, part: int, triangles: np.ndarray) -> np.ndarray:
        self._absorb(*self._records.cows_of(part), self._tables, self._loading, triangles)
        return triangles


@inline
def _cross_products(
    walk: Walk,
    cow: int,
    basis: np.ndarray,
    precision: np.ndarray,
    traits: int,
    terms: int,
    parities: int,
    run_sum: np.ndarray,
    out: np.ndarray,
) -> int:
    """Z′R⁻¹Z on the first `terms` terms, one parity's block below another's. Returns her number of parities."""
    width, cell, precisions = traits * terms, shaped(walk.cell, (2,)), shaped(precision, (traits, traits))
    clear_matrix(out, parities * width, width)
    parity = 0
    for run in range(walk.cow_run[cow], walk.cow_run[cow + 1]):
        parity = min(int(walk.run_parity[run]), parities - 1)
        clear_matrix(run_sum, width, width)
        for record in range(walk.run_record[run], walk.run_record[run + 1]):
            z, weight = basis[cell[record, 0]], precisions[cell[record, 1]]
            for t in range(traits):
                for a in range(terms):
                    for s in range(traits):
                        for b in range(terms):
                            run_sum[t * terms + a, s * terms + b] += z[a] * weight[t, s] * z[b]
        for i in range(width):
            for j in range(width):
                out[parity * width + i, j] += run_sum[i, j]
    return parity + 1


@inline
def _times_blocks(
    blocks: np.ndarray, loading: np.ndarray, parities: int, width: int, size: int, out: np.ndarray
) -> None:
    for parity in range(parities):
        first = parity * width
        multiply(blocks[first:], loading[first:], width, width, size, out[first:])


@sized
def absorption_kernel(known: Sizes) -> Callable[..., None]:
    def absorb(
        sizes: Sizes, first_cow: int, last_cow: int, tables: Tables, loading: np.ndarray, out: np.ndarray
    ) -> None:
        """K = L(I + L′Z′R⁻¹ZL)⁻¹L′, which holds for a singular P = LL′ too."""
        walk, basis, precision = tables
        traits, _, terms, _, parities, _, size, _, _ = settle(known, sizes)
        width = traits * terms
        rows = parities * width
        run_sum, cross = scratch_matrix(width, width), scratch_matrix(rows, width)
        factor, factor_t, product = scratch_matrix(rows, size), scratch_matrix(size, rows), scratch_matrix(rows, size)
        inner, root = scratch_matrix(size, size), scratch_matrix(size, size)
        half, whole = scratch_matrix(size, rows), scratch_matrix(rows, rows)
        for i in range(rows):
            for j in range(size):
                factor[i, j] = factor_t[j, i] = loading[i, j]
        at = 0
        for cow in range(first_cow, last_cow):
            used = _cross_products(walk, cow, basis, precision, traits, terms, parities, run_sum, cross)
            _times_blocks(cross, factor, parities, width, size, product)
            multiply_transposed(factor, product, size, rows, size, inner)
            for j in range(size):
                inner[j, j] += 1.0
            inverse_root(inner, size, 1.0, root)
            multiply(root, factor_t, size, size, rows, half)
            multiply_transposed(half, half, rows, size, rows, whole)
            for i in range(used * width):
                for j in range(i + 1):
                    out[at + triangle(i) + j] = whole[i, j]
            at += triangle(used * width)

    return absorb


@sized
def information_kernel(known: Sizes) -> Callable[..., None]:
    def inform(
        sizes: Sizes,
        first_cow: int,
        last_cow: int,
        tables: Tables,
        loading: np.ndarray,
        absorption: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Ψ = L′Z′MZL for the direct genetic effects, as a triangle at her node."""
        walk, basis, precision = tables
        traits, _, absorbed_terms, terms, parities, size, _, _, _ = settle(known, sizes)
        width, absorbed_width = traits * terms, traits * absorbed_terms
        rows, absorbed_rows = parities * width, parities * absorbed_width
        run_sum, cross = scratch_matrix(width, width), scratch_matrix(rows, width)
        factor, product = scratch_matrix(rows, size), scratch_matrix(rows, size)
        k, link = scratch_matrix(absorbed_rows, absorbed_rows), scratch_matrix(absorbed_rows, size)
        k_link, gross, lost = (
            scratch_matrix(absorbed_rows, size),
            scratch_matrix(size, size),
            scratch_matrix(size, size),
        )
        for i in range(rows):
            for j in range(size):
                factor[i, j] = loading[i, j]
        at = 0
        for cow in range(first_cow, last_cow):
            used = _cross_products(walk, cow, basis, precision, traits, terms, parities, run_sum, cross)
            _times_blocks(cross, factor, parities, width, size, product)
            multiply_transposed(factor, product, size, rows, size, gross)
            for curve in range(parities * traits):
                for b in range(absorbed_terms):
                    for j in range(size):
                        link[curve * absorbed_terms + b, j] = product[curve * terms + b, j]
            count = used * absorbed_width
            clear_matrix(k, absorbed_rows, absorbed_rows)
            unpack(absorption[at:], count, k)
            at += triangle(count)
            multiply(k, link, absorbed_rows, absorbed_rows, size, k_link)
            multiply_transposed(link, k_link, size, absorbed_rows, size, lost)
            target = out[walk.cow_node[cow]]
            for i in range(size):
                for j in range(i + 1):
                    target[triangle(i) + j] = gross[i, j] - lost[i, j]

    return inform
