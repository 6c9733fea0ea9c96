"""A stage's work for one model, and where the results are."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.models import Model
from rrtdm_cli.model.structure import Structure

Entries = dict[str, Any]

RUN_ONCE = ("prep", "peddys", "genotypes")  # the others run for each model


@dataclass(frozen=True)
class Job:
    """A stage's work for one model or `deregress` entry, or for the whole evaluation if `name` is None."""

    config: Config
    output: Path
    name: str | None = None
    present: frozenset[str] = frozenset()  # those of `Inputs.optional` that are there and fresh

    @property
    def model(self) -> Model:
        return self.config.models[str(self.name)]

    @property
    def structure(self) -> Structure:
        return self.config.structure(str(self.name))

    @property
    def is_genomic(self) -> bool:
        return self.config.is_genomic(self.name)

    def folder(self, stage: str) -> Path:
        """A stage's finished folder."""
        return self.output / stage if stage in RUN_ONCE else self.output / stage / str(self.name)

    def of_model(self, name: str) -> "Job":
        return Job(self.config, self.output, name)

    def checkpoint(self, stage: str) -> Path:
        """A folder that outlives a failed run. The runner empties it when the inputs change or the stage is done."""
        return self.output / ".checkpoints" / stage / str(self.name)
