"""Number keys in order of first sight, batch after batch.

Arrow builds its hash table anew in every call, which a stream of batches against millions of IDs cannot afford.
"""

import numpy as np
import pyarrow as pa

from rrtdm_cli.kernels.jit import hot_kernel, inline

# A slot holds a key's hash in its upper half and its number plus one in the lower; 0 is free.
_LOWER = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)
_AHEAD = 128
_MIX = np.uint64(0x9E3779B97F4A7C15)


@inline
def _same(a: np.ndarray, a_start: int, b: np.ndarray, b_start: int, length: int) -> bool:
    different = 0
    for j in range(length):
        different |= a[np.uint64(a_start + j)] ^ b[np.uint64(b_start + j)]
    return different == 0


@inline
def _look_ahead(
    data: np.ndarray,
    offsets: np.ndarray,
    slots: np.ndarray,
    stored: np.ndarray,
    stored_offsets: np.ndarray,
    tags: np.ndarray,
) -> None:
    """Hash some keys into `tags`, and touch what their look-ups will read, so that the cache misses overlap."""
    count, mask = len(offsets) - 1, np.uint64(len(slots) - 1)
    touched = tags[_AHEAD:]
    for i in range(count):
        start, length = offsets[i], offsets[i + 1] - offsets[i]
        if i and start - offsets[i - 1] == length and _same(data, start, data, start - length, length):
            tags[i] = tags[i - 1]
            continue
        mixed = np.uint64(length)
        for j in range(length):
            mixed = (mixed ^ np.uint64(data[np.uint64(start + j)])) * _MIX
            mixed ^= mixed >> _HALF
        tags[i] = (mixed * _MIX) >> _HALF
    for i in range(count):
        touched[i] = slots[tags[i] & mask]
    for i in range(count):
        at = tags[i] & mask
        while slots[at] and slots[at] >> _HALF != tags[i]:
            at = (at + np.uint64(1)) & mask
        touched[i] = max(np.int64(slots[at] & _LOWER) - 1, 0)
    for i in range(count):
        touched[i] = stored_offsets[touched[i]]
    for i in range(count):
        if touched[i] < len(stored):
            touched[i] = stored[touched[i]]


@hot_kernel
def _number(
    data: np.ndarray,
    offsets: np.ndarray,
    wanted: np.ndarray,
    slots: np.ndarray,
    stored: np.ndarray,
    stored_offsets: np.ndarray,
    count: int,
    add: bool,
    numbers: np.ndarray,
    tags: np.ndarray,
) -> int:
    """Look up key i, `data[offsets[i]:offsets[i + 1]]`, by linear probing. Returns the new count of keys."""
    mask = np.uint64(len(slots) - 1)
    for i in range(len(numbers)):
        if i % _AHEAD == 0:
            _look_ahead(data, offsets[i : i + _AHEAD + 1], slots, stored, stored_offsets, tags)
        numbers[i] = -1
        if not wanted[i]:
            continue
        start, length = offsets[i], offsets[i + 1] - offsets[i]
        if (
            i
            and wanted[i - 1]
            and start - offsets[i - 1] == length
            and _same(data, start, data, start - length, length)
        ):
            numbers[i] = numbers[i - 1]
            continue
        tag = tags[i % _AHEAD]
        at = tag & mask
        while slots[at]:
            if slots[at] >> _HALF == tag:
                key = np.int64(slots[at] & _LOWER) - 1
                first = stored_offsets[key]
                if stored_offsets[key + 1] - first == length and _same(data, start, stored, first, length):
                    numbers[i] = key
                    break
            at = (at + np.uint64(1)) & mask
        if numbers[i] < 0 and add:
            first = stored_offsets[count]
            for j in range(length):
                stored[first + j] = data[start + j]
            stored_offsets[count + 1] = first + length
            numbers[i] = count
            count += 1
            slots[at] = (tag << _HALF) | np.uint64(count)
    return count


@hot_kernel
def _rehash(old: np.ndarray, new: np.ndarray) -> None:
    mask = np.uint64(len(new) - 1)
    for slot in old:
        if slot:
            at = (slot >> _HALF) & mask
            while new[at]:
                at = (at + np.uint64(1)) & mask
            new[at] = slot


def _with_room(array: np.ndarray, used: int, needed: int) -> np.ndarray:
    if needed <= len(array):
        return array
    larger = np.empty(max(needed, 2 * len(array)), array.dtype)
    larger[:used] = array[:used]
    return larger


