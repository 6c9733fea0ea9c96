"""Give the memory under parts of large arrays back to the system."""

import ctypes
import mmap
from contextlib import suppress
from typing import Any

import numpy as np


def trim_heap() -> None:
    """What has been freed within it."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def release(stretch: np.ndarray) -> None:
    """Let an unchanged stretch of a loaded array leave resident memory until it is next read. Others are left alone."""
    owner: Any = stretch
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and stretch.nbytes >= 1 << 20:
        offset = stretch.ctypes.data - np.frombuffer(owner, np.uint8).ctypes.data
        owner.madvise(mmap.MADV_DONTNEED, offset - offset % mmap.PAGESIZE, stretch.nbytes)
