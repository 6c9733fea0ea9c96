"""Expressions, from the parameter file to `ebv.parquet`, against sums over the days."""

import numpy as np
import pytest
from scipy.optimize import brentq

from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.proofs.expressions import published_values
from tests.reference import results
from tests.reference.mixed_model import terms
from tests.reference.random_models import covariance, random_case, random_records

BASIS = {"type": "legendre", "terms": 3}


def case_with(expressions):
    case, rng = random_case(0), np.random.default_rng(0)
    case.records = random_records(rng, case.pedigree, ["milk", "fat"], 3, 3)
    case.config["parities"] = 3
    case.config["models"]["m"] = {
        "traits": ["milk", "fat"],
        "effects": {
            "herd": {"type": "fixed", "by": ["herd"]},
            "genetic": {"type": "genetic", "per_parity": True, "basis": BASIS},
        },
        "covariances": {"genetic": covariance(rng, [1] * 18)},
        "residual": [[4, 1], [1, 4]],
        "expressions": expressions,
    }
    return case


def daily(row, trait, parity, day):
    return np.dot(terms(BASIS, {"dim": day}), [row[f"{trait}_p{parity}_c{term}"] for term in range(3)])


def test_each_kind_is_what_the_curves_give(rrtdm, tmp_path):
    means = {1: {60: 30, 260: 24}, 2: {60: 36, 260: 23}, 3: {60: 38, 260: 22}}
    file = case_with(
        {
            "total": {"sum": [5, 305]},
            "maturity": {"maturity": [5, 305], "traits": "milk"},
            "merit": {"index": {"milk_total_p1": -0.5, "fat_total": 2}},
            "kept": {"ratio": [260, 60], "means": means, "traits": "fat", "parity_weights": [0.5, 0.3, 0.2]},
            "age": {"age_at": 110, "means": {5: 10, 305: 160}, "traits": "milk"},
        }
    ).write(tmp_path)
    rrtdm("run", file)
    published = results.table(file, "export/m/ebv.parquet")
    for animal, row in list(results.table(file, "solve/m/genetic.parquet").items())[::8]:
        ebv = published[animal]
        milk, fat = ([sum(daily(row, t, p, day) for day in range(5, 306)) for p in means] for t in ("milk", "fat"))
        assert ebv["milk_maturity"] == pytest.approx(np.mean(milk[1:]) - milk[0])
        assert ebv["merit"] == pytest.approx(2 * np.mean(fat) - 0.5 * milk[0])
        ratios = [(daily(row, "fat", p, 260) + m[260]) / (daily(row, "fat", p, 60) + m[60]) for p, m in means.items()]
        assert [ebv[f"fat_kept_p{parity}"] for parity in means] == pytest.approx(ratios)
        assert ebv["fat_kept"] == pytest.approx(np.dot(ratios, [0.5, 0.3, 0.2]))
        age = brentq(lambda day, row=row: 10 + (day - 5) / 2 + daily(row, "milk", 2, day) - 110, 5, 305)
        assert ebv["milk_age_p2"] == pytest.approx(age, abs=1e-3)
        assert not {"fat_maturity", "milk_maturity_p1", "milk_kept", "fat_kept_rel"} & set(ebv)


@pytest.mark.parametrize("target", [-50, 500])
def test_a_weight_that_is_not_reached_within_the_range_has_no_age(rrtdm, tmp_path, target):
    file = case_with({"age": {"age_at": target, "means": {5: 10, 305: 160}, "traits": "milk"}}).write(tmp_path)
    assert "milk_age is undefined, and left empty, for 40 animals" in rrtdm("run", file).stderr
    assert {row["milk_age"] for row in results.table(file, "export/m/ebv.parquet").values()} == {None}


def test_schaeffers_305_day_constants():
    case = case_with({"short": {"sum": [5, 305]}, "long": {"sum": [5, 365]}})
    case.config["time"]["range"] = [5, 365]
    case.model["effects"]["genetic"]["basis"] = {"type": "legendre", "terms": 5, "scaling": "orthonormal"}
    published = published_values(Config.model_validate(case.config).structure("m"))
    weights = dict(zip(published.names, published.weights[:, :5], strict=True))
    constants = [212.839141, -61.441368, -51.778637, -29.763643, -1.346922]
    np.testing.assert_allclose(weights["milk_short_p1"], constants, atol=1e-6)
    np.testing.assert_allclose(weights["milk_long_p1"], [255.2655, 0, 1.5855, 0, 2.1410], atol=1e-4)


@pytest.mark.parametrize(
    ("expression", "cure"),
    [
        ({"ratio": [260, 60], "traits": "milk"}, "needs the population's curve"),
        ({"ratio": [260, 60], "means": {60: 30, 260: 24}}, "of one trait"),
        ({"ratio": [280, 60], "means": {60: 30, 260: 24}, "traits": "milk"}, "do not cover both days"),
        ({"age_at": 20, "means": {60: 10, 400: 24}, "traits": "milk"}, "outside `time.range`"),
        ({"age_at": 20, "means": {1: {60: 10, 200: 24}}, "traits": "milk"}, "one for each"),
        ({"sum": [5, 305], "traits": "mlk"}, "did you mean 'milk'"),
        ({"index": {"milk_c9": 1}}, "`milk_c9` is no linear column"),
    ],
)
def test_a_faulty_expression_is_refused(rrtdm, tmp_path, expression, cure):
    assert cure in rrtdm("run", case_with({"x": expression}).write(tmp_path), status=2).stderr
