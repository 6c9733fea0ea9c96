"""A table's rows as lines of CSV, several times faster than Arrow makes them.

A double gets the fewest digits that read back as it, by Giulietti's Schubfach method, and is spelled as Arrow does.
"""

from fractions import Fraction
from math import ceil
from typing import Any

import numpy as np
import pyarrow as pa
from llvmlite import ir
from numba.core import types
from numba.cpython.unsafe.numbers import leading_zeros
from numba.extending import intrinsic

from rrtdm_cli.kernels.jit import hot_kernel, inline

_DOUBLE, _INTEGER, _TEXT, _VERBATIM = range(4)
_LONGEST_NUMBER = 26
_OVERRUN = 32  # words of digits are stored whole, and the next cell covers what is too much
_LEAST_POWER = -292

_U = np.uint64
_TENS = 10 ** np.arange(20, dtype=_U)
_ZEROS, _ZERO_POINT = (int.from_bytes(word, "little") for word in (b"00000000", b"0.000000"))
_NOT_FINITE = np.frombuffer(b"infnan", np.uint8)
_NEEDS_QUOTES = np.isin(np.arange(256), list(b'",\r\n'))
# What a spreadsheet would run as a formula. An apostrophe is guarded too, so that taking one off is always right.
_FORMULA_START = np.isin(np.arange(256), list(b"'=+-@\t\r"))
_QUOTE, _APOSTROPHE, _COMMA, _NEWLINE, _POINT, _ZERO, _MINUS, _PLUS, _E = b"\"',\n.0-+e"


def _leading_bits(power: int) -> tuple[int, int]:
    """The first 128 of 10^power, rounded up, in two halves."""
    return divmod(ceil(Fraction(10) ** power * Fraction(2) ** (127 - (power * 1741647 >> 19))), 1 << 64)


_POWERS = np.array([_leading_bits(power) for power in range(_LEAST_POWER, 325)], _U)


def csv_lines(table: pa.Table) -> pa.Array:
    """A text for each row, with its newline. A null is empty, and only a cell that needs quotes gets them."""
    rows, kinds = len(table), np.empty(table.num_columns, np.int64)
    # A number's bits, or the bounds of a text.
    cells, valid = np.empty((len(kinds), rows + 1), np.int64), np.ones((len(kinds), rows), bool)
    texts, length = [np.empty(0, np.uint8)], 0
    for place, column in enumerate(table.columns if rows else ()):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        if column.null_count:
            valid[place] = column.is_valid().to_numpy(zero_copy_only=False)
        if column.type == pa.float64() or pa.types.is_signed_integer(column.type):
            kinds[place] = _DOUBLE if column.type == pa.float64() else _INTEGER
            stored = np.frombuffer(column.buffers()[1], f"i{column.type.byte_width}", column.offset + rows)
            cells[place, :rows] = stored[column.offset :]
            continue
        kinds[place] = _TEXT if column.type in (pa.string(), pa.large_string()) else _VERBATIM
        column = column.cast(pa.large_string())
        _, offsets, data = column.buffers()
        bounds = np.frombuffer(offsets, np.int64, rows + 1, 8 * column.offset)
        cells[place] = bounds + (length - bounds[0])
        texts.append(np.frombuffer(data or b"", np.uint8)[bounds[0] : bounds[-1]])
        length += len(texts[-1])
    # Arrow's pool reuses its pages, where numpy would spend as long on getting new ones as the spelling takes.
    out, ends = pa.allocate_buffer(2 * length + _LONGEST_NUMBER * valid.size + _OVERRUN), np.zeros(rows + 1, np.int64)
    _write_lines(kinds, cells, valid, np.concatenate(texts), np.frombuffer(out, np.uint8), ends)
    return pa.LargeStringArray.from_buffers(rows, pa.py_buffer(ends), out)


def _product_rounded_to_odd(_typing_context: Any, _high: Any, _low: Any, _factor: Any) -> Any:
    """The top 64 of the 192 bits of (high, low) × factor, made odd if the rest matters."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        word, wide = ir.IntType(64), ir.IntType(128)
        high, low, factor = (builder.zext(one, wide) for one in arguments)
        product = builder.add(builder.mul(high, factor), builder.lshr(builder.mul(low, factor), wide(64)))
        inexact = builder.icmp_unsigned(">", builder.trunc(product, word), word(1))
        return builder.or_(builder.trunc(builder.lshr(product, wide(64)), word), builder.zext(inexact, word))

    return types.int64(types.uint64, types.uint64, types.int64), generate


def _store_eight(_typing_context: Any, array: Any, _at: Any, _word: Any) -> Any:
    """A word's bytes, the lowest first."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        builder.store(arguments[2], builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(array, types.int64, types.int64), generate


_scaled: Any = intrinsic(_product_rounded_to_odd)
_store: Any = intrinsic(_store_eight)


