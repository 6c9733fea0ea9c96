"""Small conveniences for Arrow's arrays."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()


def is_coded(values: pa.Array) -> bool:
    """Whether it is text, held as indices into a dictionary of distinct texts. Some of those may be unused."""
    return isinstance(values, pa.DictionaryArray)


def spelled(values: pa.Array) -> pa.Array:
    return values.dictionary_decode() if is_coded(values) else values


def text_bytes(texts: pa.Array) -> np.ndarray:
    """The characters of all the texts, end to end."""
    _, offsets, data = texts.buffers()
    if len(texts) == 0 or data is None:
        return np.empty(0, np.uint8)
    bounds = np.frombuffer(offsets, np.int64)
    return np.frombuffer(data, np.uint8)[bounds[texts.offset] : bounds[texts.offset + len(texts)]]


def line_ends(block: bytes) -> np.ndarray:
    return np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1


def cut_at(block: bytes | np.ndarray, ends: np.ndarray) -> pa.Array:
    """The texts up to each of the `ends`, without a copy."""
    return pa.LargeStringArray.from_buffers(len(ends), pa.py_buffer(np.append(0, ends)), pa.py_buffer(block))


def without(values: pa.Array, unwanted: pa.Array | np.ndarray) -> pa.Array:
    """Null where `unwanted` is true."""
    if is_coded(values):
        return pa.DictionaryArray.from_arrays(without(values.indices, unwanted), values.dictionary, safe=False)
    if isinstance(unwanted, np.ndarray) and not unwanted.any():
        return values
    mask = pa.array(unwanted) if isinstance(unwanted, np.ndarray) else unwanted.fill_null(False)
    return pc.if_else(mask, pa.scalar(None, values.type), values) if mask.true_count else values


def flags(mask: pa.Array) -> np.ndarray:
    """A mask for numpy, false where it is null."""
    if isinstance(mask, pa.ChunkedArray) or not len(mask):
        return np.asarray(mask.fill_null(False).to_numpy(zero_copy_only=False))
    mask = mask.fill_null(False) if mask.null_count else mask
    bits = np.frombuffer(mask.buffers()[1], np.uint8)[mask.offset // 8 :]  # many times faster than Arrow's own way
    return np.unpackbits(bits, count=mask.offset % 8 + len(mask), bitorder="little")[mask.offset % 8 :].view(bool)


def one_array(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
