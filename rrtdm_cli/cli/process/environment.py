"""Make the process behave the same whatever shell or scheduler started it."""

import atexit
import gc
import os
import signal
import sys

from rrtdm_cli.errors import UNSUPPORTED_SYSTEM, InputError
from rrtdm_cli.machine.blas import hold_blas_to_one_thread


def prepare_process() -> None:
    if sys.platform == "win32":
        print(f"error: {UNSUPPORTED_SYSTEM}", file=sys.stderr)
        sys.exit(InputError.exit_status)
    hold_blas_to_one_thread()
    # The libraries' objects are no garbage. Going over them while importing, compiling and ending only takes time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Names in the parameter file must mean the same files in every locale, and only a new start can change that.
    if sys.getfilesystemencoding() != "utf-8":
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    # Open MPI follows SIGTERM with SIGKILL after a second, too soon for a checkpoint. This one it only passes on.
    signal.signal(signal.SIGUSR1, lambda *_: signal.raise_signal(signal.SIGTERM))
    # With a standard stream closed, the next file opened would take its number and catch stray output.
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:
            os.open(os.devnull, os.O_RDWR)
    if sys.stderr is None:  # which numpy 2.0.0 cannot be imported with
        sys.stderr = os.fdopen(2, "w", closefd=False)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
