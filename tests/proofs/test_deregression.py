import csv
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rrtdm_cli.proofs.root_finding import broyden
from tests.reference import results
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import Case, random_pedigree

GENETIC = np.array([[400, 380, 360], [380, 520, 500], [360, 500, 560.0]])
TRAITS, HERITABILITIES = ["a", "b", "c"], [0.3, 0.27, 0.25]


def bulls(traits, groups):
    """Proofs that were solved from known records, some missing."""
    generator, names, genetic = np.random.default_rng(traits), TRAITS[:traits], GENETIC[:traits, :traits]
    pedigree, records = random_pedigree(generator, 90, ["G1", "G2"] if groups else ()), []
    for number, row in enumerate(pedigree[20:]):
        records.append({"animal": row["animal"], "parity": 1})
        for place, name in enumerate(names):
            records[-1][name] = (
                50 + number + 25 * generator.normal() if place == 0 or generator.random() < 0.7 else None
            )
            records[-1][f"{name}_edc"] = round(generator.uniform(3, 40), 1)
    residual = np.diag([(4 - h2) / h2 * genetic[t, t] for t, h2 in enumerate(HERITABILITIES[:traits])])
    effects = {"mean": {"type": "fixed"}, "genetic": {"type": "genetic", "by": ["animal"]}}
    model = {
        "traits": names,
        "effects": effects,
        "covariances": {"genetic": genetic.tolist()},
        "residual": residual.tolist(),
    }
    keys = {"file": "pedigree.csv"} | ({"groups": {"named": ["G1", "G2"], "variance": groups}} if groups else {})
    return Case(
        {"pedigree": keys, "models": {"m": model | {"weights": {n: f"{n}_edc" for n in names}}}}, records, pedigree
    )


def solved_proofs(case):
    dense = DenseModel(case)
    fitted = {
        (row["animal"], dense.traits[t]): value
        for (row, t), value in zip(dense.observations, dense.w @ dense.x, strict=True)
    }
    return np.array([[fitted.get((row["animal"], name), np.nan) for name in dense.traits] for row in case.records])


def write_proofs(case, folder, method="direct"):
    names = case.model["traits"]
    entry = {
        "proofs": "records.csv",
        "traits": names,
        "genetic": case.model["covariances"]["genetic"],
        "method": method,
    }
    rows = [
        {"animal": row["animal"]}
        | {name: None if np.isnan(proof) else repr(float(proof)) for name, proof in zip(names, proofs, strict=True)}
        | {f"{name}_edc": None if row[name] is None else row[f"{name}_edc"] for name in names}
        for row, proofs in zip(case.records, solved_proofs(case), strict=True)
    ]
    keys = {
        "pedigree": case.config["pedigree"],
        "deregress": {"m": entry | {"heritabilities": HERITABILITIES[: len(names)]}},
    }
    return Case(keys, rows, case.pedigree).write(folder)


@pytest.mark.parametrize(
    ("method", "traits", "groups", "most_calls"),
    [
        ("direct", 3, 1.0, 5),
        ("direct", 2, None, 4),
        ("direct", 2, "fixed", 1),
        ("broyden", 3, 1.0, 6),
        ("secant", 1, 1.0, 4),
        ("bisection", 1, 1.0, 60),
        ("bisection", 2, None, 5000),
        ("none", 1, 1.0, 20_000),
        ("none", 2, None, 20_000),
    ],
)
def test_solving_the_records_returns_the_proofs(rrtdm, tmp_path, method, traits, groups, most_calls):
    case = bulls(traits, groups)
    proofs = solved_proofs(case)
    rrtdm("run", file := write_proofs(case, tmp_path, method))
    found = results.table(file, "deregress/m/proofs.parquet")
    for row in case.records:
        for name in case.model["traits"]:
            assert found[row["animal"]][name] == (row[name] and pytest.approx(row[name], abs=1e-3))
            row[name] = found[row["animal"]][name]
    assert np.nanmax(np.abs(solved_proofs(case) - proofs) / np.sqrt(np.diag(GENETIC)[:traits])) < 1e-6
    assert 1 <= results.manifest(file, "deregress")["solver_calls"] <= most_calls


