"""`manifest.json`: how a stage's folder was made, and what it holds."""

import json
from datetime import datetime
from pathlib import Path
from typing import Any

from pydantic_core import to_jsonable_python

from rrtdm_cli.errors import InputError
from rrtdm_cli.storage.checksums import checksums, is_older

MANIFEST = "manifest.json"

Manifest = dict[str, Any]


def as_json(value: Any) -> Any:
    """`value` as it reads back from a manifest. It may hold schema sections, paths and numpy's numbers."""
    return json.loads(json.dumps(to_jsonable_python(value, fallback=lambda item: item.tolist(), inf_nan_mode="null")))


def write_manifest(folder: Path, manifest: Manifest) -> None:
    (folder / MANIFEST).write_text(json.dumps(as_json(manifest), indent=2) + "\n", encoding="utf-8")


def read_manifest(folder: Path, known_format: int) -> Manifest | None:
    """None if it is absent or damaged. A format newer than `known_format` is refused."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None
    if not isinstance(manifest, dict) or not isinstance(manifest.get("format"), int):
        return None
    if manifest["format"] > known_format:
        raise InputError(
            f"{folder / MANIFEST}: has format {manifest['format']}, from rrtdm {manifest.get('version')}, but this "
            f"rrtdm reads formats up to {known_format}; upgrade rrtdm, or choose another --output"
        )
    inputs = manifest.get("inputs")
    parts = [inputs.get(part) for part in ("settings", "files", "stages")] if isinstance(inputs, dict) else [None]
    return manifest if all(isinstance(part, dict) for part in [*parts, manifest.get("outputs")]) else None


def output_checksums(folder: Path) -> dict[str, str]:
    found = checksums(path for path in sorted(folder.rglob("*")) if path.is_file())
    return {path.relative_to(folder).as_posix(): checksum for path, checksum in found.items()}


def finished(manifest: Manifest) -> float:
    """In seconds from 1970; 0 if it does not say."""
    try:
        return datetime.fromisoformat(manifest["finished"]).timestamp()
    except (KeyError, TypeError, ValueError):
        return 0.0


def damage(folder: Path, manifest: Manifest, trusted: float = 0.0) -> list[str]:
    """How the folder's files differ from those that its stage wrote. Those older than `trusted` are not read."""
    expected = {folder / name: checksum for name, checksum in manifest["outputs"].items()}
    expected = {path: checksum for path, checksum in expected.items() if not is_older(path, trusted)}
    found = checksums(path for path in expected if path.is_file())
    return [
        f"{path} is {'damaged' if path in found else 'missing'}"
        for path, checksum in expected.items()
        if found.get(path) != checksum
    ]
