"""Reliabilities with genotypes: `exact` against the dense inverse, and the other methods against `exact`."""

import numpy as np
import pyarrow.parquet as pq
import pytest

from rrtdm_cli import Evaluation
from rrtdm_cli.proofs.reliability.genomic import genomic_gain, segments
from tests.reference.genotyped_cases import GenotypedModel, genotyped_case


def columns(table, suffix="_rel"):
    return np.column_stack([table[name] for name in table.column_names if name.endswith(suffix)])


def reliabilities(file, method, **keys):
    evaluation = Evaluation(file, None, {"reliability.method": method} | keys)
    evaluation.run("datum")
    evaluation.run_stage("reliability", force=True)
    return pq.read_table(next(file.parent.glob("results/reliability/*/animals.parquet")))


@pytest.mark.parametrize(("seed", "level"), [(1, "estimated"), (2, "tuned"), (5, "none")])
def test_exact_and_sampling_follow_the_dense_inverse(tmp_path, seed, level):
    effects = {"herd": {"type": "fixed", "by": ["herd"]}, "genetic": {"type": "genetic", "by": ["animal"]}}
    case, file, calls = genotyped_case(seed, tmp_path, effects=effects, level=level)
    dense, exact = GenotypedModel(case, calls, with_groups=False), reliabilities(file, "exact")
    errors = np.diag(np.linalg.pinv(dense.c))[[dense.genetic_places(animal) for animal in exact["animal"].to_pylist()]]
    wanted = np.maximum(1 - errors / np.diag(dense.covariance(["genetic"])), 0)
    np.testing.assert_allclose(columns(exact), wanted, atol=1e-7)
    sampled = reliabilities(file, "sampling", **{"reliability.samples": 150})
    scores = (columns(sampled) - wanted) / columns(sampled, "_rel_se")
    assert np.abs(scores).max() < 5 and np.sqrt(np.mean(scores**2)) < 1.6


@pytest.fixture(scope="module")
def population(rrtdm, tmp_path_factory):
    rrtdm("simulate", "--cows", 400, "--genotyped", 250, "--markers", 900, folder := tmp_path_factory.mktemp("herds"))
    return (file := folder / "evaluation.yaml"), columns(reliabilities(file, "exact"))


def test_adjusted_is_near_exact_and_its_shares_add_up(population):
    file, exact = population
    without = columns(reliabilities(file, "adjusted", **{"models.milk.genomic": False}))
    adjusted = columns(reliabilities(file, "adjusted"))
    assert np.abs(without - exact).mean() > 0.03
    assert np.abs(adjusted - exact).mean() < 0.02 and np.abs(adjusted - exact).max() < 0.10

    table = pq.read_table(file.parent / "results/reliability/milk/contributions.parquet")
    total, *shares = (columns(table, end) for end in ("_edc", "_own", "_progeny", "_parents", "_genomic"))
    np.testing.assert_allclose(np.sum(shares, axis=0), total > 0, atol=1e-5)
    gained = adjusted > np.maximum(without, 0.01) + 0.01
    odds = without / (1 - without) / np.maximum(adjusted / (1 - adjusted), 1e-9)
    np.testing.assert_allclose(shares[-1][gained], 1 - odds[gained], atol=1e-4)


def test_the_way_of_large_populations_is_near_exact_too(population, monkeypatch):
    monkeypatch.setattr(segments, "_FEW_ANIMALS", 0)
    monkeypatch.setattr(genomic_gain, "_COLUMNS", (1, 500))
    monkeypatch.setattr(genomic_gain, "_JOINT", (16, 64))
    errors = np.abs(columns(reliabilities(population[0], "adjusted")) - population[1])
    assert errors.mean() < 0.02 and errors.max() < 0.10
