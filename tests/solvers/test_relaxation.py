"""Gauss-Seidel and the two steps: their rounds against the papers' formulas, their stops against dense solutions."""

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from rrtdm_cli.errors import Interrupted
from rrtdm_cli.stages.solving.round_checkpoints import Checkpoints
from scripts.compare_solvers import two_step_rounds
from tests.reference import results
from tests.reference.german_case import german_case
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import random_case


def solved(rrtdm, case, folder):
    file = case.write(folder)
    log = rrtdm("run", file, "--until", "solve").stderr
    dense = DenseModel(case)
    return file, dense, results.solution(file, dense), log


def convergence(file):
    return pyarrow.csv.read_csv(file.parent / "results/solve/m/convergence.csv").to_pylist()


def places(dense, *effects):
    return np.concatenate([own for name in effects for own in dense.columns[name].values()])


def solve_for(dense, x, own):
    x[own] += np.linalg.lstsq(dense.c[np.ix_(own, own)], dense.b[own] - dense.c[own] @ x, rcond=1e-11)[0]


@pytest.mark.parametrize("seed", range(8))
def test_gauss_seidel_keeps_the_promise_for_any_model(rrtdm, tmp_path, seed):
    case = random_case(seed)
    case.config["solver"] = {"method": "gauss-seidel"}
    file, dense, x, _ = solved(rrtdm, case, tmp_path)
    assert results.worst_genetic_error(dense, x) < 0.001
    assert results.manifest(file)["method"] == "gauss-seidel"


@pytest.mark.parametrize("method", ["gauss-seidel", "two-step"])
@pytest.mark.parametrize("solver", [{}, {"accelerate": False, "max_rounds": 20000}, {"tolerance": 1e-12}])
def test_both_reach_the_dense_solution(rrtdm, tmp_path, method, solver):
    _, dense, x, _ = solved(rrtdm, german_case(1, method=method, **solver), tmp_path)
    assert results.worst_genetic_error(dense, x) < (1e-8 if "tolerance" in solver else 0.001)


@pytest.mark.parametrize("updates", [{}, {"genetic": 3, "curve": 2}])
def test_the_rounds_and_criteria_are_lius(rrtdm, tmp_path, updates):
    case = german_case(2, method="gauss-seidel", criterion=1e-4, updates=updates, updates_after=2)
    file, dense, published, log = solved(rrtdm, case, tmp_path)
    node = np.load(file.parent / "results/datum/m/families/node.npy")
    animals = pq.read_table(file.parent / "results/peddys/pedigree.parquet")["animal"].take(np.argsort(node))
    order = {name: list(levels) for name, levels in dense.columns.items()}
    order["genetic"] = [(name,) for name in reversed(dense.groups + animals.to_pylist())]

    x, rows = np.zeros(len(dense.x)), convergence(file)[1:]
    for row in rows:
        before = x.copy()
        for turn in range(3):
            for name in dense.effects:
                for level in order[name] * (turn < (updates.get(name, 1) if row["round"] > 2 else 1)):
                    solve_for(dense, x, dense.columns[name][level])
        for name in dense.effects:
            own = places(dense, name)
            assert row[f"{name}_criterion"] == pytest.approx(np.sum((x - before)[own] ** 2) / (x[own] @ x[own]), 1e-3)
    worst = [max(row[f"{name}_criterion"] for name in dense.effects) for row in rows]
    assert worst[-1] <= 1e-4 < min(worst[:-1])
    np.testing.assert_allclose(published[places(dense, "genetic")], x[places(dense, "genetic")], atol=1e-5)
    assert rows[-1]["estimated_error"] > results.worst_genetic_error(dense, published) > 0.001
    assert "weaker than the default stop" in log


def test_the_first_two_steps_are_genglers(rrtdm, tmp_path):
    """Regressions of unrelated cows with G + P, and then an animal model on them with the residual P."""
    case = german_case(3)
    file = case.write(tmp_path)
    rrtdm("run", file, "--until", "datum")

    dense = DenseModel(case)
    g, p = (np.array(case.model["covariances"][name]) for name in ("genetic", "permanent"))
    cows = dense.columns["permanent"]
    first = places(dense, "test_day", "curve", "permanent")
    c = dense.c.copy()
    for own in cows.values():
        c[np.ix_(own, own)] += np.linalg.inv(g + p) - np.linalg.inv(p)
    r = np.zeros(len(dense.x))
    r[first] = np.linalg.lstsq(c[np.ix_(first, first)], dense.b[first], rcond=1e-11)[0]
    c, b = dense.prior.copy(), np.zeros(len(r))
    for cow, own in cows.items():
        animal = dense.columns["genetic"][cow]
        c[np.ix_(animal, animal)] += np.linalg.inv(p)
        b[animal] = np.linalg.solve(p, r[own])
    genetic = places(dense, "genetic")
    expected = np.linalg.solve(c[np.ix_(genetic, genetic)], b[genetic]).reshape(-1, 6)[: len(dense.animals)]

    animals = pq.read_table(tmp_path / "results/peddys/pedigree.parquet")["animal"].to_pylist()
    found = next(two_step_rounds(file, "m"))
    np.testing.assert_allclose(found[[animals.index(name) for name in dense.animals]], expected, atol=1e-5)


@pytest.mark.parametrize("method", ["gauss-seidel", "two-step"])
def test_too_few_rounds_publish_nothing(rrtdm, tmp_path, method):
    file = german_case(1, method=method, max_rounds=3).write(tmp_path)
    assert "not converged after 3 rounds" in rrtdm("run", file, status=3).stderr
    assert not (tmp_path / "results/solve/m").exists()


@pytest.mark.parametrize("method", ["gauss-seidel", "two-step"])
def test_a_stopped_run_goes_on_to_the_same_bits(rrtdm, tmp_path, monkeypatch, method):
    case = german_case(1, method=method, criterion=1e-4, accelerate=method == "two-step", checkpoint_seconds=1e-9)
    whole = solved(rrtdm, case, tmp_path / "whole")[2]
    offer = Checkpoints.offer

    def stop_once(self, state):
        offer(self, state)
        if len(state.history) == 4:
            raise Interrupted("stopped")

    monkeypatch.setattr(Checkpoints, "offer", stop_once)
    rrtdm("run", case.write(tmp_path / "parts"), status=143)
    _, _, resumed, log = solved(rrtdm, case, tmp_path / "parts")
    assert "going on from the checkpoint" in log
    np.testing.assert_array_equal(resumed, whole)


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        (["solver.method=two-step", "models.m.effects.permanent.by=herd"], "a random effect `by: animal`"),
        (["solver.method=two-step", "models.m.rank={permanent: 4}"], "of full rank"),
        (["solver.method=gauss-seidel", "solver.updates={genetik: 2}"], "did you mean `genetic`"),
        (["solver.criterion=1e-8"], "go with gauss-seidel and two-step"),
    ],
)
def test_what_a_method_cannot_do_is_refused(rrtdm, tmp_path, settings, cure):
    options = [word for setting in settings for word in ("--set", setting)]
    assert cure in rrtdm("run", german_case(1).write(tmp_path), *options, status=2).stderr
