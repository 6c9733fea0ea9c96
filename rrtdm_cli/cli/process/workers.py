"""Under `mpiexec`, the first rank runs the command, and the others help it to solve."""

import importlib
import os
import signal
import sys
import time
from collections.abc import Callable
from typing import NoReturn

from rrtdm_cli.errors import InputError, Interrupted, RrtdmError
from rrtdm_cli.machine import signals
from rrtdm_cli.progress import show_bars

# The names of the count and the rank, as MPICH, Intel MPI and Slurm set them, and as Open MPI does.
_LAUNCHERS = (("PMI_SIZE", "PMI_RANK"), ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("SLURM_NTASKS", "PMIX_RANK"))


def refuse_separate_tasks() -> None:
    """`srun` without an MPI plugin starts each task as a whole command, and all but one would meet the lock."""
    count, rank = (os.environ.get(name, "") for name in ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"))
    # A task's own script may well start a command of its own, such as one for each model.
    is_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    if is_task and count.isdigit() and rank.isdigit() and int(count) > 1:
        _refuse(
            int(rank),
            f"srun started {count} tasks without MPI, so each would do all the work; add `--mpi=pmi2` or `--mpi=pmix` "
            "(see `srun --mpi=list`), or `--ntasks=1`. For unlike commands side by side, start each from a script",
        )


def launched() -> tuple[int, int]:
    """The number of ranks and this one's, without starting MPI."""
    for names in _LAUNCHERS:
        count, rank = (os.environ.get(name, "") for name in names)
        if count.isdigit() and rank.isdigit():
            return int(count), int(rank)
    return 1, 0


def run_on_ranks(command: Callable[[], None]) -> None:
    count, rank = launched()
    try:
        from rrtdm_cli.cluster.mpi import MpiRanks
    except (ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        _refuse(
            rank,
            f"started as {count} ranks, but MPI cannot be loaded ({cause}); "
            "install the extra `rrtdm[mpi]`, and an MPI library such as `pip install mpich`",
        )
    from rrtdm_cli.cluster.ranks import set_world

    ranks = MpiRanks()
    if ranks.count != count:
        _refuse(
            rank, f"started as {count} ranks, but MPI sees {ranks.count}; use the `mpiexec` of mpi4py's MPI library"
        )
    set_world(ranks)
    if ranks.rank:
        _serve(ranks.serve, ranks.abort, ranks.rank)
        return
    status = RrtdmError.exit_status
    try:
        command()
    except SystemExit as end:
        status = end.code if isinstance(end.code, int) else status
        raise
    finally:
        ranks.dismiss(status)


def _refuse(rank: int, message: str) -> NoReturn:
    if rank == 0:
        print(f"error: {message}", file=sys.stderr, flush=True)
    else:
        time.sleep(1)  # a launcher may end all ranks with the first that exits
    sys.exit(InputError.exit_status)


def _serve(serve: Callable[[], None], abort: Callable[[int], NoReturn], rank: int) -> None:
    show_bars(False)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # the first rank ends the job
    try:
        importlib.import_module("rrtdm_cli.stages.solve")  # while the first rank checks what is fresh
        with signals.owning():
            serve()
    except Exception as error:
        # Others may have failed alike. The lowest rank speaks first, and its abort ends the rest before they do.
        time.sleep(60 if isinstance(error, Interrupted) else 1 + 0.3 * min(rank, 10))
        from rrtdm_cli.cli.process.failures import report
        from rrtdm_cli.cli.process.logs import logging_session

        with logging_session():
            status = report(error)
        abort(status)
