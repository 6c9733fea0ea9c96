"""Effects for some of a model's traits only, against the dense equations."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest

from rrtdm_cli.results import prepared_records
from tests.exchange.test_blupf90 import exported, imported
from tests.proofs.test_reliability import reliabilities
from tests.reference import blupf90, results
from tests.reference.genotyped_cases import GenotypedModel, write_genotyped
from tests.reference.likelihood import DenseLikelihood
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import partial_case
from tests.tasks.test_update import DAYS, coefficients, write_rows
from tests.variance.test_reml import assert_at_a_maximum, estimated

LINE = {"type": "legendre", "terms": 2}


def maternal_case(animals=40, **solver):
    """Milk alone has the dam's effects, and fat alone a laboratory and a covariate."""
    case = partial_case(0, animals)
    own = {name: case.model["effects"][name] for name in ("recorder", "storage")}
    effects = {
        "test_day": {"type": "fixed", "by": ["herd", "day"]},
        "genetic": {"type": "genetic", "by": ["animal"]},
        "maternal": {"type": "genetic", "by": ["dam"], "traits": ["milk"]},
        "permanent": {"type": "random", "by": ["animal"], "basis": LINE, "traits": ["fat"]},
    }
    case.config["solver"] = {"tolerance": 1e-12} | solver
    case.config["models"]["m"] = {
        "traits": ["milk", "fat"],
        "effects": effects | own,
        "covariances": {"genetic+maternal": [[3, 1, -0.5], [1, 2, 0.3], [-0.5, 0.3, 1]], "permanent": [[2, 1], [1, 1]]},
        "residual": [[4, 1], [1, 3]],
        "max_left_out_share": 0.2,
    }
    return case


