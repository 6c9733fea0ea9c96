import numpy as np
import pyarrow.parquet as pq
import pytest

from rrtdm_cli.kernels import threads
from rrtdm_cli.proofs.contemporaries import mate_noise
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.reliability.full_sibs import make_network
from rrtdm_cli.proofs.reliability.own_information import own_information
from tests.reference import proofs, results
from tests.reference.equations import node_names, packed
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import random_case


def reliabilities(rrtdm, file, method, *options, model="m", ending="_rel"):
    rrtdm("run", file, "--until", "datum")
    rrtdm("reliability", file, "--set", f"reliability.method={method}", *options)
    table = pq.read_table(file.parent / f"results/reliability/{model}/animals.parquet").sort_by("animal")
    return np.column_stack([table[name] for name in table.column_names if name.endswith(ending)])


def dense_reliabilities(case, folder):
    dense, weights = DenseModel(case, with_groups=False), published_values(packed(case, folder)[1].structure).weights
    errors = [dense.c_inverse[np.ix_(*[dense.genetic_places(animal)] * 2)] for animal in sorted(dense.animals)]
    variance = np.diag(weights @ dense.covariance(dense.genetic) @ weights.T)
    return np.maximum(0, 1 - np.einsum("fi,aij,fj->af", weights, errors, weights) / variance)


def plain_case(seed, fixed=True):
    """With only the effects that Liu's formulas know."""
    case = next(
        one for one in map(random_case, range(seed, 999)) if {"genetic", "permanent"} <= set(one.model["covariances"])
    )
    case.model["effects"]["test_day"]["type"] = "fixed"
    names = ["test_day", "genetic", "permanent"][not fixed :]
    case.model["effects"] = {name: case.model["effects"][name] for name in names}
    case.model["covariances"] = {name: case.model["covariances"][name] for name in ("genetic", "permanent")}
    return case


@pytest.mark.parametrize("seed", range(6))
def test_exact_is_the_dense_inverse(rrtdm, tmp_path, seed):
    wanted, file = dense_reliabilities(random_case(seed), tmp_path), tmp_path / "evaluation.yaml"
    np.testing.assert_allclose(reliabilities(rrtdm, file, "exact"), wanted, atol=1e-7)


def test_adjusted_halves_lius_error_over_random_models(rrtdm, tmp_path):
    errors = []
    for seed in range(6):
        file = random_case(seed, animals=300).write(tmp_path / str(seed))
        exact, *others = (reliabilities(rrtdm, file, method) for method in ("exact", "mtedc", "adjusted"))
        errors.append([np.abs(found - exact).mean() for found in others])
    liu, adjusted = np.transpose(errors)
    assert adjusted.mean() < liu.mean() / 2 and adjusted.max() < 0.05 and liu.max() < 0.1


