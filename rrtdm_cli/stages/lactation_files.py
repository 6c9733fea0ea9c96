"""Whole-lactation records. They go through the same reader as test days, as the records of a model without time."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.models import Effect, LactationRecords
from rrtdm_cli.progress import log
from rrtdm_cli.reader.table_files import nearest_column
from rrtdm_cli.reader.tables import Table, find_files, with_types
from rrtdm_cli.records.ancestry_columns import ancestry_names
from rrtdm_cli.records.plan import AUTOMATIC, Plan, expected_columns, make_plan


@dataclass(frozen=True)
class Lactations:
    config: Config  # as if these were the only records
    keys: LactationRecords
    table: Table
    plan: Plan
    shared: list[str]  # the `by` columns of the random effects that they share with test days


def open_lactations(config: Config, name: str, in_pedigree: Collection[str]) -> Lactations:
    model, key = config.models[name], f"models.{name}.lactation_records"
    keys = model.lactation_records
    assert keys is not None

    def reading(effects: dict[str, Effect]) -> Config:
        changes: dict[str, object] = {
            "traits": [keys.trait],
            "weights": {},
            "herd_variance": None,
            "lactation_records": None,
        }
        own = model.model_copy(update=changes | {"effects": effects | {"": Effect(type="fixed", by=keys.by)}})
        return config.model_copy(update={"records": keys, "time": None, "models": {name: own}})

    effects = model.effects_of("random", "genetic").items()
    random = {effect: one for effect, one in effects if keys.trait in model.traits_of(effect)}
    table = Table(find_files(config.path("."), keys.file), keys.table_format(key), expected_columns(reading(random)))
    available = {*table.columns, *in_pedigree, *ancestry_names(config, expected_columns(reading(random)))}
    available |= {column for column, sources in AUTOMATIC.items() if set(sources) <= available} | set(keys.derive)
    for column in ("animal", keys.trait, *["parity"] * bool(config.parities), *keys.by):
        if column not in available:
            raise InputError(
                f"{config.file}: {key}: {table.paths[0]} has no column `{column}`; name it in this key's `columns` "
                f"or `derive`; {nearest_column(column, available)}"
            )
    table.require("animal")
    kept = {effect: one for effect, one in random.items() if set(one.by) <= available}
    for effect in (effect for effect in random if effect not in kept):
        log.warning("%s: these have no effect %r, for want of one of its `by` columns", key, effect)
    own = reading(kept)
    shared = sorted({column for effect in kept.values() for column in effect.by})
    return Lactations(own, keys, table, make_plan(own, keys, table.columns, in_pedigree), shared)


def settle_lactations(lactations: Lactations, path: Path, test_days: pa.Schema) -> None:
    """Refuse a lactation that is there twice, and give shared columns the test days' types, so that levels match."""
    table, config, file = pq.read_table(path), lactations.config, lactations.table.paths[0]
    pairs = table.group_by(["animal", *["parity"] * bool(config.parities)], use_threads=False)
    counts = pairs.aggregate([(lactations.keys.trait, "count")])
    twice = counts.filter(pc.field(f"{lactations.keys.trait}_count") > 1)
    if config.parities and config.later_parities == "last":
        twice = twice.filter(pc.field("parity") < config.parities)
    if config.parities and len(twice):
        raise InputError(
            f"{file}: {len(twice):,} lactations are there twice, such as parity {twice['parity'][0]} of "
            f"{twice['animal'][0]}; keep one row of each"
        )
    pq.write_table(with_types(table, test_days, lactations.shared, file), path)
