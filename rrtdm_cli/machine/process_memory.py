"""The memory that this process has taken."""

import gc
import math
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path

import pyarrow as pa

from rrtdm_cli.machine.pages import trim_heap

_WORTH_COLLECTING_MB = 50
_peak_after_collecting: float | None = None


def give_back_memory() -> None:
    """What has been freed, to the system."""
    pa.default_memory_pool().release_unused()
    trim_heap()


def reset_peak_memory() -> None:
    """Measure the peak anew."""
    global _peak_after_collecting
    # A full collection takes longer than a small stage, so it waits until there is something to gain.
    worthwhile = peak_memory_mb() > (_peak_after_collecting or math.inf) + _WORTH_COLLECTING_MB
    if worthwhile:
        gc.collect()
    give_back_memory()
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_bytes(b"5")
    if worthwhile or _peak_after_collecting is None:
        _peak_after_collecting = peak_memory_mb()


def peak_memory_mb() -> float:
    """The most resident memory since the last reset; outside Linux, since the process began."""
    with suppress(OSError):
        if found := re.search(rb"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_bytes()):
            return int(found[1]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1024)