@pytest.mark.parametrize("seed", [0, 10, 20, 30])
def test_own_information_is_lius(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(threads, "part_count", lambda length, least: 4)
    job, equations = packed(case := plain_case(seed), tmp_path)
    dense, loading = DenseModel(case), equations.design.loading("genetic")
    _, information = own_information(equations, make_network(equations.datum.families, False), None, np.float64)
    for name, found in zip(node_names(job, equations, dense), information, strict=True):
        wanted = loading.T @ proofs.own_information(dense, name) @ loading
        np.testing.assert_allclose(found, wanted[np.tril_indices(len(wanted))], atol=1e-8)


@pytest.mark.parametrize("method", ["mtedc", "adjusted"])
@pytest.mark.parametrize("seed", [0, 10, 20])
def test_messages_are_exact_without_loops_mates_or_fixed_effects(rrtdm, tmp_path, monkeypatch, seed, method):
    monkeypatch.setattr(threads, "part_count", lambda length, least: 4)
    case = plain_case(seed, fixed=False)
    case.config["pedigree"].pop("groups", None)
    for number, row in enumerate(case.pedigree):
        row["sire" if number % 2 else "dam"] = None
        row.update({side: None for side in ("sire", "dam") if row[side] in ("G1", "G2")})
    wanted = dense_reliabilities(case, tmp_path)
    np.testing.assert_allclose(reliabilities(rrtdm, tmp_path / "evaluation.yaml", method), wanted, atol=1e-9)


def test_mates_are_counted_in_closed_groups(tmp_path):
    case = plain_case(0)
    case.model["effects"]["test_day"] = {"type": "fixed", "by": ["herd", "parity"]}
    job, equations = packed(case, tmp_path)
    dense, noise = DenseModel(case), mate_noise(equations)
    for cow, name in enumerate(node_names(job, equations, dense)[equations.datum.records.cow_node]):
        groups = {(row["herd"], row["parity"]) for row in dense.rows if row["animal"] == name}
        met = {
            parity: {r["animal"] for r in dense.rows if (r["herd"], r["parity"]) == (herd, parity)} - {name}
            for herd, parity in groups
        }
        for parity, others in met.items():
            assert noise[cow, parity - 1] == pytest.approx(1 / max(len(others), 1e-3))


def test_adjusted_halves_lius_error_in_a_small_population(rrtdm, tmp_path):
    rrtdm("simulate", "--cows", 400, "--seed", 7, tmp_path)
    exact, liu, adjusted = (
        reliabilities(rrtdm, tmp_path / "evaluation.yaml", m, model="milk") for m in ("exact", "mtedc", "adjusted")
    )
    assert np.all(np.abs(adjusted - exact).mean(axis=0) < np.abs(liu - exact).mean(axis=0) / 2)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_sampling_is_unbiased_and_knows_its_error(rrtdm, tmp_path, seed):
    wanted, file = dense_reliabilities(random_case(seed), tmp_path), tmp_path / "evaluation.yaml"
    found, errors = (
        reliabilities(rrtdm, file, "sampling", "--set", "reliability.samples=150", ending=end)
        for end in ("_rel", "_rel_se")
    )
    scores = ((found - wanted) / errors)[wanted > 2 * errors]
    assert abs(scores.mean()) < 0.6 and 0.6 < scores.std() < 1.5
    assert errors.mean() < np.mean(1 - wanted) * np.sqrt(2 / 150)  # that of the plain mean of squares


def test_sampling_is_seeded(rrtdm, evaluated):
    options = ("--force", "--set", "reliability.samples=3", "--set")
    one, again, other = (
        reliabilities(rrtdm, evaluated, "sampling", *options, f"reliability.seed={seed}", model="milk")
        for seed in (1, 1, 2)
    )
    assert np.array_equal(one, again) and not np.array_equal(one, other)


@pytest.mark.parametrize("method", ["mtedc", "adjusted", "exact"])
def test_a_tiny_variance_keeps_reliabilities_in_range(rrtdm, tmp_path, method):
    case = random_case(0)
    effects = {"day": {"type": "fixed", "by": ["herd", "day"]}, "genetic": {"type": "genetic"}}
    case.config["models"]["m"] = {
        "traits": ["milk"],
        "effects": effects,
        "covariances": {"genetic": 1e-5},
        "residual": 372,
    }
    found = reliabilities(rrtdm, case.write(tmp_path), method)
    assert found.min() >= 0 and found.max() < 0.25


def test_a_standard_daughter_counts_as_one(rrtdm, tmp_path):
    case = random_case(0, groups=False)
    case.pedigree = [
        {"animal": "S", "sire": None, "dam": None},
        *({"animal": f"D{n}", "sire": "S", "dam": None} for n in range(7)),
    ]
    case.records = [{"animal": f"D{n}", "parity": 1, "dim": 9, "y": n} for n in range(7)]
    case.config["models"]["m"] = {
        "traits": ["y"],
        "effects": {"a": {"type": "genetic"}},
        "covariances": {"a": 3},
        "residual": 7,
    }
    rrtdm("run", file := case.write(tmp_path))
    sources = results.table(file, "reliability/m/contributions.parquet")
    assert results.manifest(file, "reliability")["heritabilities"] == {"y": pytest.approx(0.3)}
    assert list(sources["S"].values())[1:] == pytest.approx([7, 0, 1, 0], abs=1e-6)
    assert sources["D0"]["y_own"] + sources["D0"]["y_parents"] == pytest.approx(1) and sources["D0"]["y_progeny"] == 0
    assert results.table(file, "export/m/ebv.parquet")["S"]["y_rel"] == pytest.approx(7 / (7 + 3.7 / 0.3))
