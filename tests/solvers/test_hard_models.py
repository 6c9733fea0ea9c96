"""The stop and the rounds on models with flat directions, treated as large ones are."""

import os
import re
import signal

import numpy as np
import pytest

from rrtdm_cli.stages.solving.round_checkpoints import Checkpoints
from tests.reference import results
from tests.reference.direct_solve import worst_error
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import hard_case, random_case

_SEEDS = int(os.environ.get("HARD_MODELS", "12"))
_CLOSED, _THOROUGH, _FACTOR = 26, 14, 7  # seeds with a hidden direction, and that stall once and twice


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    """No margin in the stop, and a coarse space that cannot hold every level."""
    monkeypatch.setattr("rrtdm_cli.solvers.stopping._FEW_EQUATIONS", 0)
    monkeypatch.setattr("rrtdm_cli.solvers.preconditioner.level_sums.most_sums", lambda size: 24)


def solve(rrtdm, file, dense, *changes):
    """The true error and the manifest."""
    options = [word for change in changes for word in ("--set", change)]
    assert not rrtdm("run", file, "--until", "solve", "--quiet", *options).stderr
    return worst_error(dense, results.solution(file, dense)), results.manifest(file)


@pytest.mark.parametrize("seed", range(_SEEDS))
def test_hard_models_keep_the_promise_with_and_without_the_check(rrtdm, tmp_path, seed):
    file, dense = (case := hard_case(seed)).write(tmp_path), DenseModel(case)
    for verify in (True, False):
        error, manifest = solve(rrtdm, file, dense, f"solver.verify={verify}")
        assert error < 0.001 and manifest["rounds"] <= 150 and manifest["verified"] == verify


@pytest.mark.parametrize("seed", range(100, 100 + _SEEDS))
def test_the_whole_model_language_keeps_the_promise_without_the_margin(rrtdm, tmp_path, seed):
    file, dense = (case := random_case(seed)).write(tmp_path), DenseModel(case)
    rrtdm("run", file, "--until", "solve")
    assert results.worst_genetic_error(dense, results.solution(file, dense)) < 0.001


def test_the_check_sees_a_direction_that_the_rounds_do_not_meet(rrtdm, tmp_path, monkeypatch):
    file, dense = (case := hard_case(_CLOSED)).write(tmp_path / "known"), DenseModel(case)
    assert solve(rrtdm, file, dense, "solver.verify=false")[0] < 0.001

    monkeypatch.setattr("rrtdm_cli.stages.datum.closed_parts", lambda datum: None)
    file = case.write(tmp_path / "hidden")
    error, manifest = solve(rrtdm, file, dense, "solver.verify=false")
    assert manifest["estimated_error"] < 0.001 and error > 0.1
    error, manifest = solve(rrtdm, file, dense)
    assert manifest["verified"] and error < 0.001


def test_large_models_are_checked_on_request(rrtdm, tmp_path, monkeypatch):
    monkeypatch.setattr("rrtdm_cli.stages.solving.rounds._MOST_VERIFIED_EQUATIONS", 100)
    file, dense = (case := hard_case(0)).write(tmp_path), DenseModel(case)
    assert solve(rrtdm, file, dense)[1]["verifying_rounds"] == 0
    assert solve(rrtdm, file, dense, "solver.verify=true")[1]["verified"]


def test_a_failed_check_publishes_nothing(rrtdm, tmp_path, monkeypatch):
    monkeypatch.setattr("rrtdm_cli.solvers.witness._worst_error", lambda equations, x: 1e-3)
    monkeypatch.setattr("rrtdm_cli.stages.solving.rounds._known_flattest", lambda *_: np.inf)
    said = rrtdm("run", hard_case(0).write(tmp_path), "--set", "solver.max_rounds=100", status=3).stderr
    assert "a check with a known solution is 1.0e-03 genetic SD off" in said
    assert not (tmp_path / "results/solve/m").exists()


