"""Run prep and peddys on small tables given as text."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import pyarrow.parquet as pq
import yaml

from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.results.job import Job
from rrtdm_cli.stages import peddys, prep

PEDIGREE = "animal,sire,dam,birth_date,breed\nS,0,0,1995-01-01,66\nA,S,D,2003-01-01,66\nB,S,0,2003-06-01,46\n"


@dataclass
class Prepared:
    job: Job
    counts: dict

    def table(self, name):
        return pq.read_table(self.job.output / f"{name}.parquet").to_pydict()

    @property
    def records(self):
        return self.table("prep/records")

    @property
    def rejected(self):
        table = self.table("prep/rejected")
        return dict(zip(table["line"], table["reason"], strict=True))

    def animals(self, *columns):
        table = self.table("peddys/pedigree")
        return {animal: tuple(table[name][row] for name in columns) for row, animal in enumerate(table["animal"])}


def model(traits="milk", weights=None, **effects):
    effects = {"genetic": {"type": "genetic"}, **effects}
    covariances = {name: 1 for name, effect in effects.items() if effect["type"] != "fixed"}
    keys = {"traits": traits, "effects": effects, "covariances": covariances, "residual": 1, "weights": weights or {}}
    return {"m": keys}


def prepare(parent, rows=None, lines=PEDIGREE, *, records=None, pedigree=None, **keys):
    """`rows` and `lines` are the files' text; the other arguments are keys of the parameter file."""
    folder = Path(tempfile.mkdtemp(dir=parent))
    (folder / "pedigree.csv").write_text(lines)
    keys["pedigree"] = {"file": "pedigree.csv", **(pedigree or {})}
    if rows is not None:
        (folder / "records.csv").write_text(rows)
        keys["records"] = {"file": "records.csv", "max_faulty_share": 1, **(records or {})}
        keys.setdefault("models", model())
    (folder / "evaluation.yaml").write_text(yaml.safe_dump(keys, sort_keys=False))
    job, counts = Job(load_config(folder / "evaluation.yaml"), folder), {}
    for name, stage in (("prep", prep), ("peddys", peddys)):
        (folder / name).mkdir()
        counts |= stage.build(job, folder / name)["counts"]
    return Prepared(job, counts)
