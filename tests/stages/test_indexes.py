"""Indexes across models, and the lists that rank by them."""

import csv

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import yaml

from rrtdm_cli import Evaluation
from rrtdm_cli.storage import ranked_csv
from rrtdm_cli.storage import results as stored
from tests.reference import results

WEIGHTS = {"a": 1.0, "b": -1.5}
VARIANCES = np.array([0.3, 0.1])  # of a phenotypic 1


def trait_model(traits, genetic, residual, **keys):
    effects = {"herd": {"type": "fixed", "by": "herd"}, "genetic": {"type": "genetic"}}
    return {"traits": traits, "effects": effects, "covariances": {"genetic": genetic}, "residual": residual, **keys}


def covariance(variances, correlation):
    return (np.sqrt(np.outer(variances, variances)) * [[1, correlation], [correlation, 1]]).tolist()


@pytest.fixture(scope="module")
def herdbook(rrtdm, tmp_path_factory):
    """600 cows, with one record each of three traits."""
    folder, random = tmp_path_factory.mktemp("indexes"), np.random.default_rng(1)
    rrtdm("simulate", "--cows", 600, "--seed", 1, folder)
    cows = {row["animal"]: row["herd"] for row in pq.read_table(folder / "records.parquet").to_pylist()}
    traits = {name: random.normal(size=len(cows)) for name in "abc"}
    pq.write_table(pa.table({"animal": list(cows), "herd": list(cows.values()), **traits}), folder / "records.parquet")
    pedigree = pq.read_table(folder / "pedigree.parquet")
    names = pc.binary_join_element_wise('=Big, "', pedigree["animal"].cast(pa.string()), "")
    pedigree = pedigree.append_column("name", names).append_column("stud", pa.repeat("007", len(names)))
    pq.write_table(pedigree, folder / "pedigree.parquet")
    return folder


def evaluate(herdbook, folder, models, **export):
    sources = {name: {"file": str(herdbook / f"{name}.parquet")} for name in ("records", "pedigree")}
    keys = sources | {"models": models, "export": export, "reliability": {"method": "exact"}, "dyd": False}
    (file := folder / "evaluation.yaml").write_text(yaml.safe_dump(keys, sort_keys=False))
    (evaluation := Evaluation(file)).run()
    assert evaluation.warnings == []
    return evaluation


def apart():
    return {
        f"m{name}": trait_model([name], float(one), 1 - float(one)) for name, one in zip("ab", VARIANCES, strict=True)
    }


def listed(evaluation):
    tables = [evaluation.table(f"export/lists/{name}") for name in ("bulls", "cows")]
    return {row["animal"]: row for table in tables for row in table.to_pylist()}


@pytest.mark.parametrize(
    ("genetic", "residual", "mean", "worst"),
    [
        (0, 0, 0.001, 0.012),
        (0.2, 0, 0.007, 0.02),
        (-0.2, 0, 0.007, 0.02),
        (0.5, 0, 0.013, 0.04),
        (-0.5, 0, 0.017, 0.045),
        (0.2, 0.2, 0.04, 0.055),
        (-0.2, -0.2, 0.035, 0.045),
        (0.5, 0.3, 0.06, 0.1),
        (-0.5, -0.3, 0.055, 0.07),
    ],
)
def test_the_reliability_against_a_joint_model(herdbook, tmp_path, genetic, residual, mean, worst):
    """The manual's table is what `pytest -s` prints here."""
    matrices = covariance(VARIANCES, genetic), covariance(1 - VARIANCES, residual)
    joint = trait_model(["a", "b"], *matrices, expressions={"whole": {"index": WEIGHTS}})
    merit = {"weights": {"ma_a": 1.0, "mb_b": -1.5}, "correlations": [[1, genetic], [genetic, 1]]}
    rows = listed(evaluate(herdbook, tmp_path, apart() | {"joint": joint}, indexes={"merit": merit})).values()
    errors = np.array([row["merit_rel"] - row["whole_rel"] for row in rows])
    print(f"\n{genetic} {residual}: {len(errors)} animals, mean {errors.mean():.4f}, worst {max(errors, key=abs):.4f}")
    assert abs(errors.mean()) < mean and np.abs(errors).max() < worst
    assert max(row["whole_rel"] for row in rows) > 0.5


