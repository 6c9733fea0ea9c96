"""Folders that carry a stage's unfinished work over to the next run."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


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
