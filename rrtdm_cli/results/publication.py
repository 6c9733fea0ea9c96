"""What `export`, `validate` and `report` all need to know of a model's published values."""

from collections.abc import Sequence

import numpy as np

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.suggestions import suggest
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.publication import combined_names
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.solutions import coefficient_batches


def genetic_models(config: Config) -> list[str]:
    return [name for name, model in config.models.items() if model.effects_of("genetic")]


def check_values(config: Config, key: str, names: Sequence[str], known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{config.file}: {key}: `{name}` is not among these values; {suggest(name, list(known))}")


def main_value(job: Job) -> str:
    """The published value that stands for the model."""
    names = combined_names(published_values(job.structure))
    name = job.config.export.main.get(str(job.name), names[0])
    check_values(job.config, f"export.main.{job.name}", [name], names)
    return name


def leading_values(job: Job) -> list[str]:
    """The main value, and the first of each other trait."""
    published = published_values(job.structure)
    by_trait: dict[str, str] = {}
    for name in (main_value(job), *combined_names(published)):
        by_trait.setdefault(published.traits[published.names.index(name)], name)
    return [name for trait, name in by_trait.items() if trait or name == main_value(job)]


def cell_scores(job: Job) -> list[str]:
    """The combined values that tell how high a score from `somatic_cell_score` is, as against how it changes."""
    derive = job.config.records.derive if job.config.records else {}
    scores: set[str] = set()
    for name, rule in derive.items():
        is_rescaled = len(rule.sources) == 1 and rule.product and rule.sources[0] in scores and (rule.times or 1) > 0
        scores = scores | {name} if rule.somatic_cell_score or is_rescaled else scores - {name}
    levels = [f"_{name}" for name, one in job.model.expressions.items() if one.sum or one.mean or one.at is not None]
    names = {trait + end for trait in scores.intersection(job.model.traits) for end in ("", *levels)}
    return [name for name in combined_names(published_values(job.structure)) if name in names]


def value_weights(job: Job, names: Sequence[str]) -> np.ndarray:
    """(names, genetic coefficients)."""
    published = published_values(job.structure)
    return published.weights[[published.names.index(name) for name in names]]


def load_values(job: Job, names: Sequence[str]) -> np.ndarray:
    """(names, animals), as solved: without the shift to the base."""
    weights, effects = value_weights(job, names), job.structure.genetic
    return np.hstack([weights @ coefficients for coefficients in coefficient_batches(job, effects)])


def genetic_deviations(job: Job, names: Sequence[str]) -> np.ndarray:
    structure = job.structure
    loadings = load_covariances(job).loadings(structure, structure.genetic)
    return np.linalg.norm(value_weights(job, names) @ np.vstack([loadings[name] for name in structure.genetic]), axis=1)
