"""`--set KEY.PATH=VALUE`."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.parameter_file.document import Document, key_path, parse


def as_overrides(settings: Mapping[str, Any] | Sequence[str]) -> list[str]:
    """JSON is YAML too."""
    if not isinstance(settings, Mapping):
        return [settings] if isinstance(settings, str) else list(settings)
    return [f"{key}={json.dumps(value, default=_plain, ensure_ascii=False)}" for key, value in settings.items()]


def _plain(value: Any) -> Any:
    """Of numpy's arrays and numbers, paths and dates."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def apply_override(document: Document, override: str) -> None:
    """Set a key, making those that lead to it. A null removes a key that is there."""
    place = f"{document.name}, --set {override}"
    dotted, equals, text = override.partition("=")
    path = key_path(document.tree, dotted.strip())
    if not equals or not all(path):
        raise InputError(f"{place}: not KEY.PATH=VALUE; write it like --set solver.max_rounds=500")
    value = parse(text, place, numbered=False).tree

    holder = document.tree
    for depth in range(1, len(path)):
        slot = _slot(holder, path[:depth], place)
        if isinstance(holder, dict) and holder.get(slot) is None:
            holder[slot] = {}
            document.places[path[:depth]] = place
        holder = holder[slot]
    slot = _slot(holder, path, place)
    if value is None and isinstance(holder, dict) and slot in holder:
        del holder[slot]
    else:
        holder[slot] = value
    document.places = {key: at for key, at in document.places.items() if key[: len(path)] != path} | {path: place}


def _slot(holder: Any, path: tuple[str, ...], place: str) -> Any:
    """What picks the last key of `path` from its holder."""
    name, key = ".".join(path[:-1]), path[-1]
    if isinstance(holder, dict):
        return key
    if not isinstance(holder, list):
        raise InputError(f"{place}: {name} is a single value, without keys; set {name} as a whole")
    if key not in map(str, range(len(holder))):
        raise InputError(f"{place}: {name} is a list of {len(holder)}; number its items from 0, or set it as a whole")
    return int(key)
