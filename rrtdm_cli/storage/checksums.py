"""Checksums of files' contents."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from rrtdm_cli.kernels.threads import each

# Pieces are hashed side by side, and a file's checksum is the hash of its pieces' hashes.
_PIECE = 1 << 25
_BUFFER = 1 << 20


def checksums(paths: Iterable[Path]) -> dict[Path, str]:
    totals = {path: hashlib.sha256() for path in paths}
    pieces = [(path, start) for path in totals for start in range(0, path.stat().st_size, _PIECE)]
    for (path, _), digest in zip(pieces, each(_hash_piece, pieces), strict=True):
        totals[path].update(digest)
    return {path: total.hexdigest()[:32] for path, total in totals.items()}


def _hash_piece(piece: tuple[Path, int]) -> bytes:
    path, start = piece
    digest = hashlib.sha256()
    with path.open("rb", buffering=0) as file:
        file.seek(start)
        while block := file.read(min(_BUFFER, start + _PIECE - file.tell())):
            digest.update(block)
    return digest.digest()


def is_older(path: Path, time: float) -> bool:
    """Whether the file, and any link on the way to it, was last changed before then, by a stamp that nobody sets."""
    try:
        links = [part for part in (path, *path.absolute().parents) if part.is_symlink()]
        return 0 < max([path.stat().st_ctime, *(link.lstat().st_ctime for link in links)]) < time
    except OSError:
        return False


class UserFiles:
    """The checksums of the user's files, each read once unless it is written to meanwhile."""

    ABSENT = "absent"

    def __init__(self) -> None:
        self._seen: dict[Path, tuple[tuple[int, ...] | None, str]] = {}

    def checksums(self, paths: list[Path]) -> dict[Path, str]:
        """A file that cannot be read is ABSENT; the stage that needs it can best say why."""
        stamps = {path: _stamp(path) for path in paths if self.touched(path)}
        found = checksums(path for path, stamp in stamps.items() if stamp)
        self._seen |= {path: (stamp, found.get(path, self.ABSENT)) for path, stamp in stamps.items()}
        return {path: self._seen[path][1] for path in paths}

    def touched(self, path: Path) -> bool:
        return path not in self._seen or self._seen[path][0] != _stamp(path)


def _stamp(path: Path) -> tuple[int, ...] | None:
    if not os.access(path, os.R_OK) or not path.is_file():
        return None
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