class _Index:
    """Keys are runs of bytes or words. Any number of threads may find at once, but only one may add."""

    # Room is made for this many new keys at a time, so a long batch of repeats does not inflate the table.
    _STEP = 1 << 16

    def __init__(self, word: type) -> None:
        self._slots = np.zeros(16, np.uint64)
        self._data: np.ndarray = np.empty(0, word)
        self._offsets = np.zeros(1, np.int64)
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def _look_up(self, data: np.ndarray, offsets: np.ndarray, wanted: np.ndarray, add: bool) -> np.ndarray:
        numbers = np.empty(len(wanted), np.int32)
        data = data.view()
        data.flags.writeable = False  # one compiled signature for Arrow's buffers and numpy's
        for start in range(0, len(wanted), self._STEP):
            stop = min(start + self._STEP, len(wanted))
            if add:
                self._make_room(stop - start, int(offsets[stop] - offsets[start]))
            keys = (data, offsets[start : stop + 1], wanted[start:stop])
            table = (self._slots, self._data, self._offsets)
            count = _number(*keys, *table, self._count, add, numbers[start:stop], np.empty(2 * _AHEAD, np.uint64))
            if add:
                self._count = count
        return numbers

    def _make_room(self, keys: int, words: int) -> None:
        used = int(self._offsets[self._count])
        self._data = _with_room(self._data, used, used + words)
        self._offsets = _with_room(self._offsets, self._count + 1, self._count + keys + 1)
        if 3 * (self._count + keys) > 2 * len(self._slots):
            larger = np.zeros(1 << (3 * (self._count + keys) // 2).bit_length(), np.uint64)
            _rehash(self._slots, larger)
            self._slots = larger


class TextIndex(_Index):
    """Numbers for texts. A null gives -1, as does a text that `find` does not know."""

    def __init__(self, texts: pa.Array | pa.ChunkedArray | None = None) -> None:
        super().__init__(np.uint8)
        if texts is not None:
            self.add(texts)

    def add(self, texts: pa.Array | pa.ChunkedArray) -> np.ndarray:
        return self._texts(texts, add=True)

    def find(self, texts: pa.Array | pa.ChunkedArray) -> np.ndarray:
        return self._texts(texts, add=False)

    def keys(self) -> pa.Array:
        """The texts, by number."""
        offsets = self._offsets[: self._count + 1]
        return pa.LargeStringArray.from_buffers(
            self._count, pa.py_buffer(offsets), pa.py_buffer(self._data[: offsets[-1]])
        )

    def _texts(self, texts: pa.Array | pa.ChunkedArray, add: bool, wanted: np.ndarray | None = None) -> np.ndarray:
        if len(texts) == 0:
            return np.empty(0, np.int32)
        if isinstance(texts, pa.ChunkedArray):
            return np.concatenate([self._texts(chunk, add) for chunk in texts.chunks])
        if pa.types.is_dictionary(texts.type):
            # Each entry in use is looked up once; such keys are numbered in the dictionary's order.
            entries = len(texts.dictionary)
            picks = texts.indices.cast(pa.int32()).fill_null(entries).to_numpy()
            used = np.zeros(entries + 1, bool)
            used[picks] = True
            return np.append(self._texts(texts.dictionary, add, used[:-1]), np.int32(-1))[picks]
        texts = texts.cast(pa.large_string())
        _, offset_buffer, data_buffer = texts.buffers()
        offsets = np.frombuffer(offset_buffer, np.int64, len(texts) + 1, 8 * texts.offset).copy()
        valid = np.array(texts.is_valid(), bool)
        data = np.frombuffer(data_buffer or b"", np.uint8)
        return self._look_up(data, offsets, valid if wanted is None else valid & wanted, add)


class RowIndex(_Index):
    """Numbers for rows of `width` 64-bit integers. A row that is not `wanted`, or unknown to `find`, gives -1."""

    def __init__(self, width: int) -> None:
        super().__init__(np.int64)
        self._width = width

    def add(self, rows: np.ndarray, wanted: np.ndarray | None = None) -> np.ndarray:
        return self._rows(rows, wanted, add=True)

    def find(self, rows: np.ndarray, wanted: np.ndarray | None = None) -> np.ndarray:
        return self._rows(rows, wanted, add=False)

    def keys(self) -> np.ndarray:
        """The rows, by number."""
        return self._data[: self._count * self._width].reshape(self._count, self._width)

    def _rows(self, rows: np.ndarray, wanted: np.ndarray | None, add: bool) -> np.ndarray:
        data = np.ascontiguousarray(rows, np.int64).reshape(-1)
        offsets = np.arange(len(rows) + 1, dtype=np.int64) * self._width
        return self._look_up(data, offsets, np.ones(len(rows), bool) if wanted is None else wanted, add)
