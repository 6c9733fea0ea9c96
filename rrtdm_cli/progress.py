"""The log, and progress as a bar on a terminal or as plain lines elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

logger = logging.getLogger("rrtdm")


class _Log:
    """Speaks only where the process has set up logging. Python's last resort would print from inside a library."""

    def __init__(self) -> None:
        self._collected: list[list[str]] = []

    def info(self, message: str, *arguments: object) -> None:
        logger.info(message, *arguments)

    def warning(self, message: str, *arguments: object) -> None:
        for warnings in self._collected:
            warnings.append(message % arguments if arguments else message)
        if logger.hasHandlers():
            logger.warning(message, *arguments)

    @contextmanager
    def collecting(self) -> Iterator[list[str]]:
        """The warnings that are given inside the block."""
        self._collected.append(warnings := list[str]())
        try:
            yield warnings
        finally:
            self._collected.pop()


log = _Log()

SECONDS_BETWEEN_LINES = 15.0

_bars = False


def show_bars(wanted: bool) -> None:
    global _bars
    _bars = wanted


@contextmanager
def progress(description: str, total: int | None, unit: str) -> Iterator[Callable[..., None]]:
    """Yield `advance(count, note="")`."""
    from tqdm import tqdm

    on_terminal = _bars and sys.stderr is not None and sys.stderr.isatty()
    done, last_line = 0, time.monotonic()

    def advance(count: int, note: str = "") -> None:
        nonlocal done, last_line
        done += count
        bar.set_postfix_str(note, refresh=False)
        bar.update(count)
        if not on_terminal and time.monotonic() - last_line >= SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            of_total = f" of {total:,}" if total else ""
            log.info("%s: %s%s %s%s", description, f"{done:,}", of_total, unit, f", {note}" if note else "")

    with tqdm(desc=description, total=total, unit=f" {unit}", disable=not on_terminal, leave=False, delay=0.5) as bar:
        yield advance
