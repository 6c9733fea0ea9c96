"""What a check has found."""

from collections.abc import Iterable
from dataclasses import dataclass

from rrtdm_cli.errors import InputError
from rrtdm_cli.progress import log

MOST_NAMED = 3  # values of one column, in messages of their own


@dataclass(frozen=True)
class Doubt:
    message: str
    sure: bool = False  # that the results would be wrong


def settle(doubts: Iterable[Doubt]) -> list[str]:
    """Warn of each, and stop if any is sure. Returns the warnings."""
    found = list(doubts)
    warnings = [doubt.message for doubt in found if not doubt.sure]
    for message in warnings:
        log.warning("%s", message)
    if sure := [doubt.message for doubt in found if doubt.sure]:
        raise InputError("\n".join(sure))
    return warnings


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
