"""Where compiled kernels are kept."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

_HERE = Path(__file__).parent


def cache_folder() -> Path | None:
    """The first usable folder, named after the source of the helpers that kernels in other files call."""
    source = b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.py")))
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
