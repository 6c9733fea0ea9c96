"""Locks on stage folders. The kernel holds them, so they end with their process, however it dies."""

import errno
import fcntl
import os
from pathlib import Path
from typing import Self

from rrtdm_cli.errors import InputError, OutputInUseError
from rrtdm_cli.storage.folders import private_path


class Locks:
    """Any number of runs may read a folder, or one may write it. Nothing waits."""

    def __init__(self, output: Path) -> None:
        self._output = output
        self._held: dict[Path, int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._held:
            os.close(self._held.popitem()[1])

    def write(self, folder: Path) -> None:
        self._take(folder, fcntl.LOCK_EX)

    def read(self, folder: Path) -> None:
        """A write lock that is already held stays one."""
        if folder not in self._held:
            self._take(folder, fcntl.LOCK_SH)

    def share(self, folder: Path) -> None:
        """Turn a write lock into a read lock."""
        self._take(folder, fcntl.LOCK_SH)

    def _take(self, folder: Path, mode: int) -> None:
        path = private_path(self._output, "locks", folder)
        if folder not in self._held:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                self._held[folder] = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            except OSError as error:
                # Results that are read-only can still be read.
                if mode == fcntl.LOCK_EX or error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
                    raise
                if not path.exists():
                    return
                self._held[folder] = os.open(path, os.O_RDONLY)
        try:
            fcntl.flock(self._held[folder], mode | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OutputInUseError(
                f"{folder} is in use by another run; wait for that run to end, or choose another --output"
            ) from None
        except OSError as error:
            raise InputError(
                f"{path}: cannot be locked ({error.strerror}); choose an --output on a file system with locks"
            ) from None
