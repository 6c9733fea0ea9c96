import csv

import numpy as np
import pytest

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.matrices import read_matrix
from tests.reference import results
from tests.reference.mixed_model import DenseModel, terms
from tests.reference.random_models import random_case

MATRIX = [[4, -0.5, 1], [-0.5, 2.5, 0], [1, 0, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "4 -0.5 1\n-0.5 2.5 0\n1 0 3\n",
        "4\n-0.5 2.5\n1 0 3",
        "4 -.5 1\n 2.5 0\n 3",
        "Genetic covariances\n\n4,-0.5,1,,\n-0.5,2.5,0,,\n1,0,3,,\n,,,",
        "4;-0,5;1\n-0,5;2,5;0\n1;0;3",
        "4\t-0,5\t1\n−0,5\t2,5\t0\n1\t0\t3 # the third parity",
        "0.4D+01 -5e-1\n1\n-0.5 2.5\n0\n1 0\n3",
    ],
)
def test_a_matrix_file_in_any_usual_form(text):
    np.testing.assert_array_equal(read_matrix("g.txt", 3, "key", lambda name: text), MATRIX)


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ([[1, 0], [0, 1]], "wrong size, 2 × 2 where 3 × 3"),
        (5, "wrong size"),
        ([[4, 1, 1], [2, 4, 1], [1, 1, 4]], "not symmetric, with 1 in row 1, column 2 and 2 in row 2, column 1"),
        ([[4, 0, 0], [1, 4, 0], [1, 1, 4]], "not symmetric"),
        ([[1], [2, 1], [0, 0, 1]], "not positive definite"),
        ([[1], [0, 0], [0, 0, 1]], "not positive definite"),
        ([[1], [0, "x"], [0, 0, 1]], "'x' is not a number"),
        ([[1], [0, "nan"], [0, 0, 1]], "'nan' is not a number"),
    ],
)
def test_a_faulty_matrix_is_named(source, said):
    with pytest.raises(InputError, match=f"^the.key: .*{said}"):
        read_matrix(source, 3, "the.key", str)


def curve_case():
    case = random_case(0)
    curve = {"per_parity": True, "basis": {"type": "legendre", "terms": 2}}
    case.config["parities"] = 2
    case.records = [row for row in case.records if row["parity"] <= 2]
    case.config["models"]["m"] = {
        "traits": ["milk"],
        "effects": {
            "day": {"type": "fixed", "by": ["herd", "day"]},
            "permanent": {"type": "random", "by": ["animal"], **curve},
            "genetic": {"type": "genetic", "by": ["animal"], **curve},
        },
        "covariances": {"genetic": (np.eye(4) + 0.3).tolist(), "permanent": np.diag([1, 2, 3, 4.0]).tolist()},
        "residual": {"breaks": [30, 120], "variances": {1: [5, 4], 2: [7, 6]}},
        "expressions": {
            "total": {"sum": [5, 305], "parity_weights": [0.7, 0.3]},
            "early": {"mean": [10, 11]},
            "peak": {"at": 50},
            "fall": {"difference": [280, 60]},
        },
    }
    return case


def test_params_gives_heritability_by_day(rrtdm, tmp_path):
    rrtdm("params", curve_case().write(tmp_path))
    with (tmp_path / "results/params/m/variances.csv").open() as file:
        (row,) = (row for row in csv.DictReader(file) if (row["parity"], float(row["time"])) == ("2", 305))
    genetic = 1 + 3 + 0.3 * (1 + np.sqrt(3)) ** 2
    assert float(row["heritability"]) == pytest.approx(genetic / (genetic + 3 + 4 * 3 + 6))


def test_independent_parities_are_the_block_diagonal(rrtdm, tmp_path):
    file = (case := curve_case()).write(tmp_path)
    rrtdm(
        "run",
        file,
        "--until",
        "solve",
        "--set",
        "models.m.covariances.permanent={1: [[1], [0, 2]], 2: [[3, 0], [0, 4]]}",
    )
    dense = DenseModel(case)
    assert results.worst_genetic_error(dense, results.solution(file, dense)) < 0.001


