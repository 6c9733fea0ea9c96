"""Keep an estimate's state on disk, so that a rerun goes on from it."""

import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from rrtdm_cli.progress import log


class SavedState:
    def __init__(self, file: Path, label: str) -> None:
        self._file, self._label = file, label

    def load(self, names: list[str]) -> dict[str, Any] | None:
        if not self._file.exists():
            return None
        try:
            with self._file.open("rb") as file, np.load(file) as saved:  # the archive checks its own checksums
                arrays = {name: saved[name][()] for name in names}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            log.warning("%s: the checkpoint %s is damaged (%s), so it starts anew", self._label, self._file, error)
            return None
        log.info("%s: going on from its checkpoint", self._label)
        return arrays

    def save(self, arrays: dict[str, Any]) -> None:
        unfinished = self._file.with_suffix(".part")
        with unfinished.open("wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(self._file)