@pytest.mark.parametrize("seed", range(5))
def test_broyden_finds_a_mean_that_plain_iteration_hardly_moves(seed):
    generator, search = np.random.default_rng(seed), broyden(np.zeros(3))
    root, slope, mean = generator.normal(size=3), 1e-6 * np.linalg.inv(GENETIC / 500), next(search)
    for _ in range(6):
        mean = search.send(slope @ (root - mean) + 1e-17 * generator.normal(size=3))
    np.testing.assert_allclose(mean, root, atol=1e-7)


def test_a_group_with_very_many_bulls(rrtdm, tmp_path):
    """Each has a dam of his own, so the equation of the group is a very long sum."""
    count = 200_000
    animal, proofs = np.arange(1, 2 * count + 1).astype(str), np.sort(np.random.default_rng(1).normal(size=count))
    pedigree = {"animal": animal, "sire": ["G"] * 2 * count, "dam": [*animal[count:], *["G"] * count]}
    pq.write_table(pa.table(pedigree), tmp_path / "pedigree")
    pq.write_table(pa.table({"animal": animal[:count], "a": proofs, "a_edc": np.full(count, 15)}), tmp_path / "proofs")
    entry = {"proofs": "proofs", "traits": ["a"], "genetic": 1, "heritabilities": [0.25]}
    keys = {"pedigree": {"file": "pedigree", "groups": {"named": ["G"]}}, "deregress": {"m": entry}}
    (file := tmp_path / "evaluation.yaml").write_text(json.dumps(keys))
    rrtdm("run", file)
    # The bulls are unrelated but for the group, and have the reliability ½.
    found = pq.read_table(tmp_path / "results/deregress/m/proofs.parquet")["a"]
    np.testing.assert_allclose(np.sort(found), 2 * proofs - proofs.mean(), atol=1e-6)


def test_too_few_calls_exit_with_3(rrtdm, tmp_path):
    file = write_proofs(bulls(3, 1.0), tmp_path, "secant")
    assert "did not find the mean in 2" in rrtdm("run", file, "--set", "deregress.m.max_calls=2", status=3).stderr
    assert not (tmp_path / "results/deregress/m").exists()


@pytest.mark.parametrize(
    ("row", "said"),
    [
        (["X", 1, 5], "X is not in the pedigree"),
        (["A20", 1, 5], "A20 has a line already"),
        (["A1", 1, ""], "no a_edc"),
        (["A1", "", 5], "no proof"),
    ],
)
def test_a_faulty_proof_is_named_with_its_line(rrtdm, tmp_path, row, said):
    file = write_proofs(bulls(1, None), tmp_path)
    with (tmp_path / "records.csv").open("a", newline="") as text:
        csv.writer(text).writerow(row)
    message = rrtdm("run", file, status=2).stderr
    assert said in message and "line 72" in message


@pytest.mark.parametrize("entry", ["{}", "{traits: [milk_lactation_p1, milk_lactation_p2]}"])
def test_a_models_own_bulls(rrtdm, evaluated, entry):
    rrtdm("run", evaluated, "--set", f"deregress.milk={entry}", "--set", "pedigree.groups=null")
    found, manifest = (
        results.table(evaluated, "deregress/milk/proofs.parquet"),
        results.manifest(evaluated, "deregress", "milk"),
    )
    published, dyd = (
        results.table(evaluated, "export/milk/ebv.parquet"),
        results.table(evaluated, "dyd/milk/bulls.parquet"),
    )
    names, case = ["milk_lactation_p1", "milk_lactation_p2"], bulls(2, None)
    genetic = np.array(manifest["genetic"])[:2, :2]
    residual = np.diag([4 / manifest["heritabilities"][name] - 1 for name in names] * np.diag(genetic))
    case.model.update(
        traits=names, covariances={"genetic": genetic}, residual=residual, weights={n: f"{n}_edc" for n in names}
    )
    case.records, case.pedigree = (
        list(found.values()),
        list(results.table(evaluated, "peddys/pedigree.parquet").values()),
    )
    wanted = np.array([[published[bull][name] for name in names] for bull in found])
    assert np.abs((solved_proofs(case) - wanted) / np.sqrt(np.diag(genetic))).max() < 1e-6
    assert all(
        row["milk_lactation_p1_edc"] == pytest.approx(dyd[bull]["milk_lactation_p1_edc"]) for bull, row in found.items()
    )
