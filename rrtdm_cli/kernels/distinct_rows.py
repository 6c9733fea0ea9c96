"""Find the distinct rows of one batch, so that whatever depends on their values alone is done once for each."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from rrtdm_cli.kernels.jit import hot_kernel

_MIX = np.uint64(0x9E3779B97F4A7C15)
_ALL_KEYS = 1 << 64


class Distinct(NamedTuple):
    """In order of first sight. All int32."""

    first: np.ndarray  # each one's first row
    times: np.ndarray  # how many rows it has
    number: np.ndarray  # of each row


def distinct_rows(columns: Sequence[pa.Array | np.ndarray], rows: int | None = None) -> Distinct:
    """A null is a value of its own, and doubles are compared by their bits. `rows` is needed without columns."""
    keys, span = np.zeros(len(columns[0]) if rows is None else rows, np.int64), 1
    if not len(keys):
        return Distinct(*np.empty((3, 0), np.int32))
    # Each column is a digit of the key. Sums that wrap round stay distinct while the span fits 64 bits.
    for digits in (part for column in columns for part in _integers(column)):
        width = int(digits.max()) - int(digits.min()) + 1
        if span * width > _ALL_KEYS:
            so_far, own = _first_seen(keys, span), _first_seen(digits.astype(np.int64), width)
            keys, span, digits, width = so_far.number.astype(np.int64), len(so_far.first), own.number, len(own.first)
        if width > 1:
            if span > 1:
                keys *= np.uint64(width).astype(np.int64)
            np.add(keys, digits, out=keys, dtype=np.int64, casting="unsafe")
            span *= width
    return _first_seen(keys, span)


def _integers(column: pa.Array | np.ndarray) -> Iterator[np.ndarray]:
    if isinstance(column, np.ndarray):
        yield column.view(f"i{column.itemsize}")
        return
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        column = column.dictionary_encode()
    values = column.indices if pa.types.is_dictionary(column.type) else column
    if pa.types.is_boolean(values.type):
        values = values.cast(pa.int8())
    if values.null_count:
        yield np.asarray(values.is_valid()).view(np.int8)
    values = values.view(pa.from_numpy_dtype(np.dtype(f"i{values.type.bit_width // 8}")))
    yield (values.fill_null(0) if values.null_count else values).to_numpy()


def _first_seen(keys: np.ndarray, span: int) -> Distinct:
    most = min(span, len(keys))
    slots = np.zeros(max(1 << (3 * most // 2).bit_length(), 1 << 10), np.int32)
    first, count, number = np.empty(most, np.int32), np.zeros(most, np.int32), np.empty(len(keys), np.int32)
    found = _number_keys(keys, np.uint64(65 - len(slots).bit_length()), slots, first, count, number)
    return Distinct(first[:found], count[:found], number)


@hot_kernel
def _number_keys(
    keys: np.ndarray, shift: np.uint64, slots: np.ndarray, first: np.ndarray, count: np.ndarray, number: np.ndarray
) -> int:
    """Linear probing; a slot holds a key's number plus one. A run of equal keys is looked up once."""
    mask, found, row = np.uint64(len(slots) - 1), 0, 0
    while row < len(keys):
        key, start = keys[row], row
        at = (np.uint64(key) * _MIX) >> shift
        while slots[at] and keys[first[slots[at] - 1]] != key:
            at = (at + np.uint64(1)) & mask
        if not slots[at]:
            first[found] = row
            found += 1
            slots[at] = found
        own = slots[at] - 1
        while row < len(keys) and keys[row] == key:
            number[row] = own
            row += 1
        count[own] += row - start
    return found
