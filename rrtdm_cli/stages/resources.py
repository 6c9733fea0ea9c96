"""The threads and memory of this process."""

import ctypes
import gc
import os
import platform
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import pyarrow as pa

from rrtdm_cli.cluster.ranks import Ranks
from rrtdm_cli.kernels.threads import available_cores, set_threads, thread_count

Value = TypeVar("Value")

_WORTH_COLLECTING_MB = 50
_peak_after_collecting = 0.0


def use_threads(count: int | None) -> None:
    """None means one for each core."""
    set_threads(count)
    pa.set_cpu_count(thread_count())


@contextmanager
def sharing_cores(ranks: Ranks, threads: int) -> Iterator[None]:
    """Up to `threads` a rank, but no more than its share of the cores that it has in common with other ranks."""
    if ranks.count == 1:
        yield
        return
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(available_cores()))
    rivals = sum(bool(cores & theirs) for theirs in on_this_machine(ranks, cores))
    earlier = thread_count()
    use_threads(min(threads, max(1, len(cores) // rivals)))
    reset_peak_memory()
    try:
        yield
    finally:
        use_threads(earlier)


def on_this_machine(ranks: Ranks, value: Value) -> list[Value]:
    """The values of the ranks that run where this one does."""
    return [theirs for machine, theirs in ranks.gather((platform.node(), value)) if machine == platform.node()]


def give_back_memory() -> None:
    """What has been freed, to the system."""
    pa.default_memory_pool().release_unused()
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def reset_peak_memory() -> None:
    """Measure the peak anew."""
    global _peak_after_collecting
    # A full collection takes longer than a small stage, so it waits until there is something to gain.
    worthwhile = peak_memory_mb() > _peak_after_collecting + _WORTH_COLLECTING_MB
    if worthwhile:
        gc.collect()
    give_back_memory()
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_bytes(b"5")
    if worthwhile:
        _peak_after_collecting = peak_memory_mb()


def peak_memory_mb() -> float:
    """The most resident memory since the last reset; outside Linux, since the process began."""
    with suppress(OSError):
        if found := re.search(rb"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_bytes()):
            return int(found[1]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1024)
