"""The files that both methods of estimation write."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import yaml

from rrtdm_cli.model.covariances import Covariances
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.model.variances import variances_by_day
from rrtdm_cli.storage.results import number_table, write_csv
from rrtdm_cli.variance.components import Matrices, entries, entry_names, spelled
from rrtdm_cli.variance.problem import Problem

Columns = dict[str, np.ndarray]


def covariances_text(structure: Structure, covariances: Covariances, remarks: list[str]) -> str:
    if structure.model.uses_time and structure.time_range:
        first, last = structure.time_range
        remarks = [*remarks, f"These hold only for the model's bases, and for times from {first:g} to {last:g}."]
    keys = spelled(structure, covariances)
    body = yaml.safe_dump(keys, sort_keys=False, default_flow_style=None, width=1 << 20, allow_unicode=True)
    return "".join(f"# {remark}\n" for remark in remarks) + body


def write_estimates(
    folder: Path, problem: Problem, matrices: Matrices, remarks: list[str], by_entry: Columns, by_day: Columns
) -> None:
    """`by_entry` and `by_day` are the method's own columns."""
    structure, covariances = problem.structure, problem.covariances(matrices)
    (folder / "covariances.yaml").write_text(covariances_text(structure, covariances, remarks), encoding="utf-8")
    names = pa.table(list(zip(*entry_names(problem.free), strict=True)), ["component", "row", "column"])
    numbers = np.array([entries(matrices), *by_entry.values()])
    write_csv(folder / "components.csv", number_table(names, ["estimate", *by_entry], numbers))
    days = pa.table(variances_by_day(structure, covariances))
    write_csv(folder / "variances.csv", number_table(days, list(by_day), np.array(list(by_day.values()))))
