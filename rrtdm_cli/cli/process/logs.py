"""Where the log goes: standard error, and a file in the output folder."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rrtdm_cli.progress import logger, show_bars

LOG_FILE = "rrtdm.log"


def _kind(record: logging.LogRecord) -> bool:
    record.kind = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
    return True


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Losing the terminal must not end an evaluation.
        with suppress(OSError, ValueError):
            if sys.stderr is not None:
                wipe_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
                print(wipe_bar + self.format(record), file=sys.stderr, flush=True)


class _File(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported once, by the stage that meets it."""


_console = _Console()
_console.addFilter(_kind)
_console.setFormatter(logging.Formatter("%(kind)s%(message)s"))


@contextmanager
def logging_session() -> Iterator[None]:
    earlier = set(logger.handlers)
    logger.setLevel(logging.INFO)
    logger.addHandler(_console)
    set_quiet(False)
    try:
        yield
    finally:
        for handler in set(logger.handlers) - earlier:
            logger.removeHandler(handler)
            with suppress(OSError):
                handler.close()


def set_quiet(quiet: bool) -> None:
    """Keep standard error to warnings and errors. The log file still gets everything."""
    _console.setLevel(logging.WARNING if quiet else logging.INFO)
    show_bars(not quiet)


def log_to_folder(output: Path, heading: str) -> None:
    output.mkdir(parents=True, exist_ok=True)
    handler = _File(output / LOG_FILE, encoding="utf-8", errors="backslashreplace")
    handler.addFilter(_kind)
    handler.setFormatter(logging.Formatter("%(asctime)s [%(process)d] %(kind)s%(message)s", "%Y-%m-%d %H:%M:%S"))
    handler.handle(logging.makeLogRecord({"msg": heading, "levelno": logging.INFO}))
    logger.addHandler(handler)
