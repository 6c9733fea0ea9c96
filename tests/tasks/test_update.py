"""`rrtdm update`, against the dense equations with everything else held."""

import copy

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from tests.equations.test_genglers_uses import lactation_case
from tests.reference import results
from tests.reference.german_case import german_case
from tests.reference.mixed_model import DenseModel

DAYS = range(5, 306)


def write_rows(path, rows):
    pyarrow.csv.write_csv(pa.Table.from_pylist(rows), path)
    return path


def updated(folder, name):
    path = folder / "results/update/m" / name
    return (pq.read_table if name.endswith("parquet") else pyarrow.csv.read_csv)(path).to_pylist()


def coefficients(folder, dense, name):
    width = len(dense.effects[name]["by"])
    rows = [list(row.values()) for row in updated(folder, f"{name}.parquet")]
    return {tuple(map(str, row[:width])): row[width:] for row in rows}


def official_files(folder):
    files = (path for path in (folder / "results").rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files if {"prep", "datum", "solve", "export"} & set(path.parts)}


def test_a_herds_new_test_day(rrtdm, tmp_path):
    case = german_case(7, tolerance=1e-12)
    case.config["records"]["derive"] = {"stage": {"classes": "dim", "breaks": [5, 100, 200]}}
    case.model["effects"]["stage"] = {"type": "fixed", "by": ["stage"]}
    case.model["expressions"] = {"total": {"sum": [5, 305]}}
    rrtdm("run", file := case.write(tmp_path))
    before = official_files(tmp_path)
    lactations = {(row["animal"], row["parity"]): row for row in case.records if row["herd"] == "H1"}
    new = [row | {"dim": 299, "day": 7, "milk": 15.0 + place} for place, row in enumerate(lactations.values())][::2]
    rrtdm("update", file, write_rows(tmp_path / "new.csv", new))
    assert official_files(tmp_path) == before

    def staged(row):
        return row | {"stage": 1 + row["dim"] // 100 - (row["dim"] >= 300)}

    case.records = list(map(staged, case.records))
    old, both = DenseModel(case), copy.deepcopy(case)
    both.records += map(staged, new)
    dense, held = DenseModel(both), results.solution(file, old)
    x = np.zeros(len(dense.x))
    for name, levels in old.columns.items():
        for level, own in levels.items():
            x[dense.columns[name][level]] = held[own]
    days = {level: own for level, own in dense.columns["test_day"].items() if level[0] == "H1"}
    free = np.concatenate([*days.values(), *dense.columns["permanent"].values()])
    x[free] += np.linalg.solve(dense.c[np.ix_(free, free)], dense.b[free] - dense.c[free] @ x)

    assert set(coefficients(tmp_path, dense, "test_day")) == set(days)
    assert {cow for (cow,) in coefficients(tmp_path, dense, "permanent")} == {cow for cow, _ in lactations}
    for name in ("test_day", "permanent", "genetic"):
        for level, values in coefficients(tmp_path, dense, name).items():
            np.testing.assert_allclose(values, x[dense.columns[name][level]], atol=1e-6)

    def fitted(row, *effects):
        return sum(dense.design(name, row, 0) @ x[dense.columns[name][dense.level(name, row)]] for name in effects)

    yields = updated(tmp_path, "yields.csv")
    assert sum(row["new_tests"] for row in yields) == len(new)
    for row in yields[::3]:
        tests = [test for test in dense.rows if (test["animal"], test["parity"]) == (row["animal"], row["parity"])]
        daily = [staged(tests[0] | {"dim": day}) for day in DAYS]
        own = sum(fitted(day, "genetic", "permanent") for day in daily)
        herd = len(DAYS) * np.mean([fitted(test, "test_day") for test in tests])
        total = own + herd + sum(fitted(day, "curve", "stage") for day in daily)
        assert (row["tests"], row["milk_total_own"], row["milk_total"]) == pytest.approx(
            (len(tests), own, total), abs=1e-3
        )


@pytest.mark.parametrize("keys", [{}, {"herd_variance": {"by": ["herd", "season"], "population_degrees": 1}}])
def test_nothing_new_changes_nothing(rrtdm, tmp_path, keys):
    """With whole lactations, random herd effects and scaled records too."""
    case, file, _ = lactation_case(tmp_path, tolerance=1e-12)
    case.model.update(keys)
    rrtdm("run", case.write(tmp_path))
    again = [next(row for row in case.records if row["herd"] == "H1" and row["milk"])]
    assert "1 new records replace" in rrtdm("update", file, write_rows(tmp_path / "new.csv", again)).stderr
    for name, width in (("permanent", 1), ("test_day", 2), ("herd_sire", 2)):
        table = pq.read_table(tmp_path / f"results/solve/m/{name}.parquet").to_pylist()
        official = {tuple(row.values())[:width]: tuple(row.values())[width:] for row in table}
        for row in (tuple(row.values()) for row in updated(tmp_path, f"{name}.parquet")):
            np.testing.assert_allclose(row[width:], official[row[:width]], atol=1e-6)


def test_a_new_cow_in_a_new_class(rrtdm, tmp_path):
    case = german_case(7)
    case.model["effects"]["curve"]["by"] = ["parity", "season"]
    rrtdm("run", file := case.write(tmp_path))
    mate = next(row for row in case.records if row["parity"] == 1) | {"day": 7, "dim": 299, "milk": 20}
    rows = [mate | {"sire": None, "dam": None}, mate | {"animal": "heifer", "season": 5, "sire": "A6", "dam": "A7"}]
    log = rrtdm("update", file, write_rows(tmp_path / "new.csv", rows)).stderr
    assert "1 new levels of curve take the nearest" in log
    assert "1 cows are new to the evaluation, such as heifer" in log
    parents = results.table(file, "solve/m/genetic.parquet")
    heifer = results.table(file, "update/m/genetic.parquet")["heifer"]
    assert heifer["milk_p1_c0"] == pytest.approx((parents["A6"]["milk_p1_c0"] + parents["A7"]["milk_p1_c0"]) / 2)
    assert 10 < next(row for row in updated(tmp_path, "yields.csv") if row["animal"] == "heifer")["milk_daily"] < 35


def test_text_records_update_an_evaluation_of_parquet(rrtdm, evaluated):
    last = pq.read_table(evaluated.parent / "records.parquet").sort_by("test_date")[-3:]
    pyarrow.csv.write_csv(last, new := evaluated.parent / "new.csv")
    assert "3 new records replace" in rrtdm("update", evaluated, new).stderr
    yields = pyarrow.csv.read_csv(evaluated.parent / "results/update/milk/yields.csv")
    assert 6000 < np.mean(yields["milk_lactation"]) < 12000

    pyarrow.csv.write_csv(last.drop_columns("herd"), new)
    assert "has no column `herd`" in rrtdm("update", evaluated, new, status=2).stderr
    assert "run `rrtdm solve`" in rrtdm("update", evaluated, new, "--set", "solver.max_rounds=9", status=2).stderr
