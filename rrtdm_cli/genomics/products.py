"""Products with Z, the centred calls, straight from their two bits.

A byte holds four calls, so the 256 sums that it can stand for are tabulated, all columns side by side in one vector. A
word then costs eight look-ups. For Z′, each square of 32 animals and 32 markers is first transposed in registers.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from rrtdm_cli.cluster.ranks import ALONE, Ranks
from rrtdm_cli.genomics.packed_calls import MISSING, TILE
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel, inline, prefetch

_LINE = 64  # bytes of a cache line, and the most of one vector
# A table's entries. Without missing calls only 81 are used, which the odd three spread over the cache's sets.
_ENTRIES = 256 + 3
_ROWS_A_PANEL = 1 << 13  # whose sums stay in the cache, while the tables cost a tenth of their look-ups
_ANIMALS_A_SUM, _MARKERS_A_SUM = 1 << 14, 1 << 11  # before single precision hands over to double
_LOW_BITS = np.uint64(0x5555_5555_5555_5555)
_LARGE_BYTES = 1 << 20


class CallMatrix:
    """Z (animals, markers): the copies of the counted allele less 2p, and 0 for a missing call."""

    def __init__(self, calls: np.ndarray, frequency: np.ndarray, animals: int, ranks: Ranks = ALONE) -> None:
        """Each of the `ranks` reads the calls of its own animals only, and all get the whole of a product."""
        self.calls, self.frequency, self.shape, self.ranks = calls, frequency, (animals, len(frequency)), ranks
        squares = calls.shape[1] // TILE
        self._first, self._last = (squares * rank // ranks.count * TILE for rank in (ranks.rank, ranks.rank + 1))
        self._mean = np.pad(2 * frequency, (0, len(calls) * TILE - len(frequency)))
        self._large = calls.nbytes >= _LARGE_BYTES

    def times(self, effects: np.ndarray, exact: bool = True) -> np.ndarray:
        """Zα. Unless it is `exact`, a large product is taken in single precision, which leaves 1e-6 of its size."""
        out = np.zeros((self.calls.shape[1], effects.shape[1]))
        for band, rows in self._bands(effects, len(self._mean), exact):

            def of_panel(panel: tuple[int, int], band: slice = band, rows: np.ndarray = rows) -> None:
                sums = _aligned((panel[1] - panel[0], rows.shape[1]), rows.dtype)
                times, tables = _times_kernel(rows.shape[1]), _tables(rows)
                for first in range(0, len(rows), _MARKERS_A_SUM):
                    tiles = self.calls[first // TILE : (first + _MARKERS_A_SUM) // TILE]
                    times(tiles, panel[0], self._mean[first:], rows[first:], tables, sums)
                    out[slice(*panel), band] += sums[:, : band.stop - band.start]
                    sums.fill(0)

            threads.each(of_panel, self._own_spans(_ROWS_A_PANEL))
        self.ranks.add_up(out)
        return out[: self.shape[0]]

    def transposed_times(self, values: np.ndarray, exact: bool = True) -> np.ndarray:
        """Z′y."""
        # The kernel takes 1 from a call.
        out = np.outer(1 - self._mean, values[self._first : self._last].sum(axis=0, dtype=float))
        panels = threads.spans(len(self.calls), _ROWS_A_PANEL // TILE)
        pieces = [(panel, span) for span in self._own_spans(_ANIMALS_A_SUM) for panel in panels]
        for band, rows in self._bands(values, self.calls.shape[1], exact):

            def of_piece(piece: tuple[tuple[int, int], tuple[int, int]], rows: np.ndarray = rows) -> np.ndarray:
                (first, last), span = piece
                sums = _aligned(((last - first) * TILE, rows.shape[1]), rows.dtype)
                arrays = (self._mean[first * TILE :], rows, _tables(rows), np.empty(TILE, np.uint64), sums)
                _transposed_kernel(rows.shape[1])(self.calls[first:last], *span, *arrays)
                return sums

            for ((first, last), _), sums in zip(pieces, threads.stream(of_piece, pieces), strict=True):
                out[first * TILE : last * TILE, band] += sums[:, : band.stop - band.start]
        self.ranks.add_up(out)
        return out[: self.shape[1]]

    @property
    def own_bytes(self) -> int:
        return int(self.calls[:, self._first : self._last].nbytes)

    def is_own(self, animals: np.ndarray) -> np.ndarray:
        return (self._first <= animals) & (animals < self._last)

    def rows(self, animals: np.ndarray, markers: slice, kind: type = np.float32) -> np.ndarray:
        """A small part of Z, unpacked."""
        out: np.ndarray = np.empty((len(animals), markers.stop - markers.start), kind)
        _unpack(self.calls, animals, markers.start, self._mean, out)
        return out

    def _own_spans(self, size: int) -> list[tuple[int, int]]:
        squares = threads.spans((self._last - self._first) // TILE, size // TILE)
        return [(self._first + first * TILE, self._first + last * TILE) for first, last in squares]

    def _bands(self, columns: np.ndarray, rows: int, exact: bool) -> Iterator[tuple[slice, np.ndarray]]:
        """As many columns at a time as fill a vector. Small data always take a whole one, and so share one kernel."""
        kind = np.dtype(np.float32 if self._large and not exact else np.float64)
        most = _LINE // kind.itemsize
        for first in range(0, columns.shape[1], most):
            width = min(most, columns.shape[1] - first)
            band = _aligned((rows, 1 << (width - 1).bit_length() if self._large else most), kind)
            band[: len(columns), :width] = columns[:, first : first + width]
            yield slice(first, first + width), band


def _aligned(shape: tuple[int, int], kind: np.dtype) -> np.ndarray:
    """Zeros that start a cache line, so that no vector straddles two."""
    room = np.zeros(shape[0] * shape[1] + _LINE, kind)
    return room[-room.ctypes.data % _LINE // kind.itemsize :][: shape[0] * shape[1]].reshape(shape)


def _tables(rows: np.ndarray) -> np.ndarray:
    return _aligned((8 * _ENTRIES, rows.shape[1]), rows.dtype)


def _word(value: int) -> Any:
    return ir.Constant(ir.IntType(64), value)


def _vector_at(context: Any, builder: Any, kind: Any, array: Any, lanes: int, row: Any) -> tuple[Any, Any]:
    vector = ir.VectorType(context.get_value_type(kind.dtype), lanes)
    start = builder.gep(context.make_array(kind)(context, builder, array).data, [builder.mul(row, _word(lanes))])
    return builder.bitcast(start, vector.as_pointer()), vector


def _add_entries_code(_typing_context: Any, lanes: Any, tables: Any, word: Any, sums: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fetch(array: Any, row: Any) -> tuple[Any, Any]:
            address, vector = _vector_at(context, builder, tables, array, lanes.literal_value, row)
            return address, builder.load(address, align=4, typ=vector)

        bytes_ = [builder.and_(builder.lshr(arguments[2], _word(8 * k)), _word(255)) for k in range(8)]
        terms = [fetch(arguments[1], builder.add(byte, _word(k * _ENTRIES)))[1] for k, byte in enumerate(bytes_)]
        while len(terms) > 1:
            terms = [builder.fadd(*pair) for pair in zip(terms[::2], terms[1::2], strict=True)]
        address, total = fetch(arguments[3], arguments[4])
        builder.store(builder.fadd(total, terms[0]), address, align=4)
        return context.get_dummy_value()

    return types.none(lanes, tables, types.uint64, sums, types.intp), generate


def _combine_code(
    _typing_context: Any, lanes: Any, out: Any, to: Any, of: Any, factor: Any, rows: Any, row: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def at(array: int, row: int) -> tuple[Any, Any]:
            return _vector_at(context, builder, out, arguments[array], lanes.literal_value, arguments[row])

        (target, vector), base, added = at(1, 2), at(1, 3)[0], at(5, 6)[0]
        first = builder.insert_element(ir.Constant(vector, None), arguments[4], ir.IntType(32)(0))
        factors = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), vector.count), None))
        term = builder.fmul(factors, builder.load(added, align=4, typ=vector))
        builder.store(builder.fadd(builder.load(base, align=4, typ=vector), term), target, align=4)
        return context.get_dummy_value()

    return types.none(lanes, out, types.intp, types.intp, out.dtype, rows, types.intp), generate


def _transpose_code(_typing_context: Any, words: Any, square: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def chosen(one: Any, other: Any, places: list[int]) -> Any:
            return builder.shuffle_vector(one, other, ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places))

        address, vector = _vector_at(context, builder, words, arguments[0], TILE, arguments[1])
        rows = builder.load(address, align=8, typ=vector)
        for step in (16, 8, 4, 2, 1):  # swap the two corners off the diagonal of every square of this side
            order = np.argsort(np.arange(TILE) & step, kind="stable").tolist()
            upper, lower = chosen(rows, rows, order[:16]), chosen(rows, rows, order[16:])
            mask = sum(3 << 2 * call for call in order[:16])
            masks, shift = (ir.Constant(upper.type, [value] * 16) for value in (mask, 2 * step))
            swapped = builder.and_(builder.xor(builder.lshr(upper, shift), lower), masks)
            upper, lower = builder.xor(upper, builder.shl(swapped, shift)), builder.xor(lower, swapped)
            rows = chosen(upper, lower, [order.index(row) for row in range(TILE)])
        builder.store(rows, _vector_at(context, builder, out, arguments[2], TILE, _word(0))[0], align=8)
        ones, low_bits = (ir.Constant(vector, [value] * TILE) for value in (1, int(_LOW_BITS)))
        missing = builder.and_(builder.and_(rows, builder.lshr(rows, ones)), low_bits)
        any_missing = builder.icmp_unsigned("!=", missing, ir.Constant(vector, None))
        return builder.zext(builder.bitcast(any_missing, ir.IntType(TILE)), ir.IntType(64))

    return types.uint64(words, types.intp, out), generate


# Written as vectors, which LLVM fits to any processor, since it would not find them in a loop of look-ups.
_add_entries = intrinsic(prefer_literal=True)(_add_entries_code)  # sums[row] += the entries of the word's bytes
_combine = intrinsic(prefer_literal=True)(_combine_code)  # out[to] = out[of] + factor · rows[row]
_transpose = intrinsic(_transpose_code)  # the 32 words of a square; returns a bit for each with missing calls


@inline
def _tabulate(lanes: int, rows: np.ndarray, first: int, mean: np.ndarray, tables: np.ndarray) -> None:
    """For the 32 `rows` from the `first`. Each call of a byte doubles twice what the calls before it have filled."""
    for byte in range(8):
        start = byte * _ENTRIES
        for lane in range(lanes):
            tables[start, lane] = 0
        for call in range(4):
            filled, place = 1 << 2 * call, 4 * byte + call
            for code in range(MISSING, -1, -1):
                value = 0.0 if code == MISSING else code - (mean[place] if len(mean) else 1.0)
                for entry in range(start, start + filled):
                    _combine(lanes, tables, entry + code * filled, entry, value, rows, first + place)


@functools.cache
def _times_kernel(lanes: int) -> Callable[..., None]:
    def times(
        calls: np.ndarray, first: int, mean: np.ndarray, effects: np.ndarray, tables: np.ndarray, sums: np.ndarray
    ) -> None:
        for tile in range(len(calls)):
            _tabulate(lanes, effects, tile * TILE, mean[tile * TILE :], tables)
            words = calls[tile, first:]
            for animal in range(len(sums)):
                _add_entries(lanes, tables, words[animal], sums, animal)

    return hot_kernel(times)


@functools.cache
def _transposed_kernel(lanes: int) -> Callable[..., None]:
    def transposed_times(
        calls: np.ndarray,
        first: int,
        last: int,
        mean: np.ndarray,
        values: np.ndarray,
        tables: np.ndarray,
        words: np.ndarray,
        sums: np.ndarray,
    ) -> None:
        """The tables cannot know a marker's mean, so each missing call gets it afterwards."""
        for square in range(first // TILE, last // TILE):
            _tabulate(lanes, values, square * TILE, mean[:0], tables)
            for tile in range(len(calls)):
                prefetch(calls[:, square * TILE :], tile + 4)
                prefetch(calls[:, square * TILE + TILE // 2 :], tile + 4)
                with_missing = _transpose(calls[tile], square, words)
                for place in range(TILE):
                    _add_entries(lanes, tables, words[place], sums, tile * TILE + place)
                while with_missing:
                    place = int(np.int64(trailing_zeros(with_missing)))
                    with_missing &= with_missing - np.uint64(1)
                    marker, missing = tile * TILE + place, words[place] & words[place] >> np.uint64(1) & _LOW_BITS
                    while missing:
                        animal = square * TILE + np.int64(trailing_zeros(missing)) // 2
                        missing &= missing - np.uint64(1)
                        _combine(lanes, sums, marker, marker, mean[marker] - 1, values, animal)

    return hot_kernel(transposed_times)


@hot_kernel
def _unpack(calls: np.ndarray, animals: np.ndarray, first: int, mean: np.ndarray, out: np.ndarray) -> None:
    for tile in range(first // TILE, -(-(first + out.shape[1]) // TILE)):
        for row in range(len(animals)):
            word = calls[tile, animals[row]]
            for marker in range(max(tile * TILE, first), min((tile + 1) * TILE, first + out.shape[1])):
                code = np.int64(word >> np.uint64(2 * (marker & TILE - 1)) & np.uint64(3))
                out[row, np.uint64(marker - first)] = (code - mean[np.uint64(marker)]) * (code != MISSING)
