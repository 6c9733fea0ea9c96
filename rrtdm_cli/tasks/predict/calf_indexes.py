"""The calves' indexes, from their values under each model and on the scale of the evaluation's lists."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.progress import log
from rrtdm_cli.results.indexes import index_weights, load_index
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.publication import relative_values, rounded
from rrtdm_cli.runner.pipeline import manifest_of
from rrtdm_cli.storage.results import number_table, write_csv, write_parquet


def predictable_indexes(config: Config, models: list[str]) -> list[str]:
    """Those that need no other models, with the one that ranks first."""
    found = []
    for name in sorted(config.export.indexes, key=lambda name: name != config.export.rank_by):
        if not (absent := [model for model in index_weights(config, name) if model not in models]):
            found.append(name)
        elif not all(map(config.is_genomic, absent)):
            plain = ", ".join(model for model in absent if not config.is_genomic(model))
            log.warning("predict: the index %s is left out, as %s has no marker effects", name, plain)
    return found


def write_calf_list(job: Job, folder: Path, names: list[str], tables: dict[str, pa.Table]) -> None:
    """`job` is that of the lists, and `tables` has each model's values."""
    stored, columns = manifest_of(job, "export"), {}

    def numbers(model: str, name: str) -> np.ndarray:
        return np.asarray(tables[model][name].to_numpy())

    for name in names:
        index = load_index(job, name)
        columns[name] = index.values(numbers)
        if all(f"{part}_rel" in tables[model].column_names for model, part in index.parts.items()):
            columns[f"{name}_rel"] = index.reliabilities(numbers)
        columns[f"{name}_rbv"] = relative_values(job.config, columns[name], stored["indexes"][name]["relative"])
    table = number_table(next(iter(tables.values())).select(["animal"]), list(columns), columns.values())
    for model in (model for model, own in tables.items() if "base" in own.column_names):
        table = table.append_column(f"{model}_base", tables[model]["base"])
    write_parquet(folder / "calves.parquet", table)
    sign = 1 if names[0] in job.config.export.relative.reverse else -1
    write_csv(
        folder / "calves.csv",
        rounded(table, stored["decimals"]).take(np.argsort(sign * columns[names[0]], kind="stable")),
    )
