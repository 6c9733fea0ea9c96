"""What the runner and a stage tell each other.

A stage is a module with:

- `FORMAT`, the version of the files that it writes;
- `jobs(config)`: the names that it runs for, `[None]` if it runs once, or `[]` if it does not apply;
- perhaps `joint_jobs(config)`: more names, for results across all the models, which `--model` leaves out;
- `inputs(job)`: everything that its result depends on;
- perhaps `STOPS`: those of its settings that may change under a checkpoint;
- `build(job, folder)`, which fills an empty folder and returns entries for the manifest, `counts` among them.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.models import Model
from rrtdm_cli.model.structure import Structure

Entries = dict[str, Any]

RUN_ONCE = ("prep", "peddys")  # the others run for each model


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

    def folder(self, stage: str) -> Path:
        """A stage's finished folder."""
        return self.output / stage if stage in RUN_ONCE else self.output / stage / str(self.name)

    def of_model(self, name: str) -> "Job":
        return Job(self.config, self.output, name)

    def checkpoint(self, stage: str) -> Path:
        """A folder that outlives a failed run. The runner empties it when the inputs change or the stage is done."""
        return self.output / ".checkpoints" / stage / str(self.name)


@dataclass(frozen=True)
class Inputs:
    settings: dict[str, Any]  # the parts of the parameter file that matter, by key; JSON values or schema sections
    files: list[Path] = field(default_factory=list)  # the user's
    stages: list[str] = field(default_factory=list)  # earlier stages that must be fresh
    optional: list[str] = field(default_factory=list)  # earlier stages that are used if they have run
    of_models: list[tuple[str, str]] = field(default_factory=list)  # like `stages`, for a joint job: stage and model
