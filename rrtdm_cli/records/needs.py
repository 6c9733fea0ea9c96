"""The columns of the records that the models need."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.inputs import Records

# A covariate may have any distribution. A cell count is judged by its logarithm.
Kind = Literal["trait", "cell_count", "covariate"]


@dataclass(frozen=True)
class Measured:
    kind: Kind
    uses: tuple[str, ...]  # the traits or covariates that it goes into


def trait_columns(config: Config) -> list[str]:
    return sorted({trait for model in config.models.values() for trait in model.traits})


def covariate_columns(config: Config) -> list[str]:
    return sorted({column for model in config.models.values() for column in model.covariates})


def with_sources(records: Records, columns: Iterable[str]) -> set[str]:
    """These columns, and all that they are derived from."""
    found = set(columns)
    for name, rule in reversed(records.derive.items()):
        found.update(rule.sources if name in found else ())
    return found


def measured_columns(config: Config, records: Records) -> dict[str, Measured]:
    """The columns, as read, whose numbers go into the traits and the covariates."""
    found: dict[str, Measured] = {}
    uses: dict[str, Kind] = dict.fromkeys(covariate_columns(config), "covariate")
    uses.update(dict.fromkeys(trait_columns(config), "trait"))
    for use, use_kind in uses.items():
        sources: dict[str, Kind] = {use: use_kind}
        for name, rule in reversed(records.derive.items()):
            if kind := sources.pop(name, None):
                sources.update(dict.fromkeys(rule.product or (), kind))
                sources.update({rule.somatic_cell_score: "cell_count"} if rule.somatic_cell_score else {})
        for name, kind in sources.items():
            found[name] = Measured(kind, (*(found[name].uses if name in found else ()), use))
    return found


def number_columns(config: Config) -> list[str]:
    """The records' columns that a model does arithmetic on."""
    columns = {config.time.column} if config.time else set()
    if config.parities:
        columns.add("parity")
    for model in config.models.values():
        columns.update(model.traits, model.weights.values(), model.covariates)
    return sorted(columns)


def weight_columns(config: Config) -> list[str]:
    return sorted({column for model in config.models.values() for column in model.weights.values()})


def level_columns(config: Config) -> list[str]:
    """The records' columns that an effect or a herd variance is `by`."""
    lists = [effect.by for model in config.models.values() for effect in model.test_day_effects.values()]
    lists += [model.herd_variance.by for model in config.models.values() if model.herd_variance]
    return sorted({column for by in lists for column in by})


def animal_columns(config: Config) -> list[str]:
    """The records' columns whose IDs must be in the pedigree."""
    effects = (effect for model in config.models.values() for effect in model.effects_of("genetic").values())
    return sorted({"animal", *(effect.by[0] for effect in effects)})
