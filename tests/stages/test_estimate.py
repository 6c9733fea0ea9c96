"""`rrtdm estimate` as a command: its folder, checkpoints and samples of herds, and its file as a source."""

import json

import numpy as np
import pytest

from rrtdm_cli.storage.locks import Locks
from tests.reference.estimates import Estimates, triangles
from tests.reference.known_components import known_case
from tests.reference.likelihood import DenseLikelihood

ESTIMATES = "results/estimate/m/covariances.yaml"


@pytest.fixture
def case():
    return known_case("curves", 1, 45)[0]


def test_a_model_names_its_estimates_and_is_solved_with_them(rrtdm, tmp_path, case):
    file = case.write(tmp_path)
    assert "estimate/m: done" in rrtdm("estimate", file).stderr
    assert "estimate/m: fresh" in rrtdm("estimate", file).stderr
    assert "not the residual of" in rrtdm("params", file, "--set", f"models.m.covariances={ESTIMATES}").stderr

    case.model["covariances"] = ESTIMATES
    del case.model["residual"]
    rrtdm("run", case.write(tmp_path), "--until", "solve")
    found, used = Estimates(file).matrices, json.loads((tmp_path / "results/params/m/matrices.json").read_text())
    np.testing.assert_allclose(used["covariances"]["genetic"], found["genetic"], rtol=1e-12)
    assert np.ravel(used["residual"]).tolist() == [found["residual.1"].item(), found["residual.2"].item()]
    rrtdm("estimate", file)
    assert Estimates(file).manifest["iterations"] == 0

    assert "other breaks" in rrtdm("params", file, "--set", "models.m.residual.breaks=[5, 99]", status=2).stderr
    (tmp_path / ESTIMATES).write_text("covariances:\n  permanent: [[1, 0], [0, 1]]\n  genetic: [[1, 2]]\nresidual: 1")
    assert "covariances.yaml, line 3" in rrtdm("params", file, status=2).stderr


@pytest.mark.parametrize("traces", ["exact", "monte-carlo"])
def test_an_unconverged_estimate_publishes_nothing_and_goes_on_to_the_same_end(rrtdm, tmp_path, case, traces):
    case.config["estimate"] = {"traces": traces, "trace_samples": 4, "hold": "permanent"}
    file = case.write(tmp_path)
    assert "not converged after 2" in rrtdm("estimate", file, "--set", "estimate.max_iterations=2", status=3).stderr
    assert not (tmp_path / ESTIMATES).exists()
    log = rrtdm("estimate", file).stderr
    assert "iteration 3," in log and "iteration 2," not in log
    resumed = Estimates(file).manifest["outputs"]
    assert "iteration 1," in rrtdm("estimate", file, "--force", "--threads", 1).stderr
    assert Estimates(file).manifest["outputs"] == resumed


def test_a_sample_of_herds_is_fitted_as_if_it_were_all(rrtdm, tmp_path):
    case, _ = known_case("one trait", 1, 150)
    file, records = case.write(tmp_path), case.records
    rrtdm("estimate", file, "--set", "estimate.herds=1")
    found, likelihoods = Estimates(file), []
    for herd in sorted({row["herd"] for row in records}):
        case.records = [row for row in records if row["herd"] == herd]
        likelihoods.append((len(case.records), pytest.approx(DenseLikelihood(case)(found.matrices), abs=1e-8)))
    counts = found.manifest["counts"]
    assert (counts["records"], found.manifest["log_likelihood"]) in likelihoods
    assert counts["herds"] == 1 and counts["cows"] < counts["animals"] < len(case.pedigree) * 0.6
    rrtdm("estimate", file, "--set", "estimate.herds=1", "--set", "estimate.seed=2")
    assert np.any(triangles(Estimates(file).matrices) != triangles(found.matrices))
    assert "have 5 herds" in rrtdm("estimate", file, "--set", "estimate.herds=6", status=2).stderr


def test_bad_keys_and_a_second_run_are_refused(rrtdm, tmp_path, case):
    file = case.write(tmp_path)
    assert "did you mean `genetic`" in rrtdm("estimate", file, "--set", "estimate.hold=genetik", status=2).stderr
    everything = "estimate.hold=[genetic, permanent, residual]"
    assert "every component" in rrtdm("estimate", file, "--set", everything, status=2).stderr
    with Locks(tmp_path / "results") as locks:
        locks.write(tmp_path / "results/estimate/m")
        assert "in use" in rrtdm("estimate", file, status=4).stderr
