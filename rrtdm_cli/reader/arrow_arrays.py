"""Small conveniences for Arrow's arrays."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()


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
    mask = pa.array(unwanted) if isinstance(unwanted, np.ndarray) else unwanted.fill_null(False)
    return pc.if_else(mask, pa.scalar(None, values.type), values) if mask.true_count else values


def flags(mask: pa.Array) -> np.ndarray:
    """A mask for numpy, false where it is null."""
    return np.asarray(mask.fill_null(False).to_numpy(zero_copy_only=False))


def one_array(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
