"""Each cow's blocks: what eliminates her own random effects, and what her records then say of her genes.

With Z her records' design on the absorbed terms, the equations use M = R⁻¹ − R⁻¹ZKZ′R⁻¹ in place of R⁻¹, where
K = (Z′R⁻¹Z + P⁻¹)⁻¹. K is kept as a triangle ordered parity → trait → term, and only up to her batch's last parity.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from rrtdm_cli.equations.cow_batches import Batches, PartBatches
from rrtdm_cli.equations.design import CowSizes
from rrtdm_cli.equations.packed import Packed
from rrtdm_cli.equations.record_pass import Lookups
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.blocks import clear_matrix, inverse_root, multiply, triangle, unpack
from rrtdm_cli.kernels.jit import Sizes, inline, settle, shaped, sized
from rrtdm_cli.kernels.lanes import LANES, fetch_ahead, fetch_stretch, gather, in_lanes, lane_scratch, put, rows
from rrtdm_cli.machine.pages import trim_heap

_SLOTS_AHEAD = 32


class Triangles(NamedTuple):
    """A part's K. Without entries, M is R⁻¹."""

    entries: np.ndarray  # batch after batch, with the lanes innermost
    place: np.ndarray  # of each cow's first entry


NO_TRIANGLES = Triangles(np.empty(0), np.empty(0, np.int64))

# The triangles take much memory, so a caller that passes over the records once makes each part's when it gets there.
# "none" holds the absorbed effects at 0.
Absorbing = Literal["kept", "by_part", "none"]


class KeptTriangles:
    """All parts' triangles: in double precision, in single, or not at all, but never in both."""

    def __init__(
        self,
        batches: PartBatches,
        sizes: CowSizes,
        lookups: Lookups,
        loading: np.ndarray,
        large: bool,
        absorbing: Absorbing | list[Triangles],
    ) -> None:
        """`loading` is any L with LL′ = P."""
        self._batches, self._model = batches, (sizes, lookups, loading, large)
        self.absorbing = absorbing if isinstance(absorbing, str) else "kept"
        self._is_empty = absorbing == "none" or not sizes.absorbed
        self._double = None if isinstance(absorbing, str) else list(absorbing)
        self._single: list[np.ndarray] | None = None

    def of(self, part: int) -> Triangles:
        """Made anew, unless they are kept."""
        if self._double is not None:
            return self._double[part]
        return NO_TRIANGLES if self._is_empty else _make_triangles(self._batches.of(part), *self._model)

    def whole(self) -> list[Triangles]:
        """Call it before the threads start, so that they are made once and by all of them."""
        if self._double is None:
            self._single = None
            self._double = threads.each(self.of, self._batches.parts)
        return self._double

    def keep(self) -> None:
        """Unless they are to be made part by part."""
        if self.absorbing == "kept":
            self.whole()

    def in_single(self) -> list[np.ndarray]:
        def narrowed(part: int) -> np.ndarray:
            entries = self.of(part).entries
            if self._double:
                self._double[part] = NO_TRIANGLES
            return entries.astype(np.float32)

        if self._single is None:
            self._single, self._double = threads.each(narrowed, self._batches.parts), None
            trim_heap()
        return self._single

    def release(self) -> None:
        self._double = self._single = None


