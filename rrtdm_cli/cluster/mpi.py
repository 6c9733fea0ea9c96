"""The ranks of an MPI job. Importing this module starts MPI."""

import os
import time
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI

from rrtdm_cli.cluster.ranks import Ranks, Result
from rrtdm_cli.errors import NotConvergedError

_IDLE_SECONDS = 0.005


class MpiRanks(Ranks):
    """The first rank runs the command. The others `serve`: they sleep until it has work for them."""

    def __init__(self) -> None:
        self._world = MPI.COMM_WORLD
        self.rank, self.count = self._world.Get_rank(), self._world.Get_size()
        self._sent = 0
        self.in_step = True  # false once a failure has left the ranks at different places

    def together(self, function: Callable[..., Result], *arguments: Any) -> Result:
        self._order((function, arguments))
        return self._call(function, arguments)

    def serve(self) -> None:
        while (order := self._order(None)) is not None:
            try:
                self._call(*order)
            except NotConvergedError:
                continue  # all ranks find that at once, and the first reports it

    def dismiss(self, status: int) -> None:
        """Called on the first rank, as the command ends."""
        if not self.in_step:
            self.abort(status or 1)
        self._order(None)

    def abort(self, status: int) -> NoReturn:
        time.sleep(0.2)  # for the launcher to pass on the message
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI's own would add nothing to it
        self._world.Abort(status)
        os._exit(status)

    def note_round(self) -> None:
        # Some rounds follow the set-up or a checkpoint; the least is a round alone.
        self.bytes_a_round, self._sent = min(self._sent, self.bytes_a_round or self._sent), 0

    def gather(self, value: Any) -> list[Any]:
        self._wait([self._world.Ibarrier()])
        return self._world.allgather(value)

    def sum(self, value: float) -> float:
        return float(self._numbers(value).sum())

    def max(self, value: float) -> float:
        return float(self._numbers(value).max())

    def add_up(self, array: np.ndarray) -> None:
        # Summed on one rank and then sent, since all must get the very same bits to take the same steps.
        first = self.rank == 0
        self._wait([self._world.Ireduce(MPI.IN_PLACE if first else array, array if first else None)])
        self._wait([self._world.Ibcast(array)])
        self._sent += array.nbytes

    def swap(self, outgoing: dict[int, np.ndarray], incoming: dict[int, np.ndarray]) -> None:
        requests = [self._world.Irecv(array, rank) for rank, array in incoming.items()]
        self._wait(requests + [self._world.Isend(array, rank) for rank, array in outgoing.items()])
        self._sent += sum(array.nbytes for array in outgoing.values())

    def _call(self, function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
        self.in_step, self.bytes_a_round = False, 0
        try:
            result = function(self, *arguments)
        except NotConvergedError:
            self.in_step = True
            raise
        self.in_step = True
        return result

    def _order(self, order: Any) -> Any:
        request = self._world.Ibarrier()
        while not request.Test():
            time.sleep(_IDLE_SECONDS)
        return self._world.bcast(order)

    def _numbers(self, value: float) -> np.ndarray:
        own, numbers = np.array([value], float), np.empty(self.count)
        self._wait([self._world.Iallgather(own, numbers)])
        return numbers

    def _wait(self, requests: list[MPI.Request]) -> None:
        # MPI's own wait spins, which starves the other ranks where there are more ranks than cores.
        while not MPI.Request.Testall(requests):
            os.sched_yield()
