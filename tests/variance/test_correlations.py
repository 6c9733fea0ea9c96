"""Correlations with their standard errors, and entries that are held at a given value."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy import linalg, optimize

from rrtdm_cli.kernels.blocks import symmetric
from rrtdm_cli.variance import reml
from rrtdm_cli.variance.newton_step import constrained_step
from rrtdm_cli.variance.triangles import to_matrices, to_vector
from tests.reference.estimates import triangles
from tests.reference.known_components import LINE, known_case
from tests.reference.likelihood import DenseLikelihood
from tests.reference.mixed_model import terms
from tests.variance.test_reml import assert_same, estimated


def rows_of(found):
    table = found.table("correlations")
    keys = zip(table["component"], table["row"], table["column"], strict=True)
    return dict(zip(keys, zip(table["estimate"], table["standard_error"], strict=True), strict=True))


def correlation(triangle, one=(1, 0), other=(0, 1)):
    moments = np.array([one, other]) @ symmetric(triangle) @ np.array([one, other]).T
    return moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1])


def assert_delta_method(row, function, numbers, covariance):
    slope = optimize.approx_fprime(numbers, function, 1e-8)
    assert row[0] == pytest.approx(function(numbers), abs=1e-9)
    assert row[1] == pytest.approx(np.sqrt(slope @ covariance @ slope), rel=0.01)


def test_traits_correlations_have_the_errors_of_the_delta_method(rrtdm, tmp_path):
    case, _ = known_case("two traits", 1, 45)
    found = estimated(rrtdm, case, tmp_path)[0]
    rows, numbers = rows_of(found), triangles(found.matrices)
    covariance = np.linalg.inv(DenseLikelihood(case).information(found.matrices))
    assert list(rows) == [("genetic", "fat", "milk"), ("residual", "fat", "milk")]
    assert_delta_method(rows["genetic", "fat", "milk"], lambda x: correlation(x[:3]), numbers, covariance)
    assert_delta_method(rows["residual", "fat", "milk"], lambda x: correlation(x[3:]), numbers, covariance)


def test_a_genetic_curve_has_them_between_days_and_between_the_parities_means(rrtdm, tmp_path):
    case, _ = known_case("curves", 1, 60, tests=6)
    found = estimated(rrtdm, case, tmp_path)[0]
    covariance = np.linalg.inv(DenseLikelihood(case).information(found.matrices))
    days = [terms(LINE, {"dim": day}) for day in (80, 305)]
    row = rows_of(found)["genetic", "milk_at_305", "milk_at_80"]
    assert_delta_method(row, lambda x: correlation(x[:3], *days), triangles(found.matrices), covariance)

    case.config["parities"] = 2
    case.records = [row | {"parity": 1 + number % 2} for number, row in enumerate(case.records)]
    wilmink = {"type": "wilmink"}
    case.model["effects"]["genetic"] |= {"per_parity": True, "basis": wilmink}
    case.model["covariances"]["genetic"] = np.diag([4, 1e-4, 4] * 2).tolist()
    found = estimated(rrtdm, case, tmp_path, hold=["permanent", "residual"], tolerance=0.5)[0]
    days = np.arange(5, 306)
    mean = np.array([1, days.mean(), np.exp(-0.05 * days).mean()])
    expected = correlation(found.components["estimate"], *np.kron(np.eye(2), mean))
    assert rows_of(found)["genetic", "milk_p2_mean", "milk_p1_mean"][0] == pytest.approx(expected, abs=1e-9)


def test_gibbs_sampling_gives_the_spread_of_each_samples_correlation(rrtdm, tmp_path):
    case, _ = known_case("two traits", 1, 45)
    found = estimated(rrtdm, case, tmp_path, method="gibbs", samples=30, burn_in=3, max_rhat=100)[0]
    samples = np.column_stack(pq.read_table(found.folder / "samples.parquet").columns[1:4])
    expected = correlation(samples.mean(axis=0)), np.std([*map(correlation, samples)], ddof=1)
    assert rows_of(found)["genetic", "fat", "milk"] == pytest.approx(expected)


def given(component, row, column, value):
    return {"component": component, "row": row, "column": column, "value": value}


def maximum_with(dense, start, held):
    """Over the other entries, by a general optimiser. `held` has values by place among the triangles."""
    numbers, ends = triangles(start), np.cumsum([len(m) * (len(m) + 1) // 2 for m in start.values()])
    free = np.setdiff1d(np.arange(len(numbers)), list(held))
    numbers[list(held)] = list(held.values())
    scale = triangles({label: np.sqrt(np.outer(np.diag(m), np.diag(m))) for label, m in start.items()})[free]

    def matrices(x):
        changed = numbers + np.bincount(free, 0.1 * x * scale, len(numbers))
        return dict(zip(start, map(symmetric, np.split(changed, ends[:-1])), strict=True))

    def deviance(x):
        return -dense(matrices(x)) if all(np.linalg.eigvalsh(m)[0] > 0 for m in matrices(x).values()) else 1e9

    return matrices(optimize.minimize(deviance, np.zeros(len(free)), jac="3-point", options={"gtol": 1e-7}).x), free


@pytest.mark.parametrize(
    ("name", "entries", "held"),
    [
        ("two traits", [given("genetic", "milk", "fat", 0)], {1: 0}),
        ("two traits", [given("residual", "fat", "milk", 0.45), given("genetic", "milk", "milk", 2)], {4: 0.45, 0: 2}),
        ("curves", [given("genetic", "milk_c0", "milk_c1", -0.3)], {1: -0.3}),
    ],
)
def test_held_entries_keep_their_values_and_the_rest_is_the_likeliest(rrtdm, tmp_path, name, entries, held):
    case, truth = known_case(name, 1, 45)
    (found, log), dense = estimated(rrtdm, case, tmp_path, hold_at=entries), DenseLikelihood(case)
    best, free = maximum_with(dense, truth, held)
    assert_same(found.matrices, best)
    assert triangles(found.matrices)[list(held)] == pytest.approx(list(held.values()), rel=1e-13, abs=0)
    assert found.manifest["parameters"] == len(free) and len(found.manifest["held_at"]) == len(held)
    assert found.manifest["aic"] == pytest.approx(2 * len(free) - 2 * dense(best), abs=2e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(dense.information(found.matrices)[np.ix_(free, free)])))
    np.testing.assert_allclose(found.components["standard_error"][free], errors, rtol=0.01)
    assert np.isnan(found.components["standard_error"][list(held)]).all() and "warning" not in log
    if held == {1: 0}:
        assert rows_of(found)["genetic", "fat", "milk"] == pytest.approx((0, np.nan), nan_ok=True)


def test_holding_an_entry_settles_what_the_records_cannot_tell(rrtdm, tmp_path):
    case, _ = known_case("two traits", 1, 60, tests=4)
    case.records = [row | {("milk", "fat")[number % 2]: None} for number, row in enumerate(case.records)]
    found, log = estimated(rrtdm, case, tmp_path, hold_at=given("residual", "milk", "fat", 0))
    assert found.manifest["not_estimable"] == [] and found.manifest["parameters"] == 5 and "warning" not in log

    case, _ = known_case("one trait", 1, 150, tests=1)
    found = estimated(rrtdm, case, tmp_path, hold_at=given("permanent", "milk", "milk", 0.5))[0]
    case.model["covariances"]["permanent"] = 0.5
    assert_same(found.matrices, DenseLikelihood(case).maximum(held=["permanent"]))


def test_em_and_sampled_traces_hold_it_too(rrtdm, tmp_path, monkeypatch):
    case, entry = known_case("two traits", 3, 120)[0], given("genetic", "fat", "milk", 0.1)
    exact = estimated(rrtdm, case, tmp_path, hold_at=entry)[0]
    sampled = estimated(rrtdm, case, tmp_path, hold_at=entry, traces="monte-carlo")[0].components
    distance = (sampled["estimate"] - exact.components["estimate"]) / exact.components["standard_error"]
    assert sampled["estimate"][1] == 0.1 and np.nanmax(np.abs(distance)) < 0.8

    candidates = reml.Reml._candidates

    def em_first(self, leap):
        return (pair for pair in candidates(self, leap) if pair[0] == "em" or self.state.iterations > 2)

    monkeypatch.setattr(reml.Reml, "_candidates", em_first)
    found = estimated(rrtdm, case, tmp_path, hold_at=entry)[0]
    assert np.all(np.diff(found.table("convergence")["log_likelihood"][:4]) > 0)
    assert_same(found.matrices, exact.matrices)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"method": "gibbs", "hold_at": given("genetic", "fat", "milk", 0)}, "`method: gibbs` draws whole matrices"),
        ({"hold_at": given("genetik", "fat", "milk", 0)}, "did you mean `genetic`"),
        ({"hold_at": given("genetic", "fatt", "milk", 0)}, "did you mean `fat`"),
        ({"hold_at": given("genetic", "fat", "fat", 0)}, "a variance must be above 0"),
        ({"hold_at": given("genetic", "fat", "milk", 0), "hold": "genetic"}, "in one key only"),
        ({"hold_at": [given("genetic", "fat", "milk", 0), given("genetic", "milk", "fat", 1)]}, "twice"),
        (
            {"hold_at": [given("genetic", *pair, 1) for pair in (["fat"] * 2, ["milk"] * 2, ["fat", "milk"])]},
            "no positive definite matrix",
        ),
    ],
)
def test_what_cannot_be_held_is_refused(rrtdm, tmp_path, keys, words):
    case, _ = known_case("two traits", 1, 45)
    case.config["estimate"] = keys
    log = rrtdm("estimate", case.write(tmp_path), status=2).stderr
    assert words in log and "estimate.hold_at" in log


@pytest.mark.parametrize("seed", range(4))
def test_a_step_along_the_boundary_leaves_the_held_entries_alone(seed):
    rng, sizes = np.random.default_rng(seed), [4, 1, 3]
    room = [root @ root.T for root in (rng.normal(size=(size, max(1, size - 1))) for size in sizes)]
    root, held = rng.normal(size=(17, 20)), np.eye(17)[[1, 4, 12]]
    score, information = 30 * rng.normal(size=17), root @ root.T
    step = constrained_step(score, information, room, held)
    assert np.abs(held @ step).max() < 1e-9
    assert abs(min(np.linalg.eigvalsh(matrix)[0] for matrix in to_matrices(to_vector(room) + step, sizes))) < 1e-7

    def least(x):
        return [np.linalg.eigvalsh(matrix)[0] for matrix in to_matrices(to_vector(room) + free @ x, sizes)]

    def loss(step):
        return step @ information @ step / 2 - score @ step

    free, inside = linalg.null_space(held), {"type": "ineq", "fun": least}
    other = optimize.minimize(lambda x: loss(free @ x), np.zeros(14), constraints=inside, options={"maxiter": 500})
    assert loss(step) == pytest.approx(other.fun, rel=0.01)
