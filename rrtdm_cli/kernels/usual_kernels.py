"""Compile the kernels of a small evaluation without any data, from the list that `scripts/list_kernels.py` writes."""

import os
import pkgutil
import sys
from pathlib import Path
from typing import Any

import yaml
from numba.core import types
from numba.core.types.containers import BaseNamedTuple, BaseTuple

LIST = Path(__file__).with_suffix(".yaml")
_PACKAGE = "rrtdm_cli."


def describe(dispatcher: Any, signature: Any) -> dict[str, list[Any]]:
    """A line of the list. A `sized` kernel goes by its factory's name."""
    return {_name(dispatcher.py_func): list(map(_spelled, signature))}


def find(line: dict[str, list[Any]]) -> tuple[Any, tuple[Any, ...]]:
    """The inverse of `describe`."""
    ((name, arguments),) = line.items()
    kernel, signature = pkgutil.resolve_name(_PACKAGE + name), tuple(map(_kind, arguments))
    return kernel if hasattr(kernel, "py_func") else kernel((0,) * len(signature[0]), False).func, signature


def _name(thing: Any) -> str:
    return f"{thing.__module__.removeprefix(_PACKAGE)}:{thing.__qualname__.partition('.')[0]}"


def _spelled(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + " fixed" * (not kind.mutable)
    if isinstance(kind, BaseTuple):
        members = list(map(_spelled, kind))
        return {_name(kind.instance_class): members} if isinstance(kind, BaseNamedTuple) else members
    return str(kind)


def _kind(spelled: Any) -> Any:
    if isinstance(spelled, dict):
        ((name, members),) = spelled.items()
        return BaseTuple.from_types(list(map(_kind, members)), pkgutil.resolve_name(_PACKAGE + name))
    if isinstance(spelled, list):
        return BaseTuple.from_types(list(map(_kind, spelled)))
    name, *array = spelled.split()
    number = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(number, int(array[0]), array[1], readonly=len(array) > 2) if array else number


def _compile_share(number: int, count: int) -> None:
    """The last first, so as to meet the run halfway."""
    os.nice(19)
    for line in yaml.safe_load(LIST.read_bytes())[::-1][number::count]:
        kernel, signature = find(line)
        kernel.compile(signature)


if __name__ == "__main__":
    _compile_share(*map(int, sys.argv[1:]))
