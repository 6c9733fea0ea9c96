"""REML, against the dense restricted likelihood."""

import numpy as np
import pytest
import yaml
from scipy import optimize

from rrtdm_cli.variance import reml
from rrtdm_cli.variance.newton_step import constrained_step
from rrtdm_cli.variance.triangles import to_matrices, to_vector
from tests.equations.test_genglers_uses import WithLactations, add_sires, lactation_case
from tests.reference.estimates import Estimates, triangles
from tests.reference.known_components import LINE, MODELS, known_case
from tests.reference.likelihood import DenseLikelihood
from tests.reference.mixed_model import terms
from tests.reference.random_models import random_case


def estimated(rrtdm, case, folder, **keys):
    case.config["estimate"] = keys
    file = case.write(folder)
    log = rrtdm("estimate", file).stderr
    return Estimates(file), log


def assert_same(found, expected, tolerance=1e-4):
    """Relative to the standard deviations, so that a covariance near 0 is held to the same standard."""
    assert list(found) == list(expected)
    for label, matrix in expected.items():
        scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        np.testing.assert_allclose(found[label] / scale, matrix / scale, rtol=0, atol=tolerance, err_msg=label)


@pytest.mark.parametrize(("name", "seed"), [*((name, 1) for name in MODELS), ("curves", 2)])
def test_it_finds_the_maximum_of_the_dense_likelihood(rrtdm, tmp_path, name, seed):
    case, _ = known_case(name, seed, 45)
    (found, log), dense = estimated(rrtdm, case, tmp_path), DenseLikelihood(case)
    best = dense.maximum()
    assert_same(found.matrices, best)
    assert found.manifest["log_likelihood"] == pytest.approx(dense(best), abs=1e-4)
    assert found.manifest["aic"] == pytest.approx(2 * len(triangles(best)) - 2 * dense(best), abs=2e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(dense.information(found.matrices))))
    np.testing.assert_allclose(found.components["standard_error"], errors, rtol=0.01)

    singular = [label for label, matrix in best.items() if np.linalg.cond(matrix) > 1e6]
    assert list(found.manifest["boundary"]) == singular and bool(singular) == (seed == 2)
    assert ("at the boundary" in log) == ("boundary" in (found.folder / "covariances.yaml").read_text()) == (seed == 2)


@pytest.mark.parametrize("seed", [1, 9, 12, 14, 20])
def test_no_nearby_covariances_are_likelier_in_any_model(rrtdm, tmp_path, seed):
    """Between them: maternal effects, inbreeding, random and fixed groups, weights, parities, missing traits."""
    case = random_case(seed, animals=60, groups="fixed" if seed % 4 == 0 else None)
    found, dense = estimated(rrtdm, case, tmp_path)[0], DenseLikelihood(case)
    assert found.manifest["log_likelihood"] == pytest.approx(dense(found.matrices), abs=1e-6)
    assert_at_a_maximum(found, dense)


def test_whole_lactations_count_with_their_given_variance(rrtdm, tmp_path):
    case, file, totals = lactation_case(tmp_path)
    assert "Starting values" in rrtdm("covfun", "start", file, "--stages", 4).stdout
    rrtdm("estimate", file)
    case.records += [row | {"dim": None, "day": 0, "season": 0} for row in totals]
    case.model["effects"]["lactation_records"] = {"type": "fixed", "by": ["herd", "parity"]}
    add_sires(case)
    assert_at_a_maximum(Estimates(file), DenseLikelihood(case, WithLactations))


def assert_at_a_maximum(found, dense):
    best, rng = dense(found.matrices), np.random.default_rng(0)
    for label, matrix in found.matrices.items():
        start = np.linalg.cholesky(dense.start[label])
        for _ in range(3):  # turned either way, and widened; narrowing a singular matrix would leave the space
            turn = 1e-3 * start @ rng.normal(size=matrix.shape) @ np.linalg.inv(start)
            unit, wider = np.eye(len(matrix)), 0.03 * start @ rng.normal(size=len(matrix))
            others = [(unit + way) @ matrix @ (unit + way).T for way in (turn, -turn)]
            for other in (*others, matrix + np.outer(wider, wider)):
                assert dense(found.matrices | {label: other}) < best + 1e-5


