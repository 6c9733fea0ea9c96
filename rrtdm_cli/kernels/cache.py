"""Where compiled kernels are kept."""

import functools
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from rrtdm_cli.progress import log

_HERE = Path(__file__).parent
SHARED_SOURCES = ("jit.py", "blocks.py", "lanes.py")  # the only files that kernels in other files may call

on_miss: list[Callable[[], None]] = []  # called before a kernel is compiled


class KernelFiles:
    """Keeps each compiled form of a kernel in a file that is named after all it depends on.

    numba numbers these files in an index. Two runs that compile at once, for other types or processors, or one that is
    killed between index and file, would then leave the wrong code under a number.
    """

    def __init__(self, numbered: Any) -> None:
        self._files = numbered

    def load(self, key: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return self._files._load_data(self._name(key))
        _say_compiling()
        for function in on_miss:
            function()

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk only costs the next run its compiling
            self._files._save_data(self._name(key), data)

    def _name(self, key: Any) -> str:
        identity = repr((key, self._files._source_stamp, self._files._version))
        return (
            f"{self._files._index_name.removesuffix('.nbi')}.{hashlib.sha256(identity.encode()).hexdigest()[:24]}.nbc"
        )


@functools.cache
def _say_compiling() -> None:
    log.info("compiling numerical code, which takes up to a few minutes after an install; later runs reuse it")


def cache_folder() -> Path | None:
    """The first usable folder, named after the source of the helpers that kernels in other files call."""
    source = b"".join((_HERE / name).read_bytes() for name in SHARED_SOURCES)
    name = f"kernels-{hashlib.sha256(source).hexdigest()[:12]}"
    for parent in _candidates():
        try:
            (parent / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=parent / name).close()
        except OSError:
            continue
        return parent / name
    return None


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "rrtdm"
    yield _HERE / "__pycache__"
    if cache_home := os.environ.get("XDG_CACHE_HOME"):
        yield Path(cache_home) / "rrtdm"
    if home := os.environ.get("HOME"):
        yield Path(home) / ".cache" / "rrtdm"
    try:
        private = Path(tempfile.gettempdir()) / f"rrtdm-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
    except OSError:
        return
    # The cache holds code, so a folder that someone else can write to will not do.
    if status.st_uid == os.getuid() and not status.st_mode & 0o077:
        yield private
