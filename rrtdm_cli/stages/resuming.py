"""Save the solver's state now and then, and on SIGTERM, so that a rerun goes on from it."""

import os
import signal
import threading
import time
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from rrtdm_cli.errors import Interrupted
from rrtdm_cli.progress import log
from rrtdm_cli.solvers.conjugate_gradients import Iteration
from rrtdm_cli.solvers.relaxation import Relaxation
from rrtdm_cli.solvers.stopping import Round

State = TypeVar("State", Iteration, Relaxation)


class Checkpoints:
    """Inside its `with` block, SIGTERM waits for the end of the round."""

    def __init__(self, folder: Path, seconds: float, label: str) -> None:
        self._file, self._seconds, self._label = folder / "iteration.npz", seconds, label
        self._saved_at, self._terminated = time.monotonic(), False
        self._earlier_handler: Any = None

    def __enter__(self) -> Self:
        self._saved_at = time.monotonic()
        if threading.current_thread() is threading.main_thread():
            self._earlier_handler = signal.signal(signal.SIGTERM, lambda *_: setattr(self, "_terminated", True))
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if self._earlier_handler is not None:
            signal.signal(signal.SIGTERM, self._earlier_handler)
        if self._terminated and kind is None:
            raise Interrupted(f"{self._label}: stopped by SIGTERM; run it again to finish")

    def load(self, kind: type[State], length: int) -> State | None:
        if not self._file.exists():
            return None
        try:
            with self._file.open("rb") as file, np.load(file) as saved:  # the archive checks its own checksums
                history = [Round(*row) for row in saved["history"].tolist()]
                arrays = {field.name: saved[field.name] for field in fields(kind) if field.name != "history"}
            state = kind(**arrays, history=history)
            if len(state.x) != length:
                raise ValueError("it is of another size")
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            log.warning(
                "%s: the checkpoint %s is damaged (%s), so the rounds start anew", self._label, self._file, error
            )
            return None
        log.info("%s: going on from the checkpoint of round %d", self._label, len(history))
        return state

    def offer(self, state: Iteration | Relaxation) -> None:
        terminated = self._terminated
        if not terminated and time.monotonic() - self._saved_at < self._seconds:
            return
        self._file.parent.mkdir(parents=True, exist_ok=True)
        unfinished = self._file.with_suffix(".part")
        with unfinished.open("wb") as file:
            np.savez(file, **vars(state))
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(self._file)
        self._saved_at = time.monotonic()
        if terminated:
            raise Interrupted(f"{self._label}: stopped by SIGTERM; a rerun goes on from round {len(state.history)}")
