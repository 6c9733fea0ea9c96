"""Folders of results that the parameter file no longer asks for. Left in place, a script would take them for new."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.publication import INTERBULL, LISTS
from rrtdm_cli.results.job import RUN_ONCE
from rrtdm_cli.stages.order import every_job
from rrtdm_cli.storage.folders import CONTENTS
from rrtdm_cli.storage.manifests import MANIFEST


@dataclass(frozen=True)
class Leftover:
    folder: Path
    is_own: bool  # as against a model's that another parameter file may keep in the same output folder


def leftovers(config: Config, output: Path, stage: str, names: Sequence[str]) -> Iterator[Leftover]:
    """`names` picks models."""
    if stage in RUN_ONCE:
        return
    wanted = every_job(stage, config)
    for folder in sorted(path.parent for path in (output / stage).glob(f"*/{CONTENTS}")):
        is_joint = stage == "export" and folder.name in (LISTS, INTERBULL)
        if folder.name not in wanted and (not names or folder.name in names) and not folder.is_symlink():
            maker = _parameter_file(folder)
            is_own = maker == config.file.name or folder.name in config.models or (is_joint and maker is None)
            yield Leftover(folder, is_own)


def _parameter_file(folder: Path) -> str | None:
    """The name of the one that a folder was made from. Release 0.1.0 did not record it."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return str(json.loads((folder / MANIFEST).read_bytes())["parameter_file"])
    return None
