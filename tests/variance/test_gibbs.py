"""Gibbs sampling, against posteriors computed from the dense likelihood."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy import signal

from rrtdm_cli.machine.memory import MemoryGuard
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.results.job import Job
from rrtdm_cli.stages.on_request import estimate_gibbs
from rrtdm_cli.stages.on_request.estimate import load_problem
from rrtdm_cli.variance.chains import effective_sample_size, split_rhat
from rrtdm_cli.variance.factored import Factoring
from rrtdm_cli.variance.gibbs import drawn_squares
from rrtdm_cli.variance.iterated import Iterating
from tests.reference.estimates import Estimates
from tests.reference.known_components import known_case
from tests.reference.likelihood import DenseLikelihood
from tests.reference.random_models import random_case

SHORT = {"method": "gibbs", "samples": 12, "burn_in": 3, "max_rhat": 100}


@pytest.mark.parametrize("seed", [0, 9, 14])
def test_the_effects_are_drawn_from_their_posterior(rrtdm, tmp_path, seed):
    """Their sums of squares then average nG + 2G(∂l/∂G)G, for a residual with missing traits too."""
    case = random_case(seed, groups="fixed" if seed == 0 else None)
    rrtdm("run", file := case.write(tmp_path), "--until", "datum")
    problem, dense = load_problem(Job(load_config(file), tmp_path / "results", "m")), DenseLikelihood(case)
    matrices = [component.of(problem.start) for component in problem.free]
    factored, iterated = Factoring(problem, MemoryGuard("m", "cure"))(problem.start), Iterating(problem, 1000, 0, 0)
    draws = [drawn_squares(problem, lambda _: factored, matrices, np.random.default_rng(n)) for n in range(500)]

    inverse = np.linalg.inv(dense.covariance(dense.start))
    slope = np.outer(inverse @ dense.y, inverse @ dense.y) - inverse
    again = drawn_squares(problem, iterated, matrices, np.random.default_rng(0))
    for component, matrix, drawn, same in zip(problem.free, matrices, zip(*draws, strict=True), again, strict=True):
        expected = (
            problem.count(component) * matrix + matrix @ np.tensordot(dense.slopes[component.label], slope) @ matrix
        )
        assert np.all(np.abs(np.mean(drawn, axis=0) - expected) < 4.5 * np.std(drawn, axis=0) / np.sqrt(500))
        np.testing.assert_allclose(same, drawn[0], atol=1e-3 * np.abs(same).max())


def test_the_chain_follows_the_posterior_with_its_priors(rrtdm, tmp_path):
    case, _ = known_case("one trait", 1, 30, tests=4)
    priors = {"permanent": {"degrees_of_freedom": 12, "mean": 6}}
    case.config["estimate"] = {"method": "gibbs", "samples": 500, "burn_in": 20, "hold": "genetic", "priors": priors}
    case.model["covariances"]["genetic"] = 1.0
    rrtdm("estimate", file := case.write(tmp_path))
    found, dense = Estimates(file).components, DenseLikelihood(case)

    # Inverse Wisharts of size 1, on a grid of logarithms; the residual has the default prior.
    grid = np.array(np.meshgrid(np.geomspace(1, 40, 25), np.geomspace(2, 12, 25))).reshape(2, -1)
    density = np.array([dense(dense.start | {"permanent": [[p]], "residual": [[e]]}) for p, e in grid.T])
    for values, freedom, mean in zip(grid, (12, 3), (6, 5 / 3), strict=True):
        density -= freedom / 2 * np.log(values) + (freedom - 2) * mean / values / 2
    weights = np.exp(density - density.max()) / np.exp(density - density.max()).sum()
    means, deviations = grid @ weights, np.sqrt(grid**2 @ weights - (grid @ weights) ** 2)
    assert np.all(np.abs(found["estimate"] - means) < 3.5 * deviations / np.sqrt(found["effective_size"]))
    np.testing.assert_allclose(found["standard_error"], deviations, rtol=0.2)
    assert np.all(found["effective_size"] > 100)


def test_a_chain_is_seeded_and_goes_on_where_it_stopped(rrtdm, tmp_path, monkeypatch):
    case, _ = known_case("curves", 1, 30)
    case.config["estimate"] = SHORT
    file = case.write(tmp_path)

    def chain(*options):
        log = rrtdm("estimate", file, "--set", "estimate.samples=20", "--set", "estimate.thin=2", *options).stderr
        return pq.read_table(tmp_path / "results/estimate/m/samples.parquet"), log

    failed = rrtdm(
        "estimate",
        file,
        "--set",
        "estimate.max_rhat=1.0001",
        "--set",
        "estimate.thin=2",
        "--set",
        "estimate.samples=16",
        status=3,
    )
    assert "split R-hat" in failed.stderr and not (tmp_path / "results/estimate/m").exists()
    rounds, sample = [], estimate_gibbs.next_sample
    monkeypatch.setattr(estimate_gibbs, "next_sample", lambda *given: rounds.append(1) or sample(*given))
    resumed, log = chain()
    assert "going on from its checkpoint" in log and len(rounds) == 4
    assert resumed["round"].to_pylist() == list(range(5, 24, 2))
    assert chain("--force", "--threads", 1)[0] == resumed != chain("--set", "estimate.seed=2")[0]


def test_bad_priors_are_named(rrtdm, tmp_path):
    case, _ = known_case("curves", 1, 30)
    case.config["estimate"] = SHORT
    file = case.write(tmp_path)
    for setting, message in [
        ("genetic.degrees_of_freedom=3", "give more than 3"),
        ("genetic.mean=2", "priors.genetic.mean: the matrix is of the wrong size"),
        ("residual.mean=[4]", "has nothing for residual.2"),
        ("genetik.mean=2", "did you mean `genetic`"),
    ]:
        assert message in rrtdm("estimate", file, "--set", f"estimate.priors.{setting}", status=2).stderr


def test_the_diagnostics_of_chains_whose_mixing_is_known():
    noise = np.random.default_rng(1).normal(size=(40_000, 3))
    chains = np.column_stack([noise[:, 0], signal.lfilter([1], [1, -0.9], noise[:, 1]), noise[:, 2]])
    chains[20_000:, 2] += 2
    np.testing.assert_allclose(effective_sample_size(chains)[:2], [40_000, 40_000 * 0.1 / 1.9], rtol=0.15)
    assert np.all(split_rhat(chains)[:2] < 1.01) and split_rhat(chains)[2] > 1.4
    assert effective_sample_size(chains)[2] < 10
