"""Save the solver's state now and then, and on SIGTERM, so that a rerun goes on from it."""

import signal
import time
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from rrtdm_cli.cluster.halo import gather_rows
from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.errors import Interrupted
from rrtdm_cli.machine import signals
from rrtdm_cli.model.schema.solver import Solver
from rrtdm_cli.progress import log
from rrtdm_cli.solvers.conjugate_gradients import Iteration
from rrtdm_cli.solvers.stationary.relaxation import Relaxation
from rrtdm_cli.solvers.stopping import Round
from rrtdm_cli.storage.checkpoints import read_checkpoint, write_checkpoint
from rrtdm_cli.storage.results import pieces

State = TypeVar("State", Iteration, Relaxation)


# Of conjugate gradients. They are saved in pieces in the order of the whole, so any number of ranks can go on.
_VECTORS = ("x", "r", "direction")
_REMAINDER = "remainder"  # which has only the blocks after the genetic one
_WORK_A_SAVE = 50  # times its own seconds


class Checkpoints:
    """Inside its `with` block, SIGTERM waits for the end of the round, unless rrtdm is a guest in the process."""

    def __init__(self, folder: Path, solver: Solver, label: str, equations: Equations) -> None:
        self._file, self._seconds, self._label = folder / "iteration.npz", solver.checkpoint_seconds, label
        self._may_wait = "checkpoint_seconds" not in solver.model_fields_set
        self._equations, self._ranks = equations, equations.datum.ranks
        self._saved_at, self._terminated = time.monotonic(), False
        self._earlier_handler: Any = None

    def __enter__(self) -> Self:
        self._saved_at = time.monotonic()
        if signals.are_ours():
            self._earlier_handler = signal.signal(signal.SIGTERM, lambda *_: setattr(self, "_terminated", True))
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if self._earlier_handler is not None:
            signal.signal(signal.SIGTERM, self._earlier_handler)
        if kind is None and self._ranks.max(self._terminated):
            raise Interrupted(f"{self._label}: stopped by SIGTERM; run it again to finish")

    def load(self, kind: type[State]) -> State | None:
        if not self._ranks.max(self._file.exists()):
            return None

        def read(saved: Any) -> State:
            history = [Round(*row) for row in saved["history"].tolist()]
            names = [field.name for field in fields(kind) if field.name not in ("history", _REMAINDER)]
            arrays = {name: self._read(saved, name) if name in _VECTORS else saved[name] for name in names}
            if kind is Iteration and arrays["x"].dtype == np.float32:
                arrays[_REMAINDER] = self._read(saved, _REMAINDER)
            return kind(**arrays, history=[past._replace(rung=int(past.rung)) for past in history])

        state, fault = read_checkpoint(self._file, read)
        if (fault := max(self._ranks.gather(fault))) or state is None:
            log.warning("%s: %s", self._label, fault)
            return None
        log.info("%s: going on from the checkpoint of round %d", self._label, len(state.history))
        return state

    def offer(self, state: Iteration | Relaxation) -> None:
        urgency = self._ranks.max(2 if self._terminated else time.monotonic() - self._saved_at >= self._seconds)
        if not urgency:
            return
        began = time.monotonic()
        if self._ranks.rank == 0:
            write_checkpoint(self._file, self._members(state))
        else:
            for _ in self._members(state):
                pass
        self._ranks.gather(None)  # no rank may end the job before the file is whole
        self._saved_at = time.monotonic()
        if self._may_wait:
            self._seconds = max(self._seconds, _WORK_A_SAVE * (self._saved_at - began))
        if urgency == 2:
            raise Interrupted(f"{self._label}: stopped by SIGTERM; a rerun goes on from round {len(state.history)}")

    def _pieces(self, name: str) -> Iterator[tuple[str, Block, np.ndarray]]:
        """Each one's name and block, and where this rank has its rows."""
        design, datum = self._equations.design, self._equations.datum
        counts = [len(datum.families.whole), *(len(datum.places[block.effects[0]].whole) for block in design.blocks)]
        skipped = design.related.stop if name == _REMAINDER else 0
        for number, (block, count) in enumerate(zip((design.genetic, *design.blocks), counts, strict=True)):
            for piece in pieces(count) if number or name != _REMAINDER else ():
                rows = datum.halo(block.effects).owned_rows(np.arange(piece.start, piece.stop))
                yield f"{name}/{number}/{piece.start}", replace(block, start=block.start - skipped), rows

    def _members(self, state: Iteration | Relaxation) -> Iterator[tuple[str, np.ndarray]]:
        markers = self._equations.design.markers  # which every rank has whole
        for name, value in vars(state).items():
            if name not in (*_VECTORS, _REMAINDER):
                yield name, np.asarray(value)
            elif name in _VECTORS or value.dtype == state.x.dtype:
                for piece, block, rows in self._pieces(name):
                    yield piece, gather_rows(self._ranks, block.of(value), rows)
                if markers.levels and name in _VECTORS:
                    yield f"{name}/markers", markers.of(value)

    def _read(self, saved: Any, name: str) -> np.ndarray:
        design = self._equations.design
        length = design.length - (design.related.stop if name == _REMAINDER else 0)
        vector = np.zeros(length, saved[next(self._pieces("x"))[0]].dtype)
        for piece, block, rows in self._pieces(name):
            block.of(vector)[rows[rows >= 0]] = saved[piece][rows >= 0]
        if design.markers.levels and name in _VECTORS:
            design.markers.of(vector)[:] = saved[f"{name}/markers"]
        return vector
