"""The columns of the records that the models need."""

from rrtdm_cli.model.schema.config import Config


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
