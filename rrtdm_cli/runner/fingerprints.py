"""What a stage's result was made from, and how two such records differ."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

# `settings` by key, `files` by path from the parameter file, and `stages` by folder.
Fingerprint = dict[str, dict[str, Any]]

_ABSENT = object()


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


def changed_keys(old: Any, new: Any, path: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from changed_keys(old.get(key, _ABSENT), new.get(key, _ABSENT), f"{path}.{key}" if path else key)
        # Order has meaning: derived columns use those above them, and the first fixed effect is special.
        if path and old.keys() == new.keys() and list(old) != list(new):
            yield f"the order of {path} changed"
    elif old != new:
        yield f"{path} changed"


def changed_sources(old: dict[str, str], new: dict[str, str]) -> Iterator[str]:
    """For files and for stages."""
    for name in old | new:
        if name not in old:
            yield f"{name} is new"
        elif name not in new:
            yield f"{name} is no longer used"
        elif old[name] != new[name]:
            yield f"{name} changed"
