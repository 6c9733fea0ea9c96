"""What `export`, `validate` and `report` all need to know of a model's published values."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.suggestions import suggest
from rrtdm_cli.progress import log
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.publication import combined_names
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.solutions import coefficient_batches


def genetic_models(config: Config) -> list[str]:
    return [name for name, model in config.models.items() if model.effects_of("genetic")]


def check_values(config: Config, key: str, names: Sequence[str], known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{config.file}: {key}: `{name}` is not among these values; {suggest(name, list(known))}")


def check_previous(previous: Path, output: Path, where: str) -> None:
    if not (previous / "export").is_dir():
        raise InputError(f"{where}: {previous} has no `export` folder; name the last evaluation's output folder")
    if (output / "export").is_dir() and (previous / "export").samefile(output / "export"):
        raise InputError(
            f"{where}: {previous} is this run's own output folder, which would show no change; "
            "name a copy of the last evaluation's"
        )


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


def flagged_values(job: Job) -> dict[str, str]:
    """By each genetic effect but the first, the value whose reliability makes it official."""
    published, found = published_values(job.structure), dict[str, str]()
    for name in (main_value(job), *combined_names(published)):
        found.setdefault(published.effects[published.names.index(name)], name)
    return {effect: found[effect] for effect in job.structure.genetic[1:] if effect in found}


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


def load_values(job: Job, names: Sequence[str], among: np.ndarray | None = None) -> np.ndarray:
    """(names, animals or those that `among` marks), as solved: without the shift to the base."""
    weights, row, values = value_weights(job, names), 0, []
    for coefficients in coefficient_batches(job, job.structure.genetic):
        rows = slice(row, row := row + coefficients.shape[1])
        values.append((weights @ coefficients)[:, slice(None) if among is None else among[rows]])
    return np.hstack(values)


def genetic_factor(job: Job, names: Sequence[str]) -> np.ndarray:
    """F, such that FF′ is the genetic covariance of these values."""
    structure = job.structure
    loadings = load_covariances(job).loadings(structure, structure.genetic)
    return value_weights(job, names) @ np.vstack([loadings[name] for name in structure.genetic])


def genetic_deviations(job: Job, names: Sequence[str]) -> np.ndarray:
    return np.linalg.norm(genetic_factor(job, names), axis=1)


def relative_scale(config: Config, name: str, in_base: np.ndarray, genetic_sd: float, is_shifted: bool) -> Entries:
    """The published mean of a value or index in the base, and the points that one unit is worth."""
    keys = config.export.relative
    deviation = genetic_sd if keys.sd_of == "genetic" else float(in_base.std())
    if deviation <= 1e-9 * genetic_sd or not genetic_sd:
        log.warning("export: %s does not vary in the base, so its relative values are empty", name)
        deviation = np.nan
    sign = -1 if name in keys.reverse else 1
    return {"mean": 0.0 if is_shifted else float(in_base.mean()), "factor": sign * keys.sd / deviation}


def rounded(table: pa.Table, decimals: dict[str, int]) -> pa.Table:
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for name in decimals.keys() & columns.keys():
        # Adding 0 turns −0 into 0.
        columns[name] = pa.array(columns[name].to_numpy().round(decimals[name]) + 0.0, from_pandas=True)
    return pa.table(columns)


def relative_values(config: Config, values: np.ndarray, scale: Entries) -> np.ndarray:
    factor = np.nan if scale["factor"] is None else scale["factor"]  # as a manifest has it
    return np.asarray(config.export.relative.mean + (values - scale["mean"]) * factor).round(2)
