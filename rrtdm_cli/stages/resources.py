"""The threads and memory of this process."""

import ctypes
import gc
import os
import platform
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import pyarrow as pa

from rrtdm_cli.cluster.ranks import Ranks
from rrtdm_cli.kernels.threads import set_threads, thread_count
from rrtdm_cli.machine.blas import blas_is_held
from rrtdm_cli.machine.cores import available_cores, own_cores
from rrtdm_cli.progress import log

Value = TypeVar("Value")

_OPEN_MPI = "OMPI_COMM_WORLD_SIZE"
_THREADS_OF_A_CORE = 2
_WORTH_COLLECTING_MB = 50
_peak_after_collecting = 0.0


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """None means one for each core. BLAS is held to one, since its sums depend on its threads."""
    ours, arrows = thread_count(), pa.cpu_count()
    with ExitStack() as stack:
        if not blas_is_held():
            import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
            from threadpoolctl import threadpool_limits

            stack.enter_context(threadpool_limits(1))
        stack.callback(pa.set_cpu_count, arrows)
        stack.callback(set_threads, ours)
        set_threads(count)
        pa.set_cpu_count(thread_count())
        yield


@contextmanager
def sharing_cores(ranks: Ranks, threads: int) -> Iterator[None]:
    """Up to `threads` a rank, but no more than its share of the cores that it has in common with other ranks."""
    cores = own_cores()
    neighbours = on_this_machine(ranks, cores)
    if ranks.count > 1 or _OPEN_MPI in os.environ:
        _warn_of_binding(threads, len(cores), len(set().union(*neighbours)))
    if ranks.count == 1:
        yield
        return
    rivals = sum(bool(cores & theirs) for theirs in neighbours)
    with using_threads(min(threads, max(1, available_cores() // rivals))):
        reset_peak_memory()
        yield


def _warn_of_binding(threads: int, own: int, in_use: int) -> None:
    """Unasked, Open MPI binds each of one or two ranks to one core. Under Slurm the others may be another job's."""
    total = os.cpu_count() or 1
    by_default = _OPEN_MPI in os.environ and "SLURM_JOB_ID" not in os.environ and own <= _THREADS_OF_A_CORE
    if own < total and (threads > own or (by_default and in_use < total)):
        log.warning(
            "this rank is bound to %d of the machine's %d cores, and can use no more threads than that; "
            "give mpiexec `--bind-to none`, or srun `--cpus-per-task`",
            *(own, total),
        )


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
