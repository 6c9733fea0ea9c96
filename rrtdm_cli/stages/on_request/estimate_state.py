"""Keep an estimate's state on disk, so that a rerun goes on from it."""

from pathlib import Path
from typing import Any

from rrtdm_cli.progress import log
from rrtdm_cli.storage.checkpoints import read_checkpoint, write_checkpoint


class SavedState:
    def __init__(self, file: Path, label: str) -> None:
        self._file, self._label = file, label

    def load(self, names: list[str]) -> dict[str, Any] | None:
        if not self._file.exists():
            return None
        arrays, fault = read_checkpoint(self._file, lambda saved: {name: saved[name][()] for name in names})
        if fault:
            log.warning("%s: %s", self._label, fault)
        else:
            log.info("%s: going on from its checkpoint", self._label)
        return arrays

    def save(self, arrays: dict[str, Any]) -> None:
        write_checkpoint(self._file, arrays.items())
