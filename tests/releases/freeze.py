"""Record what a release promises: `python -m tests.releases.freeze`, once for each version."""

import json
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import get_args

import click
import pyarrow.csv
import pyarrow.parquet as pq
from pydantic import BaseModel

from rrtdm_cli import __version__
from rrtdm_cli.cli.main import rrtdm
from rrtdm_cli.model.schema.config import Config

FOLDER = Path(__file__).parent


def options(command=rrtdm, path="rrtdm"):
    """Every command, with its arguments in their order and each spelling of its options."""
    arguments = [one for one in command.params if isinstance(one, click.Argument)]
    yield path
    yield from (f"{path} argument {place}: {one.name}" for place, one in enumerate(arguments, 1))
    yield from (f"{path} {name}" for one in command.params if one not in arguments for name in one.opts)
    for name, inner in getattr(command, "commands", {}).items():
        yield from options(inner, f"{path} {name}")


def keys(kind=Config, path="key "):
    """Every key of the parameter file, without the names that users choose."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield (key := path + (field.alias or name))
            yield from keys(field.annotation, f"{key}.")
    for inner in get_args(kind):
        yield from keys(inner, path)


def columns(results):
    """Every column of the users' tables, and every key of the manifests."""
    readers = {
        ".parquet": lambda path: pq.read_schema(path).names,
        ".csv": lambda path: pyarrow.csv.read_csv(path).column_names,
        ".json": lambda path: json.loads(path.read_text()),
    }
    for path in results.rglob("*"):
        place = path.relative_to(results)
        if path.suffix in readers and place.parts[0] != "datum":
            yield from (f"{place}: {name}" for name in readers[path.suffix](path))


def freeze():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for arguments in (["simulate", "--cows", "50", "."], ["run", "evaluation.yaml"]):
            subprocess.run([sys.executable, "-m", "rrtdm_cli.cli.main", *arguments], cwd=folder, check=True)
        (folder / "results/rrtdm.log").unlink()
        with zipfile.ZipFile(FOLDER / f"{__version__}.zip", "x", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(folder.rglob("*")):
                archive.write(path, path.relative_to(folder))
        names = sorted({*options(), *keys(), *columns(folder / "results")})
    (FOLDER / f"{__version__}.txt").write_text("\n".join(names) + "\n")


if __name__ == "__main__":
    freeze()