def assert_dense_solution(file, dense):
    x, random = results.solution(file, dense), np.diag(dense.prior) > 0
    np.testing.assert_allclose(x[random], dense.x[random], atol=1e-6)
    np.testing.assert_allclose(dense.w @ x, dense.w @ dense.x, atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_random_models_have_the_dense_solution(rrtdm, tmp_path, seed):
    case = partial_case(seed)
    rrtdm("run", file := case.write(tmp_path), "--until", "solve", "--set", "solver.tolerance=1e-12")
    assert_dense_solution(file, dense := DenseModel(case))
    assert results.manifest(file)["equations"] == len(dense.x)


@pytest.mark.parametrize("method", ["gauss-seidel", "two-step"])
def test_the_other_solvers(rrtdm, tmp_path, method):
    case = maternal_case(method=method, max_rounds=20000)
    del case.model["effects"]["maternal"]
    case.model["effects"]["genetic"]["traits"] = ["fat"]
    case.model["covariances"] = {"genetic": 2, "permanent": [[2, 1], [1, 1]]}
    rrtdm("run", file := case.write(tmp_path), "--until", "solve")
    assert_dense_solution(file, DenseModel(case))


@pytest.mark.parametrize("genotyped", [False, True])
def test_what_is_published_and_read_back(rrtdm, tmp_path, genotyped):
    case = maternal_case()
    file, dense = case.write(tmp_path), DenseModel(case)
    if genotyped:
        dense = GenotypedModel(case, write_genotyped(case, tmp_path, dense.animals[::2])[1])
    rrtdm("run", file)
    assert_dense_solution(file, dense)
    assert pq.read_schema(tmp_path / "results/solve/m/permanent.parquet").names == ["animal", "fat_c0", "fat_c1"]
    names, ebv = ["milk", "fat", "maternal_milk"], results.table(file, "export/m/ebv.parquet")
    assert not [name for name in ebv["A1"] if name.startswith("maternal_fat")]
    plain = GenotypedModel(case, dense.calls, False) if genotyped else DenseModel(case, False)
    for animal in dense.animals:
        own = dense.genetic_places(animal)
        assert [ebv[animal][name] for name in names] == pytest.approx(dense.x[own], abs=1e-6)
        wanted = 1 - np.diag(plain.c_inverse)[plain.genetic_places(animal)] / [3, 2, 1]
        assert [ebv[animal][f"{name}_rel"] for name in names] == pytest.approx(wanted.clip(0), abs=1e-5)

    explained = json.loads(rrtdm("explain", file, "A2", "--json").stdout)["models"]["m"]["values"]
    assert list(explained) == names and max(abs(one["solver_remainder"]) for one in explained.values()) < 1e-6
    warm = ("--output", tmp_path / "warm/results", "--set", "solver.start=results", "--set", "solver.tolerance=1e-9")
    rrtdm("run", file, "--until", "solve", *warm)
    assert results.manifest(tmp_path / "warm/file")["rounds"] == 0
    same = next(row for row in case.records if row["herd"] == "H1" and None not in row.values())
    rrtdm("update", file, write_rows(tmp_path / "new.csv", [same]))
    for level, values in coefficients(tmp_path, dense, "permanent").items():
        assert values == pytest.approx(dense.x[dense.columns["permanent"][level]], abs=1e-5)
    rrtdm("report", file)


def test_an_empty_class_costs_only_its_traits(rrtdm, tmp_path):
    case = maternal_case()
    for row in case.records:
        row.update({"milk": 20 + row["age"], "fat": 4, "hours": row["age"], "laboratory": "north"})
    changes = [{"fat": None}] * 4 + [{"milk": None}] * 2 + [{}] * 3
    for row, change in zip(case.records, changes, strict=False):
        row.update({"laboratory": None} | change)
    case.records[-1].update({"laboratory": "unused", "fat": None})
    file = case.write(tmp_path)
    assert "lose it" not in rrtdm("run", file, "--until", "solve").stderr
    counts = results.manifest(file, "datum")["counts"]
    assert (counts["records"], counts["left_out"]) == (len(case.records) - 2, {"no laboratory": 2})
    assert counts["left_out_in_part"] == {"have no laboratory, and lose their fat": 3}
    assert list(results.table(file, "solve/m/recorder.parquet", "laboratory")) == ["north"]

    changed = ("--set", "models.m.effects.recorder.traits=[milk]", "--set", "models.m.max_left_out_share=0.01")
    log = rrtdm("run", file, "--until", "solve", *changed).stderr
    assert f"7 of the {len(case.records) - 2} records with milk" in log
    assert list(results.table(file, "solve/m/recorder.parquet", "laboratory")["unused"]) == ["laboratory", "milk"]


def test_a_traits_yield_is_from_the_records_that_have_its_classes(rrtdm, tmp_path, monkeypatch):
    batches = prepared_records.record_batches
    monkeypatch.setattr(
        "rrtdm_cli.stages.exporting.lactation_yields.record_batches",
        lambda *given, **keys: (rows.slice(n, 7) for rows in batches(*given, **keys) for n in range(0, len(rows), 7)),
    )
    case = maternal_case()
    case.config |= {"export": {"yields": True}, "reliability": False}
    for row in case.records:
        row["laboratory"] = None if row["animal"] == "A2" else "north" if row["dim"] < 200 else row["laboratory"]
        row["laboratory"] = {"unused": None}.get(row["laboratory"], row["laboratory"])
    rrtdm("run", file := case.write(tmp_path))
    dense = DenseModel(case)
    x, found = results.solution(file, dense), pq.read_table(tmp_path / "results/export/yields/m/yields.parquet")

    def fitted(row, trait):
        names = [name for name in dense.effects if dense.traits[trait] in dense.traits_of(name)]
        levels = {name: dense.level(name, row) for name in names if dense.level(name, row) is not None}
        return sum(dense.design(name, row, trait) @ x[dense.columns[name][level]] for name, level in levels.items())

    assert found["fat_daily"].null_count and not found["milk_daily"].null_count
    for row in found.to_pylist():
        tests = [one for one in dense.rows if (one["animal"], one["parity"]) == (row["animal"], row["parity"])]
        with_fat = [one for one in tests if None not in (one["laboratory"], one["hours"])]
        for trait, (name, own) in enumerate({"milk_daily": tests, "fat_daily": with_fat}.items()):
            values = [fitted(one | {"dim": np.mean(DAYS)}, trait) for one in own]
            assert row[name] == (pytest.approx(np.mean(values), abs=1e-6) if own else None)


def test_blupf90s_files_and_the_way_back(rrtdm, tmp_path):
    file, parameters = exported(rrtdm, maternal_case(24), tmp_path)
    dense, random = blupf90.solve(parameters)
    written = {
        (int(e), int(level), int(t)): x for t, e, level, x in np.loadtxt(parameters.with_name("solutions"), skiprows=1)
    }
    keys = [key for key in dense if key[0] in random]
    np.testing.assert_allclose([written[key] for key in keys], [dense[key] for key in keys], atol=3e-3)
    back = imported(rrtdm, parameters, tmp_path / "back")
    assert "traits: [milk]" in back.read_text()
    there, again = (results.table(one, "export/m/ebv.parquet") for one in (file, back))
    for name in ("milk", "fat", "maternal_milk"):
        assert [again[animal][name] for animal in there] == pytest.approx([r[name] for r in there.values()], abs=1e-5)


def test_estimates_are_of_the_effects_own_traits(rrtdm, tmp_path):
    case = maternal_case(60)
    found, dense = estimated(rrtdm, case, tmp_path)[0], DenseLikelihood(case)
    assert [len(matrix) for matrix in found.matrices.values()] == [3, 2, 2]
    assert found.manifest["log_likelihood"] == pytest.approx(dense(found.matrices), abs=1e-6)
    assert_at_a_maximum(found, dense)
    assert "Starting values" in rrtdm("covfun", "start", tmp_path / "evaluation.yaml", "--stages", 3).stdout


def test_approximate_reliabilities_follow_the_exact(rrtdm, tmp_path):
    file = maternal_case(300).write(tmp_path)
    errors = reliabilities(rrtdm, file, "adjusted") - reliabilities(rrtdm, file, "exact")
    assert errors.shape == (300, 3) and np.abs(errors).mean(axis=0).max() < 0.05


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (["effects.recorder.traits=[fats]"], "recorder.traits: 'fats' is not among the model's traits"),
        (["effects.permanent.traits=[fat, milk]"], "write [milk, fat]"),
        (["effects.permanent.traits=[milk, fat]"], "covariances.permanent"),
        (["herd_variance={by: herd}", "contemporary_group=recorder"], "effect 'recorder' lacks some traits"),
        (
            ["effects.maternal.basis={type: wilmink}", "expressions.peak={at: 60, traits: [fat]}"],
            "no genetic curve has 'fat'",
        ),
    ],
)
def test_faults_are_named(rrtdm, tmp_path, settings, said):
    options = [word for setting in settings for word in ("--set", f"models.m.{setting}")]
    assert said in rrtdm("run", maternal_case().write(tmp_path), *options, status=2).stderr


