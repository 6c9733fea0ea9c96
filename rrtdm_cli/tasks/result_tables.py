"""Hand a result to the library's caller, unless it is out of date."""

import json
from pathlib import Path, PurePosixPath

import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.publication import LISTS
from rrtdm_cli.model.suggestions import suggest
from rrtdm_cli.results.job import RUN_ONCE
from rrtdm_cli.runner.freshness import Inspector
from rrtdm_cli.runner.pipeline import applies, made_from, require_fresh
from rrtdm_cli.stages.order import ON_REQUEST, stage_names
from rrtdm_cli.storage.locks import Locks
from rrtdm_cli.storage.manifests import MANIFEST, Manifest
from rrtdm_cli.storage.results import read_csv

# These folders are made from a stage's, and by arguments that the parameter file does not hold.
_MADE_FROM = {"update": "solve", "curves": "prep", "predict": "export"}


def fresh_table(config: Config, output: Path, name: str) -> pa.Table:
    stage, *rest = _parts(name)
    if stage not in (known := [*stage_names(), *ON_REQUEST, *_MADE_FROM]):
        raise InputError(f"{name}: is in no folder of results; {suggest(stage, known)}")
    model = None if stage in RUN_ONCE or not rest else rest[0]
    folder = output / stage / (model or "")
    made = [*config.models, *[LISTS] * (stage == "predict" and bool(config.export.indexes))]
    if not (model in made if stage in _MADE_FROM else applies(config, stage, model)):
        raise InputError(f"{config.file}: makes no {name}; check the model's name, and that `{stage}` is switched on")
    with Locks(output) as locks:
        status = Inspector(config, output, locks).status(_MADE_FROM.get(stage, stage), model)
        require_fresh(status)
        if stage in _MADE_FROM:
            locks.read(folder)
            if stored_manifest(output, f"{stage}/{model}").get("made_from") != made_from(status.job, status.stage):
                raise InputError(f"{folder} is stale ({status.label} has changed); run `rrtdm {stage}` again")
        for suffix, read in ((".parquet", pq.read_table), (".csv", read_csv)):
            if (path := output / f"{name}{suffix}").is_file():
                return read(path)
        paths = (path for path in sorted(folder.rglob("*")) if path.suffix in (".parquet", ".csv"))
        tables = dict.fromkeys(path.relative_to(output).with_suffix("").as_posix() for path in paths)
        raise InputError(f"{output / name}: no such table; {suggest(name, tables)}")


def stored_manifest(output: Path, folder: str) -> Manifest:
    path = output.joinpath(*_parts(folder), MANIFEST)
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"{path}: is missing or damaged; name a folder such as solve/milk, and run its stage"
        ) from None


def _parts(name: str) -> tuple[str, ...]:
    path = PurePosixPath(name)
    if not path.parts or path.is_absolute() or ".." in path.parts:
        raise InputError(f"{name!r}: is no path within the output folder; write it like export/milk/ebv")
    return path.parts
