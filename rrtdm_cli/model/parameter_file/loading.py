"""Read the parameter file."""

from collections.abc import Iterable
from pathlib import Path

from pydantic import ValidationError

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.parameter_file.document import MAX_BYTES, Document, parse
from rrtdm_cli.model.parameter_file.estimate_files import inline_estimates
from rrtdm_cli.model.parameter_file.key_faults import explain
from rrtdm_cli.model.parameter_file.overrides import apply_override
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.reader.text import read_text


def load_config(path: Path | str, overrides: Iterable[str] = ()) -> Config:
    """`overrides` are KEY.PATH=VALUE, applied in order."""
    return validated(read_document(Path(path), overrides))


def read_document(path: Path, overrides: Iterable[str] = ()) -> Document:
    if not path.is_file():
        raise InputError(f"{path}: no such file; name the parameter file, or write one with `rrtdm init`")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(
            f"{path}: larger than {MAX_BYTES // 10**6} MB; name the parameter file, and put large matrices in files"
        )
    text = read_text(path, MAX_BYTES)
    document = parse(text, str(path))
    if not isinstance(document.tree, dict):
        raise InputError(f"{path}: holds no keys; name the parameter file, or write one with `rrtdm init`")
    if text.startswith("# Written by `rrtdm init`"):  # release 0.1.0 had no key for it
        document.tree.setdefault("placeholder_variances", "true")
    for override in overrides:
        apply_override(document, override)
    return document


def validated(document: Document) -> Config:
    inline_estimates(document)
    try:
        config = Config.model_validate(document.tree)
    except ValidationError as error:
        raise explain(error, document, Config) from None
    config._file = Path(document.name)
    return config
