"""Keep a dataclass of arrays as one .npy file a field."""

import ctypes
import dataclasses
import mmap
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

Arrays = TypeVar("Arrays")


def save_arrays(folder: Path, arrays: Any) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for field in dataclasses.fields(arrays):
        np.save(folder / f"{field.name}.npy", getattr(arrays, field.name), allow_pickle=False)


def load_arrays(folder: Path, kind: type[Arrays]) -> Arrays:
    """The arrays are mapped, so only what is used becomes resident."""
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    return kind(**{field.name: load_array(folder / f"{field.name}.npy") for field in fields})


def load_array(path: Path) -> np.ndarray:
    # Copy-on-write, since numba would compile every kernel a second time for read-only arrays.
    return np.asarray(np.load(path, mmap_mode="c", allow_pickle=False))


def release(stretch: np.ndarray) -> None:
    """Let an unchanged stretch of a loaded array leave resident memory until it is next read. Others are left alone."""
    owner: Any = stretch
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and stretch.nbytes >= 1 << 20:
        offset = stretch.ctypes.data - np.frombuffer(owner, np.uint8).ctypes.data
        owner.madvise(mmap.MADV_DONTNEED, offset - offset % mmap.PAGESIZE, stretch.nbytes)


def discard(stretch: np.ndarray) -> None:
    """Give back the memory under a contiguous stretch that will not be read again. Its values are lost."""
    skipped = -stretch.ctypes.data % mmap.PAGESIZE
    if (length := (stretch.nbytes - skipped) // mmap.PAGESIZE * mmap.PAGESIZE) > 0:
        start = ctypes.c_void_p(stretch.ctypes.data + skipped)
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(length), mmap.MADV_DONTNEED)
