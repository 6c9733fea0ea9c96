"""The stages, in the order that they run. Light enough for `--help`."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rrtdm_cli.model.schema.config import Config

# Each is a module of this package, and a command with this summary.
STAGES = (
    ("prep", "Read, check and edit the records and the pedigree."),
    ("params", "Check the covariances, and tabulate heritability by day."),
    ("peddys", "Order the pedigree; find inbreeding and groups."),
    ("genotypes", "Read, check and pack the genotypes."),
    ("datum", "Renumber and pack the records for iteration."),
    ("foreign", "Turn foreign proofs into records on the bulls."),
    ("solve", "Solve the mixed model equations."),
    ("reliability", "Find the reliability of every published value."),
    ("dyd", "Find daughter yield deviations and cows' yield deviations."),
    ("deregress", "Deregress bulls' proofs."),
    ("export", "Write the breeding values."),
)
# Built like the others, but only their own commands run them.
ON_REQUEST = ("estimate", "validate")


def stage_names() -> list[str]:
    return [name for name, _ in STAGES]


def stage_module(stage: str) -> ModuleType:
    return importlib.import_module(f"rrtdm_cli.stages{'.on_request' * (stage in ON_REQUEST)}.{stage}")


def every_job(stage: str, config: "Config") -> list[str | None]:
    """The models' first, and then those across them."""
    module = stage_module(stage)
    return [*module.jobs(config), *(module.joint_jobs(config) if hasattr(module, "joint_jobs") else ())]
