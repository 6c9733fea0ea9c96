"""After an install, compile the later stages' kernels on idle cores while `run` compiles the earlier ones.

numba compiles on one core of a process, so these are other processes. They only fill the kernels' cache.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rrtdm_cli.cli.process.workers import launched
from rrtdm_cli.kernels import cache
from rrtdm_cli.kernels.threads import thread_count

_MOST_HELPERS = 4  # each takes 0.3 GB


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """The helpers start when a kernel is first missed, and end with the block."""
    helpers: list[subprocess.Popen] = []

    def start() -> None:
        cache.on_miss.clear()
        count = min(thread_count() - 1, _MOST_HELPERS)
        for number in range(count):
            command = [sys.executable, "-P", "-m", "rrtdm_cli.kernels.usual_kernels", str(number), str(count)]
            with suppress(OSError):
                silent = subprocess.DEVNULL
                helpers.append(subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent))

    cache.on_miss[:] = [start] if launched()[0] == 1 else []
    try:
        yield
    finally:
        cache.on_miss.clear()
        for helper in helpers:
            helper.kill()
            helper.wait()
