"""Folders that carry a stage's unfinished work over to the next run."""

import os
import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

State = TypeVar("State")


@contextmanager
def checkpointing(folder: Path, fingerprint: str, resume: bool) -> Iterator[None]:
    """Inside the block, `folder` is empty or holds what a failed run with the same `fingerprint` left."""
    stamp = folder.with_name(f".{folder.name}.inputs")
    if not (resume and stamp.exists() and stamp.read_bytes() == fingerprint.encode()):
        _clear(folder, stamp)
        folder.parent.mkdir(parents=True, exist_ok=True)
        stamp.write_bytes(fingerprint.encode())
    folder.mkdir(exist_ok=True)
    yield
    _clear(folder, stamp)


def _clear(folder: Path, stamp: Path) -> None:
    # The stamp goes first, so that a half-deleted checkpoint is never resumed.
    stamp.unlink(missing_ok=True)
    if folder.exists():
        shutil.rmtree(folder)


def write_checkpoint(file: Path, arrays: Iterable[tuple[str, np.ndarray]]) -> None:
    """One array after another, so that only one need be in memory. A kill leaves the earlier file."""
    file.parent.mkdir(parents=True, exist_ok=True)
    unfinished = file.with_suffix(".part")
    with unfinished.open("wb") as opened:
        with zipfile.ZipFile(opened, "w") as archive:
            for name, array in arrays:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        opened.flush()
        os.fsync(opened.fileno())
    unfinished.replace(file)


def read_checkpoint(file: Path, read: Callable[[Any], State]) -> tuple[State | None, str]:
    """What `read` makes of its arrays, or else a warning that it is damaged."""
    try:
        with file.open("rb") as opened, np.load(opened) as saved:  # the archive checks its own checksums
            return read(saved), ""
    except (OSError, ValueError, KeyError, IndexError, EOFError, zipfile.BadZipFile) as error:
        return None, f"the checkpoint {file} is damaged ({str(error) or 'it is cut short'}), so the work starts anew"
