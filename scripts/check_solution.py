"""Check a simulated population's solution from its tables alone, without the solver's operator.

python scripts/check_solution.py DIR
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from rrtdm_cli.equations.packing.level_numbering import ColumnCodes
from rrtdm_cli.kernels.key_index import RowIndex, TextIndex
from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.model.covariances import residual_stage
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.results.animals import load_pedigree
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.job import Job


class Effect:
    """An effect's table, and the sums over its records of weighted residuals and of weighted values."""

    def __init__(self, job: Job, name: str) -> None:
        self.keys, self.structure, self.name = job.model.effects[name], job.config.structure(job.name), name
        table = pq.read_table(job.folder("solve") / f"{name}.parquet")
        self.values = np.column_stack([table[column] for column in self.structure.coefficient_names(name)])
        self.residual, self.right = np.zeros(self.values.size), np.zeros(self.values.size, np.float32)
        self._codes, self._index = [ColumnCodes({table[key].type}) for key in self.keys.by], RowIndex(len(self.keys.by))
        self._index.add(self._rows(table))

    def _rows(self, table) -> np.ndarray:
        return np.column_stack([codes.encode(table[key]) for codes, key in zip(self._codes, self.keys.by, strict=True)])

    def design(self, records) -> tuple[np.ndarray, np.ndarray]:
        """Each record's places among the coefficients, and its terms."""
        level = self._index.find(self._rows(records)).astype(np.int64)
        assert level.min() >= 0
        first = (
            level * self.values.shape[1] + (records["parity"].to_numpy() - 1) * self.keys.terms * self.keys.per_parity
        )
        terms = effect_values(self.structure, self.name, np.arange(self.structure.time_range[1] + 1))
        return first[:, None] + np.arange(self.keys.terms), terms[records["dim"].to_numpy().astype(int)]


def relative_residual(job: Job) -> float:
    """‖b − Cx‖ / ‖b‖ of the textbook's equations."""
    effects, covariances = {name: Effect(job, name) for name in job.model.effects}, load_covariances(job)
    columns = {"parity", "dim", "milk", "milk_weight", *(key for one in effects.values() for key in one.keys.by)}
    file = pq.ParquetFile(job.folder("prep") / "records.parquet")
    for group in range(file.num_row_groups):
        records = file.read_row_group(group, sorted(columns))
        designs = [effect.design(records) for effect in effects.values()]
        y, stage = records["milk"].to_numpy(), residual_stage(job.model.residual.breaks, records["dim"].to_numpy())
        weight = records["milk_weight"].to_numpy() / covariances.residual[records["parity"].to_numpy() - 1, stage, 0, 0]
        error = y - sum(
            np.sum(one.values.ravel()[at] * z, axis=1) for one, (at, z) in zip(effects.values(), designs, strict=True)
        )
        for effect, (places, terms) in zip(effects.values(), designs, strict=True):
            np.add.at(effect.residual, places.ravel(), (terms * (weight * error)[:, None]).ravel())
            np.add.at(effect.right, places.ravel(), (terms * (weight * y)[:, None]).astype(np.float32).ravel())

    permanent, genetic = effects["permanent"], effects["genetic"]
    permanent.residual -= (permanent.values @ np.linalg.inv(covariances.matrix("permanent"))).ravel()
    pedigree = load_pedigree(job)
    groups = np.column_stack(pq.read_table(job.folder("solve") / "groups" / "genetic.parquet").columns[1:])
    values = np.vstack([genetic.values, groups]) @ np.linalg.inv(covariances.matrix("genetic"))
    sides = ((pedigree.sire, pedigree.sire_group), (pedigree.dam, pedigree.dam_group))
    sire, dam = (np.where(parent >= 0, parent, len(pedigree) + group) for parent, group in sides)
    squares = sum(float(one.residual @ one.residual) for one in effects.values() if one is not genetic)
    for column, of_records in zip(values.T, genetic.residual.reshape(genetic.values.shape).T, strict=True):
        mendelian = (column[: len(pedigree)] - (column[sire] + column[dam]) / 2) / pedigree.mendelian_variance
        own = np.append(of_records - mendelian, -column[len(pedigree) :] / job.config.pedigree.groups.variance)
        squares += np.sum(np.square(own + sum(np.bincount(parent, mendelian / 2, len(own)) for parent in (sire, dam))))
    return float(np.sqrt(squares / sum(np.sum(np.square(one.right), dtype=float) for one in effects.values())))


def against_truth(job: Job) -> dict[str, tuple[float, float]]:
    """For recorded cows and for sires: the correlation with the true values, and their slope on the estimates."""
    estimated = pq.read_table(job.folder("export") / "ebv.parquet", columns=["animal", "milk_lactation"])
    truth = pq.read_table(job.config.path("truth.parquet"), columns=["animal", "milk_lactation"])
    index, true = TextIndex(estimated["animal"]), np.empty(len(estimated))
    true[index.find(truth["animal"])] = truth["milk_lactation"].to_numpy()
    sires = np.unique(load_pedigree(job).sire)
    cows = index.find(pq.read_table(job.folder("solve") / "permanent.parquet", columns=["animal"])["animal"])
    found = {}
    for name, rows in (("cows", cows), ("sires", sires[sires >= 0])):
        covariance = np.cov(true[rows], estimated["milk_lactation"].to_numpy()[rows])
        found[name] = covariance[0, 1] / np.sqrt(np.prod(np.diag(covariance))), covariance[0, 1] / covariance[1, 1]
    return found


def report(folder: Path) -> None:
    job = Job(load_config(folder / "evaluation.yaml"), folder / "results", "milk")
    print(f"relative residual, recomputed from the tables: {relative_residual(job):.2e}")
    for name, (correlation, slope) in against_truth(job).items():
        print(f"{name}: correlation with the true values {correlation:.3f}, their slope on the estimates {slope:.3f}")


if __name__ == "__main__":
    report(Path(sys.argv[1]))
