"""Whether rrtdm may handle the process's signals: a command may, and the library may not."""

from collections.abc import Iterator
from contextlib import contextmanager

_ours = False


def are_ours() -> bool:
    return _ours


@contextmanager
def owning() -> Iterator[None]:
    global _ours
    earlier, _ours = _ours, True
    try:
        yield
    finally:
        _ours = earlier
