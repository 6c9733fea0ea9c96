"""Publish each model's breeding values, and then what goes across the models."""

from pathlib import Path
from types import ModuleType

from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.publication import CHANGES, INTERBULL, LISTS, YIELDS
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.publication import genetic_models
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.stages.exporting import animal_lists, breeding_values, change_tables, interbull_files, lactation_yields

FORMAT = 3

_JOINT = {LISTS: animal_lists, CHANGES: change_tables, YIELDS: lactation_yields, INTERBULL: interbull_files}


def jobs(config: Config) -> list[str | None]:
    return list(genetic_models(config))


def joint_jobs(config: Config) -> list[str]:
    keys, models = config.export, genetic_models(config)
    wanted = {LISTS: keys.lists and models, CHANGES: keys.previous and models, YIELDS: keys.yields}
    return [name for name, asked in (wanted | {INTERBULL: keys.interbull}).items() if asked]


def inputs(job: Job) -> Inputs:
    found: Inputs = _part(job).inputs(job)
    return found


def build(job: Job, folder: Path) -> Entries:
    return dict(_part(job).build(job, folder))


def _part(job: Job) -> ModuleType:
    return breeding_values if job.name in job.config.models else _JOINT[str(job.name)]