def test_stalling_rounds_finish_with_the_factor_unless_their_number_is_set(rrtdm, tmp_path):
    file, dense = (case := hard_case(_FACTOR)).write(tmp_path), DenseModel(case)
    said = rrtdm("run", file, "--set", "solver.max_rounds=60", status=3).stderr
    assert "not converged after 60 rounds" in said and "remove `max_rounds`" in said
    error, manifest = solve(rrtdm, file, dense)
    assert manifest["preconditioner"] == "factor" and error < 0.001


def test_without_memory_for_a_factor_the_rounds_go_on(rrtdm, tmp_path, monkeypatch):
    monkeypatch.setattr("rrtdm_cli.solvers.preconditioner.ladder.thorough_bytes", lambda equations: 10**15)
    monkeypatch.setattr("rrtdm_cli.solvers.direct.cholesky.explicit_bytes", lambda equations: 10**15)
    file, dense = (case := hard_case(_THOROUGH)).write(tmp_path), DenseModel(case)
    error, manifest = solve(rrtdm, file, dense)
    assert manifest["preconditioner"] == "usual" and error < 0.001


def test_a_failure_names_the_levels_of_its_flattest_direction(rrtdm, tmp_path):
    """In one pen, a covariate all but repeats another effect's."""
    case, generator = hard_case(5), np.random.default_rng(0)
    for number, row in enumerate(case.records):
        row |= {"pen": f"pen{number % 30}", "a": generator.normal(), "b": generator.normal()}
        row["b"] = row["a"] + 0.01 * row["b"] if row["pen"] == "pen7" else row["b"]
    for column in "ab":
        basis = {"type": "columns", "columns": [column]}
        case.model["effects"][f"on_{column}"] = {"type": "fixed", "by": ["pen"], "basis": basis}
    said = rrtdm("run", case.write(tmp_path), "--set", "solver.max_rounds=18", "--set", "solver.verify=false", status=3)
    for effect in ("on_a", "on_b"):
        assert re.search(rf"`{effect}` \(\d+%, most at pen=pen7,", said.stderr)


@pytest.mark.parametrize("stop_at", [30, 70])
def test_a_checkpoint_before_or_after_a_stall_gives_the_same_bytes(rrtdm, tmp_path, monkeypatch, stop_at):
    whole, stopped = (hard_case(_THOROUGH).write(tmp_path / name) for name in ("whole", "stopped"))
    options = ["--until", "solve", "--set", "solver.verify=false"]
    rrtdm("run", whole, *options)

    def offer(self, state, offer=Checkpoints.offer):
        if len(state.history) == stop_at:
            os.kill(os.getpid(), signal.SIGTERM)
        offer(self, state)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "offer", offer)
        rrtdm("run", stopped, *options, status=143)
    assert f"checkpoint of round {stop_at}" in rrtdm("run", stopped, *options).stderr
    assert results.manifest(whole)["preconditioner"] == "thorough"
    assert results.manifest(stopped)["outputs"] == results.manifest(whole)["outputs"]


def test_a_start_brings_its_preconditioner(rrtdm, tmp_path):
    dense = DenseModel(case := hard_case(_THOROUGH))
    _, cold = solve(rrtdm, case.write(tmp_path / "cold"), dense)
    error, warm = solve(rrtdm, case.write(tmp_path), dense, "solver.start=cold/results", "solver.verify=false")
    assert warm["preconditioner"] == cold["preconditioner"] == "thorough" and warm["rounds"] <= 3 and error < 0.001


def test_a_curve_too_short_for_its_terms_is_warned_of(rrtdm, tmp_path):
    case = hard_case(5)
    case.model["effects"]["curve"]["basis"] = {"type": "legendre", "terms": 6}
    for number, row in enumerate(case.records[:12]):
        row |= {"period": 77, "dim": 300 + number % 6}
    said = rrtdm("run", case.write(tmp_path), "--until", "solve", "--quiet").stderr
    assert "in 1 of the levels of `curve`, as at period=77, the terms are too nearly dependent" in said
