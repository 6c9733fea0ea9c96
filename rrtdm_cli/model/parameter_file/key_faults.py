"""Turn pydantic's findings into one message, with line, key, cause and cure."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.parameter_file.document import Document, KeyPath, key_path
from rrtdm_cli.model.suggestions import suggest

_WANTED = {
    "bool": "true or false",
    "dict": "keys with values",
    "finite": "a finite number",
    "float": "a number, with a point for decimals",
    "int": "a whole number",
    "list": "a list, like [a, b]",
    "model": "keys with values",
    "string": "one name or text",
    "tuple": "a list, like [a, b]",
}


def explain(error: ValidationError, document: Document, schema: type[BaseModel]) -> InputError:
    faults = [(_path(fault, document.tree), fault) for fault in error.errors(include_url=False)]
    path, fault = min(faults, key=lambda found: _rank(found[0], found[1], faults))
    if fault["type"] in ("value_error", "assertion_error"):
        message = str(fault["ctx"]["error"])
        # A check across keys starts its message with the key at fault.
        dotted, colon, rest = message.partition(": ")
        if colon and dotted.split(".")[0] in schema.model_fields and (not path or dotted.startswith(path[0] + ".")):
            return document.error(key_path(document.tree, dotted), rest)
        return document.error(path, message)
    if fault["type"] == "extra_forbidden":
        return document.error(path, f"unknown key; {suggest(path[-1], _keys(schema, fault['loc'][:-1]))}")
    if fault["type"] == "union_tag_invalid":
        tag, context = fault["ctx"]["tag"], fault["ctx"]
        cure = suggest(tag, context["expected_tags"].replace("'", "").split(", "))
        return document.error((*path, context["discriminator"].strip("'")), f"{tag!r} is not known; {cure}")
    if fault["type"] == "union_tag_not_found":
        return document.error(path, f"has no key {fault['ctx']['discriminator']}, in lower case; add it")
    if fault["type"] == "missing":
        return document.error(path, "is missing; add it")
    given = "has no value" if fault["input"] is None else f"cannot be {_shown(fault['input'])}"
    wanted = dict.fromkeys(_wanted(other) for at, other in faults if at == path)
    return document.error(path, f"{given}; give {', or '.join(wanted)}")


def _rank(path: KeyPath, fault: ErrorDetails, faults: list[tuple[KeyPath, ErrorDetails]]) -> tuple[bool, ...]:
    """A union's branch that got furthest says most, and a misspelt key explains a missing one."""
    went_further = any(len(other) > len(path) and other[: len(path)] == path for other, _ in faults)
    return went_further, fault["type"] != "extra_forbidden", fault["type"] != "value_error"


def _path(fault: ErrorDetails, tree: Any) -> KeyPath:
    """The fault's location without the names that pydantic gives to the branches of a union."""
    path = []
    for depth, part in enumerate(fault["loc"], start=1):
        is_key = isinstance(tree, dict) and part in tree
        if is_key or (isinstance(tree, list) and isinstance(part, int) and part < len(tree)):
            path.append(str(part))
            tree = tree[part]
        elif fault["type"] in ("missing", "extra_forbidden") and depth == len(fault["loc"]):
            path.append(str(part))
    return tuple(path)


def _branches(annotation: Any) -> Iterator[Any]:
    origin = get_origin(annotation)
    if origin is Annotated:
        yield from _branches(get_args(annotation)[0])
    elif origin in (None, dict, list, tuple, Literal):
        yield annotation
    else:
        for argument in get_args(annotation):
            yield from _branches(argument)


def _fields(kind: Any) -> dict[str, Any]:
    fields = getattr(kind, "model_fields", {})
    return {field.alias or name: field.annotation for name, field in fields.items()}


def _keys(schema: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    """The keys that the schema allows at a location."""
    kinds: list[Any] = [schema]
    for part in location:
        tagged = [kind for kind in kinds if _is_tag(kind, part)] if len(kinds) > 1 else []
        inner = [get_args(kind)[-1] for kind in kinds if get_origin(kind) in (dict, list)]
        inner += [_fields(kind)[str(part)] for kind in kinds if part in _fields(kind)]
        kinds = tagged or [branch for kind in inner for branch in _branches(kind)] or kinds
    return [key for kind in kinds for key in _fields(kind)]


def _is_tag(kind: Any, part: int | str) -> bool:
    names = [getattr(kind, "__name__", "").lower(), *get_args(_fields(kind).get("type"))]
    return bool(_fields(kind)) and str(part).lower() in names


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "keys with values" if value else "empty"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}" if value else "empty"
    return repr(str(value)[:60])


def _wanted(fault: ErrorDetails) -> str:
    context = fault.get("ctx", {})
    if "min_length" in context:
        return f"at least {context['min_length']}"
    if "max_length" in context:
        return f"at most {context['max_length']}"
    text = fault["msg"].removeprefix("Input should be ")
    is_bound = fault["type"].startswith(("greater", "less"))
    return _WANTED.get(fault["type"].split("_")[0], f"a number {text}" if is_bound else text)
