"""Ranks that run on one machine divide its cores."""

import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

from rrtdm_cli.cluster.ranks import Ranks
from rrtdm_cli.kernels.thread_limits import using_threads
from rrtdm_cli.machine.cores import available_cores, own_cores
from rrtdm_cli.machine.process_memory import reset_peak_memory
from rrtdm_cli.progress import log

Value = TypeVar("Value")

_OPEN_MPI = "OMPI_COMM_WORLD_SIZE"
_THREADS_OF_A_CORE = 2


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
