"""The processes that solve together. This class is the one process alone, for which every exchange is nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")


class Ranks:
    """Every method is collective: all ranks must call it, in the same order, from one thread."""

    rank = 0
    count = 1
    bytes_a_round = 0  # sent by this rank

    def together(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Called on the first rank alone: have all ranks call `function(ranks, *arguments)`."""
        return function(self, *arguments)

    def note_round(self) -> None:
        """Mark the end of a round, for `bytes_a_round`. This one is not collective."""

    def gather(self, value: Any) -> list[Any]:
        """Every rank's small value."""
        return [value]

    def sum(self, value: float) -> float:
        return value

    def max(self, value: float) -> float:
        return value

    def add_up(self, array: np.ndarray) -> None:
        """In place."""

    def swap(self, outgoing: dict[int, np.ndarray], incoming: dict[int, np.ndarray]) -> None:
        """Send arrays to ranks, and fill arrays from ranks."""


ALONE = Ranks()
_world = ALONE


def world() -> Ranks:
    return _world


def set_world(ranks: Ranks) -> None:
    global _world
    _world = ranks