def test_beside_an_unrelated_trait_the_deviations_are_those_of_one_trait(rrtdm, tmp_path):
    """Its fixed curve goes in steps, which the preconditioner sees as curves again."""
    case = maternal_case()
    case.records = [row for row in case.records if row["fat"] is not None]
    case.config["records"]["derive"] = {"stage": {"classes": "dim", "breaks": [5, 80, 160, 240]}}
    effects = {"test_day": case.model["effects"]["test_day"], "steps": {"type": "fixed", "by": ["stage"]}}
    effects["genetic"] = {"type": "genetic", "basis": LINE, "per_parity": True}
    genetic = (np.eye(2 * case.config["parities"]) + 0.3).tolist()
    alone = {"traits": ["fat"], "effects": effects, "covariances": {"genetic": genetic}, "residual": 3}
    alone["base"] = {"birth_year": 2004}
    both = {name: keys | ({} if name == "test_day" else {"traits": ["fat"]}) for name, keys in effects.items()}
    case.config["models"] = {
        "m": alone | {"traits": ["milk", "fat"], "effects": both, "residual": [[4, 0], [0, 3]]},
        "alone": alone,
    }
    rrtdm("run", file := case.write(tmp_path), "--set", "reliability.method=mtedc")
    for name in ("cows", "bulls", "international"):
        ours, theirs = (results.table(file, f"dyd/{model}/{name}.parquet") for model in case.config["models"])
        assert list(ours) == list(theirs) != []
        for animal, row in ours.items():
            assert list(row) == list(theirs[animal])
            numbers, wanted = (np.array(list(one.values())[1:], float) for one in (row, theirs[animal]))
            np.testing.assert_allclose(numbers, wanted, rtol=1e-4, atol=1e-5)