def test_heritability_has_the_standard_error_of_the_delta_method(rrtdm, tmp_path):
    case, _ = known_case("curves", 1, 45)
    found = estimated(rrtdm, case, tmp_path)[0]
    z, numbers = np.array(terms(LINE, {"dim": 200})), triangles(found.matrices)

    def heritability(x):
        genetic, permanent = (x[at : at + 3] @ [z[0] ** 2, 2 * z[0] * z[1], z[1] ** 2] for at in (0, 3))
        return genetic / (genetic + permanent + x[7])

    slope, day = optimize.approx_fprime(numbers, heritability), found.days["time"] == 200
    variance = slope @ np.linalg.solve(DenseLikelihood(case).information(found.matrices), slope)
    assert found.days["heritability"][day] == pytest.approx(heritability(numbers))
    assert found.days["heritability_se"][day] == pytest.approx(np.sqrt(variance), rel=0.01)


def test_held_components_stay_and_the_others_adapt(rrtdm, tmp_path):
    case, _ = known_case("curves", 1, 45)
    found = estimated(rrtdm, case, tmp_path, hold=["permanent", "residual.2"])[0]
    assert_same(found.matrices, DenseLikelihood(case).maximum(held=["permanent", "residual.2"]))
    assert found.manifest["held"] == ["permanent", "residual.2"] and found.manifest["parameters"] == 4


def test_independent_parities_stay_independent(rrtdm, tmp_path):
    case, _ = known_case("one trait", 1, 45, tests=6)
    case.config["parities"] = 2
    case.records = [row | {"parity": 1 + number % 2} for number, row in enumerate(case.records)]
    case.model["effects"]["permanent"]["per_parity"] = True
    case.model["covariances"]["permanent"] = {1: 1.0, 2: 2.0}
    found = estimated(rrtdm, case, tmp_path)[0].matrices
    case.model["covariances"]["permanent"] = np.eye(2).tolist()
    dense = DenseLikelihood(case)

    def deviance(x):
        return -dense({"genetic": [[x[0] ** 2]], "permanent": np.diag(x[1:3] ** 2), "residual": [[x[3] ** 2]]})

    best = optimize.minimize(deviance, np.full(4, 2.0), jac="3-point", options={"gtol": 1e-7}).x ** 2
    assert list(found) == ["genetic", "permanent.1", "permanent.2", "residual"]
    np.testing.assert_allclose(triangles(found), best, atol=1e-4)


def test_a_model_of_reduced_rank_gets_the_whole_matrix(rrtdm, tmp_path):
    case, _ = known_case("curves", 1, 45)
    case.model["rank"] = {"genetic": 1}
    found, log = estimated(rrtdm, case, tmp_path)
    assert_same(found.matrices, DenseLikelihood(case).maximum())
    assert "estimated at full rank" in log


def test_starting_values_in_other_units_do_no_harm(rrtdm, tmp_path):
    case, _ = known_case("two traits", 1, 45)
    best = DenseLikelihood(case).maximum()
    case.model["covariances"], case.model["residual"] = {"genetic": [[1e-3, 0.5], [0.5, 1e3]]}, [[1e-2, 5], [5, 1e4]]
    assert_same(estimated(rrtdm, case, tmp_path)[0].matrices, best)


def test_a_unit_matrix_for_powers_of_the_day_does_no_harm(rrtdm, tmp_path):
    case, likelihoods = known_case("curves", 1, 45)[0], []
    case.model["covariances"]["genetic"] = np.eye(3).tolist()
    for kind in ("legendre", "polynomial"):
        case.model["effects"]["genetic"]["basis"] = {"type": kind, "terms": 3}
        likelihoods.append(estimated(rrtdm, case, tmp_path)[0].manifest["log_likelihood"])
    assert likelihoods[0] == pytest.approx(likelihoods[1], abs=1e-4)


