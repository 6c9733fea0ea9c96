"""The files that both methods of estimation write."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import yaml

from rrtdm_cli.model.covariances import Covariances
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.model.variances import variances_by_day
from rrtdm_cli.storage.results import number_table, write_csv
from rrtdm_cli.variance.components import Matrices, entries, entry_names, spelled
from rrtdm_cli.variance.correlations import Correlations
from rrtdm_cli.variance.problem import Problem

Columns = dict[str, np.ndarray]


class Uncertainty(NamedTuple):
    """A method's own columns in each table."""

    by_entry: Columns
    by_correlation: Columns
    by_day: Columns


def covariances_text(structure: Structure, covariances: Covariances, remarks: list[str]) -> str:
    if structure.model.uses_time and structure.time_range:
        first, last = structure.time_range
        remarks = [*remarks, f"These hold only for the model's bases, and for times from {first:g} to {last:g}."]
    keys = spelled(structure, covariances)
    body = yaml.safe_dump(keys, sort_keys=False, default_flow_style=None, width=1 << 20, allow_unicode=True)
    return "".join(f"# {remark}\n" for remark in remarks) + body


def write_estimates(
    folder: Path, problem: Problem, matrices: Matrices, remarks: list[str], uncertainty: Uncertainty
) -> None:
    structure, covariances = problem.structure, problem.covariances(matrices)
    (folder / "covariances.yaml").write_text(covariances_text(structure, covariances, remarks), encoding="utf-8")
    correlations, (by_entry, by_correlation, by_day) = Correlations(structure, problem.free), uncertainty
    for file, names, columns in (
        ("components.csv", entry_names(problem.free), {"estimate": entries(matrices), **by_entry}),
        ("correlations.csv", correlations.names, {"estimate": correlations.of(matrices), **by_correlation}),
    ):
        keys = [pa.array([name[part] for name in names], pa.string()) for part in range(3)]
        table = pa.table(keys, ["component", "row", "column"])
        write_csv(folder / file, number_table(table, list(columns), columns.values()))
    days = pa.table(variances_by_day(structure, covariances))
    write_csv(folder / "variances.csv", number_table(days, list(by_day), np.array(list(by_day.values()))))
