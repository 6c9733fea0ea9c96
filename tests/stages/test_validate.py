"""Validation: a right model passes, planted faults fail, and too few bulls is no pass."""

import csv
import runpy
from pathlib import Path

import numpy as np
import pytest

from rrtdm_cli.model.schema.validation import Validation
from rrtdm_cli.proofs.diagnostics import validation
from rrtdm_cli.proofs.diagnostics.sampling_error import Estimate, slope_within
from rrtdm_cli.proofs.diagnostics.verdicts import Rule

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "scripts/validation_study.py"))
JUDGED = ["I", "III", "IV_cows", "IV_bulls", "bias", "dispersion"]


def test_a_right_model_passes(tmp_path):
    tests = STUDY["validated"](tmp_path, "none", 25_000, 1)
    assert [tests[name]["passed"] for name in JUDGED] == ["true"] * len(JUDGED)
    # Bulls return to service on their first daughters, which tilts test II to about its limit.
    assert tests["II"]["result"] == "inconclusive" and "file 302" in tests["II"]["note"]
    with (tmp_path / "results/validate/milk/variances.csv").open() as file:
        cows = [float(row["variance"]) for row in csv.DictReader(file) if row["group"] == "cows"]
    assert np.mean(cows) == pytest.approx(1, abs=0.05)
    assert not (tmp_path / "results/validate/milk/scratch").exists()


@pytest.mark.parametrize(
    ("fault", "failing"),
    [("age", ["I", "bias", "dispersion"]), ("favour", ["II", "III"]), ("drift", ["IV_cows", "IV_bulls"])],
)
def test_a_planted_fault_fails_its_tests(tmp_path, fault, failing):
    tests = STUDY["validated"](tmp_path, fault, 25_000, 1)
    assert [tests[name]["passed"] for name in failing] == ["false"] * len(failing)


def test_too_few_bulls_is_not_a_pass(evaluated, rrtdm):
    assert "not applicable (needs 20 bulls" in rrtdm("validate", evaluated).stdout
    with (evaluated.parent / "results/validate/milk/tests.csv").open() as file:
        rows = {row["test"]: row for row in csv.DictReader(file)}
    assert list(rows["I"])[:4] == ["test", "statistic", "limit", "passed"]
    for name in ("I", "II", "III", "IV_bulls"):
        assert (rows[name]["statistic"], rows[name]["passed"], rows[name]["result"]) == ("", "", "not applicable")
    assert "fresh" in rrtdm("validate", evaluated).stderr
    assert "run `rrtdm solve`" in rrtdm("validate", evaluated, "--set", "solver.max_rounds=999", status=2).stderr


def test_the_regressions_return_what_was_put_in():
    rng, keys = np.random.default_rng(1), Validation()
    year, level = rng.integers(2005, 2015, 60), rng.normal(size=60)
    assert validation.first_lactation_trend(year, level + 0.03 * year, level, keys).statistic == pytest.approx(0.03)

    bull, calving = np.divmod(np.arange(180), 3)
    cells = validation.BullYears(bull, year[bull] + calving, rng.integers(1, 50, 180), level[bull] + 0.04 * calving)
    assert validation.daughter_deviation_trend(cells, keys).statistic == pytest.approx(0.04)

    earlier, added = rng.integers(10, 99, 60), rng.integers(0, 40, (60, 4))
    delay = [
        sum(n * (2021 + k - y) for k, n in enumerate(new)) / (old + sum(new))
        for old, new, y in zip(earlier, added, year, strict=True)
    ]
    bulls = validation.AddedDaughters(np.arange(60), earlier, year, added, 2021)
    outcome = validation.added_daughter_effect(bulls, 1 + 0.9 * level - 0.05 * np.array(delay), level, 0.3, keys)
    assert (outcome.statistic, outcome.passed) == (pytest.approx(-0.05), False)


@pytest.mark.parametrize(
    ("value", "rule", "result"),
    [
        (0.9, {}, "passed"),
        (1.5, {}, "inconclusive"),
        (1.5, {"chance_passes": True}, "passed"),
        (-2.3, {"chance_passes": True}, "inconclusive"),
        (-2.7, {"chance_passes": True}, "failed"),
        (3.4, {"leeway": 1}, "inconclusive"),
        (3.7, {"leeway": 1}, "failed"),
    ],
)
def test_beyond_the_limit_only_what_chance_cannot_explain_fails(value, rule, result):
    assert Rule(1.0, 0.01, **rule).judge("I", 50, Estimate(value, 1.0)).result == result


def test_the_interval_of_a_slope_allows_for_a_few_large_families():
    rng = np.random.default_rng(1)
    use = 1 / np.arange(1, 41) ** 1.3
    family = np.concatenate([np.arange(40), rng.choice(40, 600, p=use / use.sum())])
    year, covered = rng.integers(4, size=len(family)), 0
    for _ in range(400):
        x, error = rng.normal(size=(2, 40))[:, family] + rng.normal(size=(2, len(family)))
        found = slope_within(year, x, x + error, family)
        low, high = found.interval(0.05)
        covered += low < 1 < high
    assert covered > 0.93 * 400
    design = np.column_stack([x, np.eye(4)[year]])
    without = [np.linalg.lstsq(design[family != k], (x + error)[family != k], rcond=None)[0][0] for k in range(40)]
    assert found.error == pytest.approx(np.linalg.norm(np.array(without) - found.value))
