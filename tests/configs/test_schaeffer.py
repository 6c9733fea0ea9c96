"""Schaeffer's models as configs/ spells them: against the dense twin, and on their own simulated data."""

import shutil
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml

from tests.reference import results
from tests.reference.mixed_model import DenseModel, terms
from tests.reference.random_models import Case, random_pedigree

CONFIGS = Path(__file__).parents[2] / "configs"


class OverAnyTime(DenseModel):
    def design(self, name, row, trait):
        line, keys = np.zeros(self.shape(name)), self.effects[name]
        values = terms(keys.get("basis"), row, *self.case.config["time"]["range"])
        line[trait, row["parity"] - 1 if keys.get("per_parity") else 0] = values
        return line.ravel()


def square(source):
    if isinstance(source, str):
        source = [line.split() for line in (CONFIGS / source).read_text().splitlines()[1:]]
    if not isinstance(source, list):
        return source
    lower = np.array([row + [0] * (len(source) - len(row)) for row in source], float)
    return lower + np.tril(lower, -1).T


def against_the_twin(rrtdm, folder, kind, name):
    """The file of configs/, without its groups, on the data in `folder`."""
    shutil.copytree(CONFIGS / "covariances", folder / "covariances", dirs_exist_ok=True)
    config = yaml.safe_load((CONFIGS / f"{kind}.yaml").read_text())
    config["models"] = {"m": (model := config["models"][name])}
    config["pedigree"].pop("groups", None)
    (file := folder / "twin.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    rrtdm("run", file, "--until", "solve")

    for keys in model["effects"].values():
        keys["by"] = np.atleast_1d(keys.get("by", "animal")).tolist()
    model["covariances"] = {key: square(source) for key, source in model["covariances"].items()}
    if isinstance(by_parity := model["residual"]["variances"], dict):
        model["residual"]["variances"] = {parity: list(map(square, own)) for parity, own in by_parity.items()}
    rows = pq.read_table(folder / "results/prep/records.parquet").to_pylist()
    rows = [row | {"dim": row[config["time"]["column"]]} for row in rows]
    dense = OverAnyTime(Case(config, rows, pq.read_table(folder / "pedigree.parquet").to_pylist()))
    assert np.abs(dense.x[dense.genetic_places(rows[0]["animal"])]).max() > 1e-3
    assert results.worst_genetic_error(dense, results.solution(file, dense)) < 0.001
    return rows


@pytest.mark.parametrize("name", ["milk", "adjusted", "production"])
def test_the_canadian_model(rrtdm, tmp_path, name):
    """A few cows that calve together, since a simulation of this size would leave one record in each class."""
    rng = np.random.default_rng(1)
    pedigree = [row | {"birth_date": date(2018, 1, 1)} for row in random_pedigree(rng, 12)]
    rows = []
    for animal in (row["animal"] for number, row in enumerate(pedigree) if number % 6):
        for parity in range(1, rng.integers(3, 6)):
            calved, herd, born = date(2019 + parity, 3, rng.integers(1, 9)), *rng.integers(1, 3, 2).tolist()
            lactation = {"animal": animal, "herd": herd, "parity": parity, "calving_date": calved, "number_born": born}
            for day in (rng.integers(9, size=7) + np.arange(5, 360, 50)[:7]).tolist():
                yields = dict(
                    zip(("milk", "fat", "protein", "scs"), rng.normal([30, 1.2, 1, 3], [4, 0.2, 0.1, 1]), strict=True)
                )
                pregnant = max(day - rng.integers(60, 140), 0)
                rows.append(lactation | yields | {"test_date": calved + timedelta(day), "days_pregnant": pregnant})
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "records.parquet")
    pq.write_table(pa.Table.from_pylist(pedigree), tmp_path / "pedigree.parquet")
    late = max(against_the_twin(rrtdm, tmp_path, "canadian", name), key=lambda row: row["days_pregnant"])
    assert late["adjusted_milk"] == pytest.approx(1.11 * late["milk"])


def test_growth_with_three_dams(rrtdm, tmp_path):
    rrtdm("simulate", "--kind", "growth", "--cows", 120, tmp_path)
    rows = against_the_twin(rrtdm, tmp_path, "growth", "growth")
    dams = {row["animal"]: row["dam"] for row in pq.read_table(tmp_path / "pedigree.parquet").to_pylist()}
    assert any(row["birth_dam"] != row["rearing_dam"] for row in rows)
    assert any(row["birth_dam"] != dams[row["animal"]] for row in rows)


def test_survival_from_one_row_a_cow(rrtdm, tmp_path):
    rrtdm("simulate", "--kind", "survival", "--cows", 50, tmp_path)
    rows = against_the_twin(rrtdm, tmp_path, "survival", "survival")
    cows = pq.read_table(tmp_path / "records.parquet").to_pylist()
    assert {cow["censored"] for cow in cows} == {0, 1}
    assert [(row["animal"], row["month"], row["alive"]) for row in rows] == [
        (cow["animal"], month, month <= cow["months"])
        for cow in cows
        for month in range(1, 61)
        if month <= cow["months"] or not cow["censored"]
    ]


@pytest.mark.parametrize(
    ("kind", "model", "column", "true", "accuracy"),
    [
        ("canadian", "milk", "milk_lactation", "milk_lactation", 0.6),
        ("growth", "growth", "weight_market", "weight_market", 0.6),
        ("growth", "growth", "weight_days_to_110", "weight_market", -0.6),
        ("survival", "survival", "alive_months", "log_lifetime", 0.3),
    ],
)
def test_each_kind_finds_its_true_values_within_100_rounds(rrtdm, tmp_path, kind, model, column, true, accuracy):
    rrtdm("simulate", "--kind", kind, "--cows", 2500, tmp_path)
    file = tmp_path / "evaluation.yaml"
    assert file.read_text().endswith((CONFIGS / f"{kind}.yaml").read_text())
    rrtdm("run", file, "--model", model, "--set", "reliability=false", "--set", "dyd=false")
    found, truth = results.table(file, f"export/{model}/ebv.parquet"), pq.read_table(tmp_path / "truth.parquet")
    estimates = [found[animal][column] for animal in truth["animal"].to_pylist()]
    assert np.corrcoef(estimates, truth[true])[0, 1] / accuracy > 1
    assert results.manifest(file, model=model)["rounds"] <= 100