def absorption_entries(records: Packed, sizes: CowSizes) -> int:
    """Of all the cows' triangles, but for the few that fill up batches."""
    cows = np.bincount(np.minimum(records.run_parity[records.cow_run[1:] - 1], sizes.own_parities - 1))
    count = np.arange(1, len(cows) + 1) * sizes.traits * sizes.absorbed_terms
    return int(cows @ (count * (count + 1) // 2))


def _make_triangles(batches: Batches, sizes: CowSizes, lookups: Lookups, loading: np.ndarray, large: bool) -> Triangles:
    count = batches.parities * sizes.traits * sizes.absorbed_terms
    starts = np.append(0, np.cumsum(count * (count + 1) // 2))
    entries, place = np.empty((starts[-1], LANES)), np.empty(int(batches.cow.max(initial=-1)) + 1, np.int64)
    place[batches.cow.ravel()[: len(place)]] = (starts[:-1, None] * LANES + np.arange(LANES)).ravel()[: len(place)]
    lower = np.ascontiguousarray(np.linalg.qr(loading.T).R.T)
    shape = (sizes.traits, sizes.absorbed_terms, sizes.own_parities, lower.shape[1])
    _absorption_kernel(shape, large)(batches, lookups, lower, entries)
    return Triangles(entries.ravel(), place)


@inline
def _cross_products(
    batches: Batches, batch: int, lookups: Lookups, traits: int, terms: int, work: np.ndarray, out: np.ndarray
) -> int:
    """Z′R⁻¹Z on the first `terms` terms, one parity's block below another's. Returns the number of parities.

    `work` is scratch: a row for the terms, one for the weights, and a block.
    """
    width, z, weight, block = traits * terms, work[0], work[1], work[2:]
    point, residual_class = shaped(batches.point, (LANES,)), shaped(batches.residual_class, (LANES,))
    parities = int(batches.parity[batches.first_step[batch + 1] - 1]) + 1
    clear_matrix(out, parities * width, width)
    for step in range(batches.first_step[batch], batches.first_step[batch + 1]):
        clear_matrix(block, width, width)
        for slot in range(batches.first_slot[step], batches.first_slot[step + 1]):
            fetch_stretch(point, slot + _SLOTS_AHEAD, 1)
            fetch_stretch(residual_class, slot + _SLOTS_AHEAD, 1)
            gather(rows(lookups.basis, point[np.uint64(slot)]), (terms + 3) & -4, z)
            gather(
                rows(shaped(lookups.precision, (traits * traits,)), residual_class[np.uint64(slot)]),
                traits * traits,
                weight,
            )
            for t in range(traits):
                for a in range(terms):
                    for s in range(traits):
                        for b in range(terms):
                            block[t * terms + a, s * terms + b] += z[a] * weight[t * traits + s] * z[b]
        for i in range(width):
            for j in range(width):
                out[int(batches.parity[step]) * width + i, j] += block[i, j]
    return parities


@inline
def _times_blocks(
    blocks: np.ndarray, loading: np.ndarray, parities: int, width: int, size: int, out: np.ndarray
) -> None:
    for parity in range(parities):
        first = parity * width
        multiply(blocks[first:], loading[first:], width, width, size, out[first:])


@sized
def _absorption_kernel(known: Sizes) -> Callable[..., None]:
    def absorb(sizes: Sizes, batches: Batches, lookups: Lookups, lower: np.ndarray, entries: np.ndarray) -> None:
        """K = L(I + L′Z′R⁻¹ZL)⁻¹L′, which holds for a singular P = LL′ too.

        L is lower triangular, so the first parities need only its first columns.
        """
        traits, terms, parities, most = settle(known, sizes)
        width, lower, out = traits * terms, shaped(lower, (most,)), in_lanes(entries)
        work = lane_scratch(lower, (width + 2, traits * max(traits, terms) + 3))
        cross, product = lane_scratch(lower, (parities * width, width)), lane_scratch(lower, (parities * width, most))
        inner, root = lane_scratch(lower, (most, most)), lane_scratch(lower, (most, most))
        at = 0
        for batch in range(len(batches.node)):
            used = _cross_products(batches, batch, lookups, traits, terms, work, cross)
            count = used * width
            size = min(count, most)
            _times_blocks(cross, lower, used, width, size, product)
            for i in range(size):
                for j in range(i + 1):
                    total = 1.0 if i == j else 0.0
                    for m in range(i, count):
                        total += lower[m, i] * product[m, j]
                    inner[i, j] = inner[j, i] = total
            inverse_root(inner, size, 1.0, root)
            for i in range(count):
                for m in range(size):
                    total = 0.0
                    for j in range(min(i, m) + 1):
                        total += lower[i, j] * root[m, j]
                    product[i, m] = total
                for j in range(i + 1):
                    total = 0.0
                    for m in range(size):
                        total += product[i, m] * product[j, m]
                    out[at + triangle(i) + j] = total
            at += triangle(count)

    return absorb


@sized
def information_kernel(known: Sizes) -> Callable[..., None]:
    def inform(sizes: Sizes, batches: Batches, lookups: Lookups, absorption: np.ndarray, out: np.ndarray) -> None:
        """Ψ = L′Z′MZL for the direct genetic effects, as a triangle at her node."""
        traits, _, absorbed_terms, terms, parities, size, _, _, _ = settle(known, sizes)
        width, absorbed_width, like = traits * terms, traits * absorbed_terms, lookups.basis
        most = parities * absorbed_width
        loading, triangles = shaped(lookups.loading, (width, size)), in_lanes(absorption)
        work = lane_scratch(like, (width + 2, traits * max(traits, terms) + 3))
        cross, product = lane_scratch(like, (parities * width, width)), lane_scratch(like, (parities * width, size))
        k, link, k_link = (
            lane_scratch(like, (most, most)),
            lane_scratch(like, (most, size)),
            lane_scratch(like, (most, size)),
        )
        packed, at = lane_scratch(like, (triangle(size),)), 0
        for batch in range(len(batches.node)):
            for column in range(0, triangle(size), 16):
                fetch_ahead(rows(out, batches.node[batch]), column)
            used = _cross_products(batches, batch, lookups, traits, terms, work, cross)
            for parity in range(used):
                multiply(cross[parity * width :], loading[parity], width, width, size, product[parity * width :])
            count = used * absorbed_width if len(triangles) else 0
            for curve in range(used * traits):
                for b in range(absorbed_terms):
                    for j in range(size):
                        link[curve * absorbed_terms + b, j] = product[curve * terms + b, j]
            unpack(triangles[at:], count, k)
            at += triangle(count)
            multiply(k, link, count, count, size, k_link)
            for i in range(size):
                for j in range(i + 1):
                    total = 0.0
                    for parity in range(used):
                        for m in range(width):
                            total += loading[parity, m, i] * product[parity * width + m, j]
                    for m in range(count):
                        total -= link[m, i] * k_link[m, j]
                    packed[triangle(i) + j] = total
            put(rows(out, batches.node[batch]), triangle(size), packed)

    return inform
