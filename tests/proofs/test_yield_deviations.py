import numpy as np
import pytest

from rrtdm_cli.kernels import threads
from rrtdm_cli.simulation.dairy.design import GENETIC, PERMANENT
from tests.reference import proofs, results
from tests.reference.mixed_model import DenseModel, terms
from tests.reference.random_models import Case, random_case

CURVE = {"type": "legendre", "terms": 3}


def coefficients(row, dense, first):
    return np.array(list(row.values())[first : first + dense.size("genetic")], float)


def estimable_solution(dense, matrix, right, tests):
    enough = np.repeat(tests.ravel() >= dense.shape("genetic")[2], dense.shape("genetic")[2])
    return enough, np.linalg.solve(matrix[np.ix_(enough, enough)], right[enough])


@pytest.mark.parametrize("seed", [0, 2, 3, 6, 8, 12, 15, 20])
def test_formula_two(rrtdm, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(threads, "part_count", lambda length, least: 4)
    case = random_case(seed, herds=12)
    if case.model["effects"]["genetic"].get("basis", {}).get("knots") == [5, 90, 305]:
        case.model["effects"]["genetic"]["basis"] = CURVE  # tests enough need not give a spline full rank
    rrtdm("run", file := case.write(tmp_path), "--set", "solver.tolerance=1e-13")
    dense, bulls = DenseModel(case), results.table(file, "dyd/m/bulls.parquet")
    assert bulls
    for bull, row in bulls.items():
        enough, wanted = estimable_solution(dense, *proofs.daughter_deviation(dense, bull))
        assert np.array_equal(~np.isnan(coefficients(row, dense, 3)), enough)
        np.testing.assert_allclose(coefficients(row, dense, 3)[enough], wanted, rtol=1e-4, atol=1e-6)
    for cow, row in results.table(file, "dyd/m/cows.parquet").items():
        s, u, tests = proofs.corrected_records(dense, cow)
        found = coefficients(row, dense, 2)
        if np.all((tests == 0) | (tests >= dense.shape("genetic")[2])) and not np.isnan(found[np.diag(s) > 0]).any():
            np.testing.assert_allclose(s @ np.nan_to_num(found), u, atol=1e-6 * np.abs(s).max(initial=1))
        assert np.isnan(found.reshape(*tests.shape, -1)[tests < dense.shape("genetic")[2]]).all()


def half_sibs(crops):
    """A bull's crops of daughters, as (count, first day, tests by parity). Each has a dam of her own with 30 tests."""
    pedigree, records = [{"animal": "bull", "sire": None, "dam": None}], []
    for crop, (count, first, tests) in enumerate(crops):
        for number in range(count):
            dam, daughter = f"dam{crop}-{number}", f"daughter{crop}-{number}"
            pedigree += [{"animal": dam, "sire": None, "dam": None}, {"animal": daughter, "sire": "bull", "dam": dam}]
            for animal, start, counts, value in ((dam, 10, (10, 10, 10), 0.0), (daughter, first, tests, 0.4)):
                records += [
                    {
                        "animal": animal,
                        "parity": parity,
                        "dim": start + 30 * test,
                        "milk": value,
                        "herd": f"H{number % 3}",
                    }
                    for parity, many in enumerate(counts, 1)
                    for test in range(many)
                ]
    curves = {"by": ["animal"], "per_parity": True, "basis": CURVE}
    model = {
        "traits": ["milk"],
        "effects": {"genetic": {"type": "genetic", **curves}, "permanent": {"type": "random", **curves}},
        "covariances": {"genetic": GENETIC.tolist(), "permanent": PERMANENT.tolist()},
        "residual": 4.5,
        "expressions": {"lactation": {"sum": [5, 305]}},
    }
    files = {"records": {"file": "records.csv"}, "pedigree": {"file": "pedigree.csv"}}
    keys = {"time": {"column": "dim", "range": [5, 305]}, "parities": 3, "solver": {"tolerance": 1e-13}}
    return Case(files | keys | {"models": {"m": model}}, records, pedigree)


PROGRESS = [(3, 0, 0), (10, 0, 0), (10, 2, 0), (10, 3, 0), (10, 10, 0), (10, 10, 2), (10, 10, 3), (10, 10, 10)]
TABLE_ONE = [
    *([(50, 10, tests)] for tests in [(2, 0, 0), (3, 0, 0)]),
    *([(100, 10, tests)] for tests in PROGRESS),
    *([(100, 10, (10, 10, 10)), (1000, 15, tests)] for tests in [(1, 0, 0), (10, 1, 0), (10, 10, 10)]),
]


@pytest.mark.parametrize("crops", TABLE_ONE, ids=str)
def test_the_half_sib_verification(rrtdm, tmp_path, crops):
    # All pairs of a crop are alike, so the complete equations are absorbed into the bull's from one pair.
    matrix, right = np.linalg.inv(GENETIC), np.zeros(9)
    for count, *crop in crops:
        pair = DenseModel(half_sibs([(1, *crop)]))
        bull = pair.genetic_places("bull")
        absorbed = np.linalg.inv(pair.c_inverse[np.ix_(bull, bull)])
        matrix, right = matrix + count * (absorbed - np.linalg.inv(GENETIC)), right + count * absorbed @ pair.x[bull]

    rrtdm("run", file := half_sibs(crops).write(tmp_path))
    row, psi = np.array(list(results.table(file, "dyd/m/international.parquet")["bull"].values())[1:]), np.zeros((9, 9))
    psi[np.tril_indices(9)] = row[9:]
    found = psi + np.tril(psi, -1).T + np.linalg.inv(GENETIC)
    np.testing.assert_allclose(np.linalg.solve(found, row[:9]), np.linalg.solve(matrix, right), atol=1e-8, rtol=0)
    np.testing.assert_allclose(np.linalg.inv(found), np.linalg.inv(matrix), atol=1e-8, rtol=0)

    bull = results.table(file, "dyd/m/bulls.parquet")["bull"]
    assert (bull["daughters"], bull["herds"]) == (sum(crop[0] for crop in crops), 3)
    for parity, tests in enumerate(crops[0][2]):
        k = np.kron(np.eye(3)[parity], np.sum([terms(CURVE, {"dim": day}) for day in range(5, 306)], axis=0))
        wanted, name = 1 - k @ np.linalg.solve(matrix, k) / (k @ GENETIC @ k), f"milk_lactation_p{parity + 1}"
        assert bull[f"{name}_rel"] == pytest.approx(wanted, abs=1e-8)
        assert results.table(file, "export/m/ebv.parquet")["bull"][f"{name}_rel"] == pytest.approx(wanted, abs=1e-8)
        assert (bull[name] is not None, bull[f"official_p{parity + 1}"]) == (tests >= 3, tests == 10)


def test_the_limits_can_be_set(rrtdm, tmp_path):
    file = half_sibs([(9, 10, (7, 8, 4))]).write(tmp_path)

    def flags(*options):
        rrtdm("run", file, *(part for option in options for part in ("--set", option)))
        bull, cow = (
            results.table(file, "dyd/m/bulls.parquet")["bull"],
            results.table(file, "dyd/m/cows.parquet")["daughter0-0"],
        )
        return [bull[f"official_p{p}"] for p in "123"], [cow[f"publishable_p{p}"] for p in "123"]

    assert flags() == ([False] * 3, [False, True, False])
    assert flags("dyd.official.daughters=9", "dyd.publishable={days: 100, tests: 4}") == (
        [True, True, False],
        [True] * 3,
    )
    assert "dyd: does not apply" in rrtdm("run", file, "--set", "dyd=false").stderr
