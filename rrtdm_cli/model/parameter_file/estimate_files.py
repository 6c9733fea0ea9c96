"""Let a model name a YAML file, such as `estimate` writes, in place of its `covariances` and `residual`."""

from pathlib import Path
from typing import Any

from rrtdm_cli.model.parameter_file.document import MAX_BYTES, Document, KeyPath, parse
from rrtdm_cli.progress import log
from rrtdm_cli.reader.text import read_text


def names_estimates(source: Any) -> bool:
    return isinstance(source, str) and source.lower().endswith((".yaml", ".yml"))


def inline_estimates(document: Document) -> None:
    """Replace each such name by what the file has under the same key. Faults in it are then told by its own lines."""
    models = document.tree.get("models")
    for name, model in models.items() if isinstance(models, dict) else ():
        if isinstance(model, dict):
            _inline_model(document, ("models", name), model)


def _inline_model(document: Document, at: KeyPath, model: dict[str, Any]) -> None:
    source, residual = model.get("covariances"), model.get("residual")
    if names_estimates(source):
        if residual is None or (isinstance(residual, dict) and list(residual) == ["breaks"]):
            model["residual"] = _take(document, at, ("residual",), str(source), named_at=("covariances",))
            if residual and _breaks(residual) != _breaks(model["residual"]):
                cure = "remove `residual`, or estimate again with these breaks"
                raise document.error((*at, "residual", "breaks"), f"the parameter file has other breaks; {cure}")
        elif not names_estimates(residual):
            place = f"{document.place((*at, 'residual'))}: {'.'.join(at)}.residual"
            log.warning("%s is used, and not the residual of %s; remove the key to use that", place, source)
        model["covariances"] = _take(document, at, ("covariances",), str(source))
    elif isinstance(source, dict):
        for key, file in source.items():
            if names_estimates(file):
                source[key] = _take(document, at, ("covariances", key), file)
    if names_estimates(residual):
        model["residual"] = _take(document, at, ("residual",), str(residual))


def _breaks(residual: Any) -> list[float] | None:
    try:
        return [float(value) for value in residual["breaks"]]
    except (KeyError, TypeError, ValueError):
        return None


def _take(document: Document, at: KeyPath, keys: KeyPath, name: str, named_at: KeyPath = ()) -> Any:
    file, named_at = Path(document.name).parent / name, (*at, *(named_at or keys))
    if not file.is_file():
        cure = "name a file that `rrtdm estimate` wrote, or write starting values with `rrtdm covfun start`"
        raise document.error(named_at, f"{file}: no such file; {cure}")
    other = parse(read_text(file, MAX_BYTES), str(file))
    value = other.tree
    for key in keys:
        if not isinstance(value, dict) or value.get(key) is None:
            raise document.error(named_at, f"{file} has no `{'.'.join(keys)}`; name the estimates of this model")
        value = value[key]
    document.places |= {(*at, *path): place for path, place in other.places.items() if path[: len(keys)] == keys}
    return value