@pytest.mark.parametrize("by_model", [False, True])
def test_a_models_values_are_summed_first(herdbook, tmp_path, by_model):
    """The sum's reliability comes from a second run, in which the user has written its expression."""
    within, weights = np.array(covariance(VARIANCES, 0.4)), {"a": 2.0, "c": -1.0, "b": -1.5}
    models = {"ab": trait_model(["a", "b"], within.tolist(), np.eye(2).tolist()), "c": trait_model(["c"], 0.2, 0.8)}
    given = np.array([[1, 0.3, 0.4], [0.3, 1, -0.1], [0.4, -0.1, 1]])
    sums, sd = np.array([[2, 0, -1.5], [0, -1, 0]]), np.sqrt([0.3, 0.2, 0.1])
    g = sums @ (given * np.outer(sd, sd)) @ sums.T
    between = float(-g[0, 1] / np.sqrt(g[0, 0] * g[1, 1]))  # with c itself, and not its negative
    correlations = [[1, between], [between, 1]] if by_model else given.tolist()
    keys = {"indexes": {"merit": {"weights": weights, "correlations": correlations}}, "relative": {"sd_of": "genetic"}}
    rows = listed(evaluate(herdbook, tmp_path, models, **keys))
    models["ab"]["expressions"] = {"own": {"index": {"a": 2, "b": -1.5}}}
    plain = listed(evaluate(herdbook, tmp_path, models))
    centre = np.mean([row["merit"] for row in rows.values() if row.get("c_records")])
    for animal, row in rows.items():
        r = np.array([plain[animal]["own_rel"], plain[animal]["c_rel"]])
        variance = r[0] * g[0, 0] + r[1] * g[1, 1] + 2 * r[0] * r[1] * g[0, 1]
        with_truth = r[0] * (g[0, 0] + g[0, 1]) + r[1] * (g[1, 1] + g[0, 1])
        assert row["merit_rel"] == pytest.approx(with_truth**2 / variance / g.sum() if variance else 0, abs=1e-6)
        assert row["merit"] == pytest.approx(sum(weight * row[name] for name, weight in weights.items()))
        assert row["merit_rbv"] == pytest.approx(100 + 12 * (row["merit"] - centre) / np.sqrt(g.sum()), abs=0.0051)
        assert row["merit_official"] == (row["ab_official"] and row["c_official"])


def test_the_csv_is_the_parquet_ranked_and_rounded(herdbook, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "ROWS_A_PIECE", 100)
    monkeypatch.setattr(ranked_csv, "_SAMPLES_A_STRETCH", 2)
    indexes = {"merit": {"weights": {"a": 100, "b": -150}}}
    cases = [({}, "merit", -1), ({"rank_by": "b", "relative": {"reverse": "b"}, "columns": ["stud", "name"]}, "b", 1)]
    for keys, ranking, sign in cases:
        evaluation = evaluate(herdbook, tmp_path, apart(), indexes=indexes, **keys)
        order = evaluation.table("export/ma/ebv")["animal"].to_pylist()
        for name in ("bulls", "cows"):
            rows = evaluation.table(f"export/lists/{name}").to_pylist()
            assert [row["animal"] for row in rows] == sorted((row["animal"] for row in rows), key=order.index)
            with (tmp_path / f"results/export/lists/{name}.csv").open() as file:
                lines = list(csv.DictReader(file))
            for row, line in zip(sorted(rows, key=lambda row: sign * row[ranking]), lines, strict=True):
                assert list(line) == list(row) and line.get("stud") == ("007" if keys else None)
                assert (line["animal"], line["name"]) == (row["animal"], f"'=Big, \"{row['animal']}")
                for column, decimals in {"merit": 1, "merit_rel": 2, "merit_rbv": 1, "a": 3}.items():
                    assert float(line[column]) == pytest.approx(row[column], abs=0.5001 * 10**-decimals)
                    assert len(line[column].partition(".")[2]) <= decimals and line[column] != "-0"
    points = [row["merit_rbv"] for row in rows]
    assert (np.mean(points), np.std(points)) == pytest.approx((100, 12), abs=0.01)


def test_a_new_weight_redoes_only_the_lists(herdbook, tmp_path):
    file = evaluate(herdbook, tmp_path, apart(), indexes={"merit": {"weights": WEIGHTS}}).file
    changes = {"export.indexes.merit.weights.a": 3, "export.relative.reverse": ["merit"], "export.columns": ["stud"]}
    states = Evaluation(file, settings=changes).status()
    assert [name for name, one in states.items() if one["state"] != "fresh"] == ["export/lists"]


def test_an_index_needs_no_reliabilities(evaluated, rrtdm):
    index = "export.indexes.merit.weights={milk_lactation: 1, milk_persistency: 50}"
    rrtdm("run", evaluated, "--set", index, "--set", "reliability=false")
    for row in results.table(evaluated, "export/lists/bulls.parquet").values():
        assert row["merit"] == pytest.approx(row["milk_lactation"] + 50 * row["milk_persistency"])
        assert "merit_rel" not in row


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ("indexes.m.weights={milk_lact: 1}", "did you mean `milk_lactation`"),
        ("indexes.m.weights={milk_lactation: 0}", "no genetic variance"),
        ("indexes.m.weights={milk_lactation: 1, milk_milk_lactation: 1}", "is there twice"),
        ("indexes.m={weights: {milk_lactation: 1}, correlations: [[1, 0], [0, 1]]}", "has 2 rows"),
        ("indexes.m={weights: {milk_lactation: 1}, correlations: [[1, 0], [0.1, 1]]}", "above and below"),
        ("indexes.sire.weights={milk_lactation: 1}", "two columns would be named 'sire'"),
        ("rank_by=merit", "export.rank_by: `merit` is no linear value"),
        ("rank_by=milk_lactation_p1", "name a combined value"),
        ("columns=[nmae]", "export.columns: the pedigree has no column `nmae`"),
        ("official.models.mlik={}", "there is no model 'mlik'"),
    ],
)
def test_faults_are_named(evaluated, rrtdm, change, said):
    assert said in rrtdm("export", evaluated, "--set", f"export.{change}", status=2).stderr
