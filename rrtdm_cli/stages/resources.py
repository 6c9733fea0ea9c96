"""The threads and memory of this process."""

import ctypes
import gc
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path

import pyarrow as pa

from rrtdm_cli.kernels.threads import set_threads, thread_count


def use_threads(count: int | None) -> None:
    """None means one for each core."""
    set_threads(count)
    pa.set_cpu_count(thread_count())


def reset_peak_memory() -> None:
    """Give freed memory back to the system, and measure the peak anew."""
    gc.collect()
    gc.freeze()  # what lives between stages is mostly numba, which takes long to search again
    pa.default_memory_pool().release_unused()
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_bytes(b"5")


def peak_memory_mb() -> float:
    """The most resident memory since the last reset; outside Linux, since the process began."""
    with suppress(OSError):
        if found := re.search(rb"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_bytes()):
            return int(found[1]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1024)
