"""Record what a release promises: `python -m tests.releases.freeze`, once for each version."""

import inspect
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

import rrtdm_cli
from rrtdm_cli import __version__
from rrtdm_cli.cli.main import rrtdm
from rrtdm_cli.model.schema.config import Config

FOLDER = Path(__file__).parent
# Beside the genotypes, these bring out the tables that a plain run does not write.
_MODEL = """    base: {years_before: [2, 8]}
    foreign: {file: foreign.csv, value: milk_lactation}
"""
_EXPORT = """export:
  indexes: {merit: {weights: {milk_lactation: 1, milk_persistency: 50}}}
  yields: true
"""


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


def functions():
    """The library's names, and each method's parameters in their order."""
    yield from (f"rrtdm_cli.{name}" for name in rrtdm_cli.__all__)
    for name, method in inspect.getmembers(rrtdm_cli.Evaluation, inspect.isfunction):
        if name == "__init__" or not name.startswith("_"):
            parameters = enumerate(inspect.signature(method).parameters)
            yield from (f"Evaluation.{name} parameter {place}: {parameter}" for place, parameter in parameters)


def names(results):
    return {*options(), *keys(), *functions(), *columns(results)}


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


def _run(folder, *arguments):
    subprocess.run([sys.executable, "-m", "rrtdm_cli.cli.main", *arguments], cwd=folder, check=True)


def freeze():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _run(folder, "simulate", "--cows", "50", "--genotyped", "30", "--markers", "300", ".")
        bull = pq.read_table(folder / "pedigree.parquet")["sire"].drop_null()[-1]
        (folder / "foreign.csv").write_text(f"animal,milk_lactation,milk_lactation_edc\n{bull},800,50\n")
        text = (file := folder / "evaluation.yaml").read_text()
        file.write_text(text.replace("    traits: [milk]\n", f"    traits: [milk]\n{_MODEL}") + _EXPORT)
        _run(folder, "run", file.name)
        (folder / "results/rrtdm.log").unlink()
        with zipfile.ZipFile(FOLDER / f"{__version__}.zip", "x", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(folder.rglob("*")):
                archive.write(path, path.relative_to(folder))
        (FOLDER / f"{__version__}.txt").write_text("\n".join(sorted(names(folder / "results"))) + "\n")


if __name__ == "__main__":
    freeze()
