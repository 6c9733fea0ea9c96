"""Build a folder aside and put it in place whole, so that a kill at any moment leaves the old one or the new."""

import ctypes
import json
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rrtdm_cli.errors import InputError
from rrtdm_cli.progress import log

# Lists what rrtdm put in a folder. Nothing else in a published folder is ever deleted.
CONTENTS = ".rrtdm-contents"
SET_ASIDE = "set-aside"

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2
_SYNC_FILE_RANGE_WRITE = 2
_SECONDS_BETWEEN_WRITES = 0.25


def private_path(output: Path, purpose: str, folder: Path) -> Path:
    """A path that stands for a stage's folder in the output's hidden bookkeeping."""
    return output / ".rrtdm" / purpose / ".".join(folder.relative_to(output).parts)


@contextmanager
def building(output: Path, folder: Path) -> Iterator[Path]:
    """Yield an empty folder, which takes the place of `folder` if the block succeeds. Hold its write lock."""
    recover(output, folder)
    _check_replaceable(folder)
    work = private_path(output, "work", folder)
    work.mkdir(parents=True)
    try:
        with _writing_behind(work):
            yield work
        _seal(work)
        _check_replaceable(folder)
        folder.parent.mkdir(exist_ok=True)
        if not folder.exists():
            work.rename(folder)
        elif not _exchange(work, folder):
            retired = private_path(output, "retired", folder)
            retired.parent.mkdir(exist_ok=True)
            folder.rename(retired)
            work.rename(folder)
        _flush(folder.parent)
    finally:
        recover(output, folder)


def withdraw(output: Path, folder: Path) -> Path:
    """Move a published folder to where no script looks for it. Hold its write lock."""
    aside = output / SET_ASIDE / "switched-off" / folder.relative_to(output)
    if aside.exists():
        _discard(aside, output)
    aside.parent.mkdir(parents=True, exist_ok=True)
    return folder.rename(aside)


def recover(output: Path, folder: Path) -> None:
    """Clear up after a build, finished or not. Hold the folder's write lock."""
    retired = private_path(output, "retired", folder)
    if retired.exists() and not folder.exists():
        retired.rename(folder)
    for leftover in (retired, private_path(output, "work", folder)):
        if leftover.exists():
            _discard(leftover, output)


def _check_replaceable(folder: Path) -> None:
    if not os.path.lexists(folder):
        return
    if folder.is_symlink() or not folder.is_dir() or (_contents(folder) is None and any(folder.iterdir())):
        raise InputError(f"{folder}: was not made by rrtdm, so it is not replaced; move it, or choose another --output")


def _contents(folder: Path) -> set[str] | None:
    try:
        return {CONTENTS, *json.loads((folder / CONTENTS).read_bytes())}
    except (OSError, ValueError, TypeError):
        return None


@contextmanager
def _writing_behind(work: Path) -> Iterator[None]:
    """Have Linux start writing the files to disk as they grow, so that the flush at the end has little to wait for."""
    done = threading.Event()

    def keep_writing() -> None:
        while not done.wait(_SECONDS_BETWEEN_WRITES):
            with suppress(OSError, AttributeError):  # a file may go meanwhile; the flush reports what matters
                for path in filter(Path.is_file, work.rglob("*")):
                    with path.open("rb", buffering=0) as file:
                        whole = (ctypes.c_int64(0), ctypes.c_int64(0))
                        ctypes.CDLL(None).sync_file_range(file.fileno(), *whole, _SYNC_FILE_RANGE_WRITE)

    (writer := threading.Thread(target=keep_writing, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        writer.join()


def _seal(work: Path) -> None:
    paths = sorted(work.rglob("*"))
    (work / CONTENTS).write_text(json.dumps([path.relative_to(work).as_posix() for path in paths]), encoding="utf-8")
    # A full disk or a network file system may report a failed write only now.
    for path in [*paths, work / CONTENTS, work]:
        _flush(path)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        if not path.is_dir():  # some file systems cannot flush a folder
            raise
    finally:
        os.close(descriptor)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    with suppress(AttributeError):
        renameat2 = ctypes.CDLL(None).renameat2
        return renameat2(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE) == 0
    return False


def _discard(leftover: Path, output: Path) -> None:
    """Delete a folder, but for what a user added while it was published."""
    ours = _contents(leftover)
    names = [] if ours is None else sorted(path.relative_to(leftover) for path in leftover.rglob("*"))
    added = [name for name in names if ours and name.as_posix() not in ours]
    if added:
        (output / SET_ASIDE).mkdir(exist_ok=True)
        kept = Path(tempfile.mkdtemp(prefix=f"{leftover.name}-", dir=output / SET_ASIDE))
        shutil.copymode(leftover, kept)
        for name in added:
            if name.parent not in added:
                (kept / name).parent.mkdir(parents=True, exist_ok=True)
                (leftover / name).rename(kept / name)
        log.warning("%s was not written by rrtdm, and is now in %s", added[0], kept)
    shutil.rmtree(leftover)
