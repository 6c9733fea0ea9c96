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


@dataclass(frozen=True)
class Inputs:
    settings: dict[str, Any]  # the parts of the parameter file that matter, by key; JSON values or schema sections
    files: list[Path] = field(default_factory=list)  # the user's
    stages: list[str] = field(default_factory=list)  # earlier stages that must be fresh
    optional: list[str] = field(default_factory=list)  # earlier stages that are used if they have run
    of_models: list[tuple[str, str]] = field(default_factory=list)  # like `stages`, for a joint job: stage and model