@inline
def _shortest(fraction: int, exponent: int) -> tuple[int, int]:
    """(s, k) such that s·10ᵏ reads back as the double with these fields, which is finite and not 0."""
    c, q = (fraction | 1 << 52, exponent - 1075) if exponent else (fraction, -1074)
    narrow = int(fraction == 0 and exponent > 1)  # the double below is nearer than the one above
    k = (q * 1262611 - narrow * 524031) >> 22
    shift, high, low = q + (-k * 1741647 >> 19) + 1, _POWERS[-k - _LEAST_POWER, 0], _POWERS[-k - _LEAST_POWER, 1]
    lower = _scaled(high, low, (4 * c - 2 + narrow) << shift) + (c & 1)
    upper = _scaled(high, low, (4 * c + 2) << shift) - (c & 1)
    value = _scaled(high, low, 4 * c << shift)
    s = value >> 2
    tens = np.int64(_U(s) // _U(10))
    below, above = lower <= 4 * s, 4 * s + 4 <= upper
    nearest = s + (above & (~below | (value + (s & 1) > 4 * s + 2)))
    below, above = lower <= 40 * tens, 40 * tens + 40 <= upper
    return nearest + ((s >= 10) & (below != above)) * (10 * (tens + above) - nearest), k


@inline
def _eight_digits(number: Any) -> int:
    """A byte each, the first lowest. Each step divides all the parts of the word at once."""
    high = number * 109951163 >> 40
    word = high | (number - 10_000 * high) << 32
    high = word * 10486 >> 20 & 0x7F0000007F
    word = high | (word - 100 * high) << 16
    high = word * 103 >> 10 & 0xF000F000F000F
    return high | (word - 10 * high) << 8


@inline
def _put_whole(number: Any, out: np.ndarray, at: int) -> int:
    """Like the others, it returns where the next character goes."""
    count = 1
    while count < 20 and number >= _TENS[count]:
        count += 1
    for place in range(at + count - 1, at - 1, -1):
        out[place], number = _U(_ZERO) + number % _U(10), number // _U(10)
    return at + count


@inline
def _put_double(bits: int, out: np.ndarray, at: int) -> int:
    fraction, exponent = bits & (1 << 52) - 1, bits >> 52 & 2047
    out[at] = _MINUS
    at += (bits < 0) & ((exponent != 2047) | (fraction == 0))
    if exponent == 2047:
        for letter in range(3):
            out[at + letter] = _NOT_FINITE[letter + 3 * (fraction != 0)]
        return at + 3
    if exponent == 0 and fraction == 0:
        out[at] = _ZERO
        return at + 1
    digits, power = _shortest(fraction, exponent)
    while digits < 10**15:
        digits, power = 10 * digits, power - 1
    short = digits < 10**16
    digits, whole = digits * (1 + 9 * short), 17 + power - short  # 17 digits, of which `whole` are before the point
    nine = np.int64(_U(digits) // _U(10**8))
    first = np.int64(_U(nine) // _U(10**8))
    middle, last = _eight_digits(nine - first * 10**8), _eight_digits(digits - nine * 10**8)
    count = 17 - (leading_zeros(last) >> 3) - (last == 0) * (leading_zeros(middle) >> 3)
    middle, last, plain = middle | _ZEROS, last | _ZEROS, -6 < whole <= 10
    if plain and whole <= 0:
        _store(out, at, _ZERO_POINT)
        at += 2 - whole
    out[at] = _ZERO + first
    _store(out, at + 1, middle)
    _store(out, at + 9, last)
    if plain and whole <= 0:
        return at + count
    point = whole if plain else 1
    shift, out[at + point] = 8 * (point - 1) & 63, _POINT
    _store(out, at + point + 1, last >> shift if point > 8 else middle >> shift | last << 1 << 63 - shift)
    _store(out, at + point + 9, last >> shift)
    at += point if count <= point else count + 1
    if plain:
        return at
    out[at], out[at + 1] = _E, _PLUS if whole > 0 else _MINUS
    return _put_whole(_U(abs(whole - 1)), out, at + 2)


@hot_kernel
def _put_text(text: np.ndarray, start: int, stop: int, guarded: bool, out: np.ndarray, at: int) -> int:
    guarded, quoted = guarded and stop > start and _FORMULA_START[text[start]], False
    for place in range(stop - start):
        letter = text[_U(start + place)]
        out[_U(at + place)] = letter
        quoted |= _NEEDS_QUOTES[letter]
    if not (quoted or guarded):
        return at + stop - start
    out[at] = _QUOTE
    out[at + quoted] = _APOSTROPHE
    at += int(quoted) + int(guarded)
    for place in range(start, stop):
        out[at], out[at + 1] = text[place], _QUOTE
        at += 1 + (text[place] == _QUOTE)
    out[at] = _QUOTE
    return at + quoted


@hot_kernel
def _write_lines(
    kinds: np.ndarray, cells: np.ndarray, valid: np.ndarray, text: np.ndarray, out: np.ndarray, ends: np.ndarray
) -> None:
    at = 0
    for row in range(valid.shape[1]):
        for column in range(len(kinds)):
            cell = cells[column, row]
            if not valid[column, row]:
                pass
            elif kinds[column] == _DOUBLE:
                at = _put_double(cell, out, at)
            elif kinds[column] == _INTEGER:
                out[at] = _MINUS
                at = _put_whole(_U(abs(cell)), out, at + (cell < 0))
            else:
                at = _put_text(text, cell, cells[column, row + 1], kinds[column] == _TEXT, out, at)
            out[at] = _COMMA
            at += 1
        out[at - 1], ends[row + 1] = _NEWLINE, at
