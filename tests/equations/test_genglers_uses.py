"""Reduced rank, herd × sire and whole-lactation records, with each solver, against the dense equations."""

import csv

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from tests.reference import results
from tests.reference.german_case import QUADRATIC, german_case
from tests.reference.mixed_model import DenseModel

METHODS = ["pcg", "two-step"]
DAYS = range(5, 306)


@pytest.mark.parametrize("method", METHODS)
def test_a_reduced_rank_keeps_the_largest_eigenvalues_and_the_usual_columns(rrtdm, tmp_path, method):
    case = german_case(4, method=method, tolerance=1e-11)
    case.model["rank"] = {"genetic": 2}
    file = case.write(tmp_path)
    rrtdm("run", file)

    values, vectors = np.linalg.eigh(case.model["covariances"]["genetic"])
    case.model["covariances"]["genetic"] = np.eye(6)
    dense = DenseModel(case)
    loading = np.eye(len(dense.x))
    for own in dense.columns["genetic"].values():
        loading[np.ix_(own, own)] = vectors * np.sqrt(values) * (np.arange(6) >= 4)
    w = dense.w @ loading
    x = loading @ np.linalg.lstsq(w.T @ dense.r_inverse @ w + dense.prior, loading.T @ dense.b, rcond=1e-12)[0]
    random = np.diag(dense.prior) > 0
    np.testing.assert_allclose(results.solution(file, dense)[random], x[random], atol=1e-6)
    assert results.manifest(file)["equations"] == len(x) - 4 * len(dense.columns["genetic"])


def test_a_rank_above_the_matrixs_is_refused(rrtdm, tmp_path):
    file = german_case(4).write(tmp_path)
    assert "only 6 positive" in rrtdm("run", file, "--set", "models.m.rank={genetic: 7}", status=2).stderr


def with_herd_sire(case):
    case.model["effects"]["herd_sire"] = {"type": "random", "by": ["herd", "sire"], "basis": QUADRATIC}
    case.model["covariances"]["herd_sire"] = np.diag([0.5, 0.2, 0.1]).tolist()
    return case


def add_sires(case):
    """The run takes them from the pedigree, and the twin from the rows."""
    sires = {row["animal"]: row["sire"] if row["sire"][0] == "A" else None for row in case.pedigree}
    case.records = [row | {"sire": sires[row["animal"]]} for row in case.records]


@pytest.mark.parametrize("method", METHODS)
def test_a_herd_by_sire_effect(rrtdm, tmp_path, method):
    case = with_herd_sire(german_case(5, method=method, tolerance=1e-11))
    rrtdm("run", file := case.write(tmp_path))
    add_sires(case)
    dense = DenseModel(case)
    random = np.diag(dense.prior) > 0
    np.testing.assert_allclose(results.solution(file, dense)[random], dense.x[random], atol=1e-6)


class WithLactations(DenseModel):
    """A row without a day is the sum of the days' rows, with a fixed effect of its own."""

    def level(self, name, row):
        if self.effects[name]["type"] == "fixed" and (name == "lactation_records") != (row["dim"] is None):
            return None
        return super().level(name, row)

    def design(self, name, row, trait):
        if row["dim"] is None and name != "lactation_records":
            return sum(DenseModel.design(self, name, row | {"dim": day}, trait) for day in DAYS)
        return super().design(name, row, trait)

    def residual(self, row):
        return [[[40000, 90000][row["parity"] - 1]]] if row["dim"] is None else super().residual(row)


def lactation_case(folder, extra=(), **solver):
    """Every third cow, and the first parity of every third other, has only a total."""
    case, rng = with_herd_sire(german_case(6, **solver)), np.random.default_rng(6)
    case.model["effects"]["noise"] = {"type": "random", "by": ["herd"]}
    case.model["covariances"]["noise"] = 0.3
    totals = {
        (row["animal"], row["parity"]): {name: row[name] for name in ("animal", "parity", "herd")}
        | {"milk": round(rng.normal(6000, 700))}
        for row in case.records
        if int(row["animal"][1:]) % 3 == 1 or (int(row["animal"][1:]) % 9 == 2 and row["parity"] == 1)
    }
    case.records = [row for row in case.records if (row["animal"], row["parity"]) not in totals]
    case.model["lactation_records"] = {
        "file": "old.csv",
        "trait": "milk",
        "sum": [5, 305],
        "by": ["herd", "parity"],
        "residual": {1: 40000, 2: 90000},
    }
    file = case.write(folder)
    with (folder / "old.csv").open("w", newline="") as old:
        writer = csv.DictWriter(old, ["animal", "parity", "herd", "milk"])
        writer.writeheader()
        writer.writerows([*totals.values(), *(row(case, totals) for row in extra)])
    return case, file, list(totals.values())


def beside_test_days(case, _):
    tested = next(row for row in case.records if row["milk"] is not None)
    return {name: tested[name] for name in ("animal", "parity", "herd")} | {"milk": 1}


@pytest.mark.parametrize("method", [*METHODS, "gauss-seidel"])
def test_a_whole_lactation_is_one_observation_of_the_summed_curves(rrtdm, tmp_path, method):
    case, file, totals = lactation_case(tmp_path, [beside_test_days], method=method, tolerance=1e-11)
    assert "1 with a whole lactation beside its test days" in rrtdm("run", file).stderr
    case.records += [row | {"dim": None, "day": 0, "season": 0} for row in totals]
    case.model["effects"]["lactation_records"] = {"type": "fixed", "by": ["herd", "parity"]}
    add_sires(case)
    dense = WithLactations(case)
    x, random = results.solution(file, dense), np.diag(dense.prior) > 0
    np.testing.assert_allclose(x[random], dense.x[random], atol=1e-6)
    np.testing.assert_allclose(dense.w @ x, dense.w @ dense.x, atol=1e-4)


def test_lactation_records_are_checked_and_watched(rrtdm, tmp_path):
    _, file, _ = lactation_case(tmp_path)
    rrtdm("run", file, "--until", "solve")
    for setting, cure in (("by=[year]", "has no column `year`"), ("sum=[1, 305]", "within `time.range`")):
        assert cure in rrtdm("run", file, "--set", f"models.m.lactation_records.{setting}", status=2).stderr
    changed = rrtdm("status", file, "--set", "models.m.lactation_records.residual=5").stdout
    assert [line.split()[1] for line in changed.splitlines()[:5]] == ["fresh", "fresh", "fresh", "stale", "stale"]
    lactation_case(tmp_path, [lambda _, totals: next(iter(totals.values()))])
    assert "1 lactations are there twice" in rrtdm("run", file, status=2).stderr


def test_the_later_stages_take_whole_lactations(rrtdm, tmp_path):
    _, file, totals = lactation_case(tmp_path)
    rrtdm("run", file, "--set", "reliability.method=exact")
    rrtdm(
        "run",
        file,
        "--output",
        tmp_path / "without",
        "--set",
        "models.m.lactation_records.residual=1e12",
        "--set",
        "reliability.method=exact",
    )
    with_them, without = (pq.read_table(tmp_path / name / "export/m/ebv.parquet") for name in ("results", "without"))
    cows = pc.is_in(with_them["animal"], pa.array([row["animal"] for row in totals]))
    assert np.mean(with_them.filter(cows)["milk_c0_rel"]) > np.mean(without.filter(cows)["milk_c0_rel"])