@pytest.mark.parametrize("method", ["reml", "gibbs"])
def test_a_trait_that_does_not_vary_is_refused(rrtdm, tmp_path, method):
    case, _ = known_case("one trait", 1, 45)
    case.records = [row | {"milk": 20 + int(row["herd"][1:])} for row in case.records]
    log = rrtdm("estimate", case.write(tmp_path), "--set", f"estimate.method={method}", status=2).stderr
    assert "milk hardly varies" in log


def test_em_takes_over_when_newton_steps_fail(rrtdm, tmp_path, monkeypatch):
    candidates = reml.Reml._candidates

    def backwards(self, leap):
        early = self.state.iterations < 3
        return ((kind, -step / 10 if early and kind != "em" else step) for kind, step in candidates(self, leap))

    monkeypatch.setattr(reml.Reml, "_candidates", backwards)
    case, _ = known_case("curves", 1, 45)
    found = estimated(rrtdm, case, tmp_path)[0]
    history = found.table("convergence")
    assert list(history["step"][1:4]) == ["em"] * 3 and np.all(np.diff(history["log_likelihood"][:4]) > 0)
    assert_same(found.matrices, DenseLikelihood(case).maximum())


@pytest.mark.parametrize("name", ["two traits", "curves"])
def test_sampled_traces_agree_within_their_own_error(rrtdm, tmp_path, name):
    case, _ = known_case(name, 3, 240)
    exact = estimated(rrtdm, case, tmp_path)[0].components
    found = estimated(rrtdm, case, tmp_path, traces="monte-carlo", trace_samples=25)[0]
    assert found.manifest["traces"] == "monte-carlo" and found.manifest["aic"] is None
    assert np.all(np.abs(found.components["estimate"] - exact["estimate"]) < 3.5 * exact["standard_error"] / 5)
    np.testing.assert_allclose(found.components["standard_error"], exact["standard_error"], rtol=0.2)


def test_the_truth_is_recovered_from_a_start_three_times_off(rrtdm, tmp_path):
    case, truth = known_case("curves", 1, 3000, tests=3)
    found = estimated(rrtdm, case, tmp_path)[0].components
    assert np.all(np.abs(found["estimate"] - triangles(truth)) < 3 * found["standard_error"])
    assert np.all(found["standard_error"] < 0.5)


def test_what_the_records_cannot_tell_is_named(rrtdm, tmp_path):
    case, _ = known_case("one trait", 1, 45, tests=1)
    assert (
        "cannot tell apart the components of permanent, residual"
        in rrtdm("estimate", case.write(tmp_path / "once"), status=2).stderr
    )

    case, _ = known_case("two traits", 1, 60, tests=4)
    case.records = [row | {("milk", "fat")[number % 2]: None} for number, row in enumerate(case.records)]
    found, log = estimated(rrtdm, case, tmp_path / "apart")
    assert found.manifest["not_estimable"] == [["residual", "fat", "milk"]] and "no record tells of 1" in log
    assert list(np.isnan(found.components["standard_error"])) == [False] * 4 + [True, False]
    assert "Caution" in (found.folder / "covariances.yaml").read_text()
    assert yaml.safe_load((found.folder / "covariances.yaml").read_text()).keys() == {"covariances", "residual"}


@pytest.mark.parametrize("seed", range(4))
def test_the_constrained_step_meets_the_conditions_of_its_optimum(seed):
    rng, sizes = np.random.default_rng(seed), [4, 1, 3]
    room = [root @ root.T for root in (rng.normal(size=(size, max(1, size - 1))) for size in sizes)]
    root = rng.normal(size=(17, 20))
    score, information = 30 * rng.normal(size=17), root @ root.T
    step = constrained_step(score, information, room, np.empty((0, 17)))
    slack, multipliers = to_vector(room) + step, information @ step - score
    assert min(np.linalg.eigvalsh(matrix)[0] for matrix in to_matrices(slack, sizes)) > -1e-12
    assert min(np.linalg.eigvalsh(matrix)[0] for matrix in to_matrices(multipliers, sizes)) > -1e-5
    assert abs(slack @ multipliers) < 1e-5 < np.abs(multipliers).max()