def test_expressions_and_the_base(rrtdm, tmp_path):
    (case := curve_case()).model["base"] = {"birth_year": 2004}
    rrtdm("run", file := case.write(tmp_path), "--set", "solver.tolerance=1e-12")
    dense, found = DenseModel(case), results.table(file, "export/m/ebv.parquet")
    curves = {animal: dense.x[dense.genetic_places(animal)].reshape(2, 2) for animal in dense.animals}
    recorded = {row["animal"] for row in dense.rows}
    base = np.mean(
        [curves[row["animal"]] for row in case.pedigree if row["birth_year"] == 2004 and row["animal"] in recorded],
        axis=0,
    )
    for animal, coefficients in curves.items():
        day = {t: (coefficients - base) @ terms({"type": "legendre", "terms": 2}, {"dim": t}) for t in range(5, 306)}
        by_parity = {
            "total": sum(day.values()),
            "early": (day[10] + day[11]) / 2,
            "peak": day[50],
            "fall": day[280] - day[60],
        }
        for name, values in by_parity.items():
            wanted = [*values, values @ ([0.7, 0.3] if name == "total" else [0.5, 0.5])]
            assert [found[animal][f"milk_{name}{end}"] for end in ("_p1", "_p2", "")] == pytest.approx(wanted, abs=1e-6)
    said = rrtdm("run", file, "--set", "models.m.base.birth_year=1950", status=2).stderr
    assert "no recorded animal was born in 1950" in said


def test_fixed_groups_are_published_around_the_recorded_animals(rrtdm, tmp_path):
    case = random_case(51, groups="fixed")
    rrtdm("run", file := case.write(tmp_path))
    found, recorded = results.table(file, "export/m/ebv.parquet"), {row["animal"] for row in DenseModel(case).rows}
    name = list(found["A1"])[1]
    values = [found[animal][name] for animal in recorded]
    assert abs(np.mean(values)) < 1e-9 * np.std(values)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ("models.m.covariances.genetic=null", "'genetic' has no covariance"),
        ("models.m.covariances.genetik=1", "did you mean 'genetic'"),
        ("models.m.covariances.genetic=1", "covariances.genetic: the matrix is of the wrong size"),
        ("models.m.residual.variances.2=[1]", "1 variances for 2 breaks"),
        ("models.m.residual.variances.2=null", "give one for each of 1, 2"),
        ("models.m.expressions.peak.at=400", "outside `time.range`"),
        ("models.m.expressions.total.parity_weights=[1]", "1 weights for 2 parities"),
        ("models.m.effects.genetic.basis={type: spline, knots: [9, 305]}", "knots do not cover"),
        ("models.m.weights={fat: weight}", "not among the model's traits"),
        ("time=null", "has no `time`"),
        ("parities=null", "has no `parities`"),
        ("parities=100", "give one each"),
    ],
)
def test_a_faulty_model_is_refused(rrtdm, tmp_path, change, said):
    assert said in rrtdm("params", curve_case().write(tmp_path), "--set", change, status=2).stderr


def test_ids_stay_text_in_a_spreadsheet(rrtdm, tmp_path):
    case, names = curve_case(), {"A1": "=1+1", "A2": '@a,"b"', "A3": "'x", "A4": "007"}
    for row in case.records + case.pedigree:
        row.update({key: names.get(row[key], row[key]) for key in ("animal", "sire", "dam") if key in row})
    rrtdm("run", file := case.write(tmp_path))
    with (tmp_path / "results/export/m/ebv.csv").open(newline="") as text:
        assert {"'=1+1", '\'@a,"b"', "''x", "007", "A5"} < {row["animal"] for row in csv.DictReader(text)}
    assert set(names.values()) < set(results.table(file, "export/m/ebv.parquet"))
