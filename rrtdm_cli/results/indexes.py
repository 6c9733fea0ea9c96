"""`export.indexes`: which values of which models an index sums, and how they covary."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.expressions import Expression
from rrtdm_cli.model.suggestions import suggest
from rrtdm_cli.progress import log
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.merit_index import index_reliabilities
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.publication import genetic_factor, genetic_models

_CORRELATION_LEEWAY = 0.05

Columns = Callable[[str, str], np.ndarray]  # a model's published column, for some animals
Weights = dict[str, dict[str, float]]  # by model and published value


@dataclass(frozen=True)
class Index:
    weights: Weights
    parts: dict[str, str]  # by model, the published value that has the reliability of its sum
    genetic: np.ndarray  # (models, models): the covariance of those sums

    @property
    def sd(self) -> float:
        return float(np.sqrt(self.genetic.sum()))

    def values(self, column: Columns) -> np.ndarray:
        terms = (weight * column(model, name) for model, own in self.weights.items() for name, weight in own.items())
        return np.asarray(sum(terms))

    def reliabilities(self, column: Columns) -> np.ndarray:
        parts = np.array([column(model, f"{name}_rel") for model, name in self.parts.items()])
        return index_reliabilities(parts, self.genetic)


def find_value(config: Config, key: str, name: str) -> tuple[str, str]:
    """The model and its linear value that `name` means. The model's name in front tells two of one name apart."""
    pairs = [
        (model, one) for model in genetic_models(config) for one in published_values(config.structure(model)).names
    ]
    uses = Counter(value for _, value in pairs)
    known = {f"{model}_{value}": (model, value) for model, value in pairs}
    known |= {value: (model, value) for model, value in pairs if uses[value] == 1}
    if name in known:
        return known[name]
    spellings = [value if uses[value] == 1 else f"{model}_{value}" for model, value in pairs]
    if uses[name]:
        both = " or ".join(f"`{model}_{value}`" for model, value in pairs if value == name)
        raise InputError(f"{config.file}: {key}: several models have `{name}`; write {both}")
    raise InputError(f"{config.file}: {key}: `{name}` is no linear value of any model; {suggest(name, spellings)}")


def index_weights(config: Config, name: str) -> Weights:
    keys, key, weights = config.export.indexes[name], f"export.indexes.{name}", Weights()
    for spelling, weight in keys.weights.items():
        model, value = find_value(config, f"{key}.weights", spelling)
        if value in weights.setdefault(model, {}):
            raise InputError(f"{config.file}: {key}.weights: `{value}` of {model} is there twice; remove one")
        weights[model][value] = weight
    if keys.correlations and len(keys.correlations) not in (len(keys.weights), len(weights)):
        raise InputError(
            f"{config.file}: {key}.correlations: has {len(keys.correlations)} rows; give one for each of the "
            f"{len(keys.weights)} weights, in their order"
        )
    return weights


def part_name(index: str, model: str) -> str:
    return f"{index}_{model}"


def with_index_parts(config: Config) -> Config:
    """Each model gets an expression for its share of each index, so that `reliability` covers it, unless it has one."""
    for name, weights in {name: index_weights(config, name) for name in config.export.indexes}.items():
        for model in (model for model, own in weights.items() if _part(config, model, own) is None):
            keys, part = config.models[model], part_name(name, model)
            if part in keys.expressions or part in published_values(config.structure(model)).names:
                raise InputError(
                    f"{config.file}: export.indexes.{name}: its share of the model {model} would be named `{part}`, "
                    "which is taken; rename the index"
                )
            keys = keys.model_copy(update={"expressions": keys.expressions | {part: Expression(index=weights[model])}})
            config = config.model_copy(update={"models": config.models | {model: keys}})
    if config.export.rank_by not in (None, *config.export.indexes):
        find_value(config, "export.rank_by", str(config.export.rank_by))
    return config


def load_index(job: Job, name: str) -> Index:
    """The job's parameter file has been through `with_index_parts`."""
    weights = index_weights(job.config, name)
    parts = {model: str(_part(job.config, model, own)) for model, own in weights.items()}
    genetic, where = _covariance(job, name, weights), f"{job.config.file}: export.indexes.{name}"
    if np.linalg.eigvalsh(genetic)[0] < -1e-9 * np.trace(genetic):
        raise InputError(f"{where}.correlations: they contradict the models' own covariances; move them towards 0")
    if genetic.sum() <= 1e-12 * np.trace(genetic):
        raise InputError(f"{where}.weights: they leave the index no genetic variance; change them")
    return Index(weights, parts, genetic)


def _part(config: Config, model: str, weights: dict[str, float]) -> str | None:
    """A published value that is a multiple of this sum."""
    published = published_values(config.structure(model))
    total = np.array(list(weights.values())) @ published.weights[[published.names.index(name) for name in weights]]
    if len(weights) == 1 or not total.any():
        return next(iter(weights))
    for name, row in zip(published.names, published.weights, strict=True):
        if row.any() and np.linalg.norm(total - row * (row @ total) / (row @ row)) < 1e-12 * np.linalg.norm(total):
            return name
    return None


def _covariance(job: Job, name: str, weights: Weights) -> np.ndarray:
    """Of the models' weighted sums."""
    keys, key = job.config.export.indexes[name], f"export.indexes.{name}"
    factors = {model: genetic_factor(job.of_model(model), list(own)) for model, own in weights.items()}
    sd = np.array([np.linalg.norm(np.array(list(own.values())) @ factors[model]) for model, own in weights.items()])
    if keys.correlations is None:
        return np.diag(sd**2)
    given = np.array(keys.correlations)
    if len(given) == len(weights):  # a row is of a model's only value, or else of its weighted sum
        sd = sd * np.sign([sum(own.values()) if len(own) == 1 else 1 for own in weights.values()])
        return given * np.outer(sd, sd)
    pairs = [find_value(job.config, key, spelling) for spelling in keys.weights]
    scaled = np.zeros((len(weights), len(pairs)))
    for row, (model, own) in enumerate(weights.items()):
        places, lengths = [pairs.index((model, value)) for value in own], np.linalg.norm(factors[model], axis=1)
        scaled[row, places] = lengths * list(own.values())
        true = factors[model] @ factors[model].T / np.maximum(np.outer(lengths, lengths), 1e-300)
        if np.abs(true - given[np.ix_(places, places)]).max() > _CORRELATION_LEEWAY:
            log.warning(
                "%s: %s.correlations: the model %s gives %s the correlations %s, and these are used; put them in",
                *(job.config.file, key, model, ", ".join(own), true.round(2).tolist()),
            )
    genetic = scaled @ given @ scaled.T
    np.fill_diagonal(genetic, sd**2)
    return genetic
