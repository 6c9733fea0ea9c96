"""Turn errors and signals into a message and an exit status."""

import errno
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from rrtdm_cli.errors import InputError, Interrupted, RrtdmError
from rrtdm_cli.machine import signals
from rrtdm_cli.progress import logger

_BAD_PATH = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.EEXIST)


@contextmanager
def reporting_failures() -> Iterator[None]:
    received: list[signal.Signals] = []
    try:
        with signals.owning(), _raising_on_signals(received):
            yield
    except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
        raise
    except (Exception, KeyboardInterrupt) as error:
        # A library may have wrapped the signal's exception in one of its own.
        if received:
            logger.error("stopped by %s; finished stages are kept, so run it again to go on", received[0].name)
            raise click.exceptions.Exit(128 + received[0]) from None
        raise click.exceptions.Exit(report(error)) from None


def report(error: BaseException) -> int:
    if isinstance(error, RrtdmError):
        logger.error("%s", error)
        return error.exit_status
    if isinstance(error, OSError):
        cause = f"{error.filename}: {error.strerror}" if error.filename else f"cannot read or write: {error}"
        if error.errno in _BAD_PATH:
            logger.error("%s; check the path and its permissions", cause)
            return InputError.exit_status
        logger.error("%s; check that the disk has room, then run again. Earlier results are whole", cause)
    elif isinstance(error, MemoryError):
        logger.error("out of memory; close other programs, or use a larger machine. Earlier results are whole")
    else:
        logger.error("a fault in rrtdm itself; please report it with these lines", exc_info=error)
    return RrtdmError.exit_status


@contextmanager
def _raising_on_signals(received: list[signal.Signals]) -> Iterator[None]:
    def stop(number: int, _frame: Any) -> None:
        received.append(signal.Signals(number))
        raise KeyboardInterrupt if number == signal.SIGINT else Interrupted("stopped by SIGTERM")

    def repeat_if_swallowed(unraisable: Any) -> None:
        # Python drops an exception that is raised inside a finaliser or a callback from C.
        if received and isinstance(unraisable.exc_value, Interrupted | KeyboardInterrupt):
            timer = threading.Timer(0.05, signal.raise_signal, [received[0]])
            timer.daemon = True
            timer.start()
        else:
            earlier_hook(unraisable)

    numbers = [number for number in (signal.SIGTERM, signal.SIGINT) if signal.getsignal(number) != signal.SIG_IGN]
    earlier = {number: signal.signal(number, stop) for number in numbers}
    earlier_hook, sys.unraisablehook = sys.unraisablehook, repeat_if_swallowed
    try:
        yield
    finally:
        sys.unraisablehook = earlier_hook
        for number, handler in earlier.items():
            signal.signal(number, handler)
