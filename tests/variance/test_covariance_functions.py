"""`rrtdm covfun`, against chapter 1 of Schaeffer's Random Regression Models."""

import csv
import io
import json

import numpy as np
import pytest
import yaml

from tests.reference.known_components import known_case
from tests.reference.likelihood import matrices_of
from tests.reference.mixed_model import terms
from tests.reference.random_models import random_case

# Insulin in 200 mice, hour by hour.
MICE = """
 .8852
 .8352  .9574
 .6916  .4621 1.4005
 .0350  .0399  .1154  .9331
 .1089  .1607  .1556  .0454  .7993
-.0050 -.0281  .0270 -.0723  .1204  .6833
-.0417 -.0433 -.1918 -.0362 -.0518  .0015  .5807
-.0476 -.0203 -.1106 -.0030 -.0414 -.0086  .0474  .4409
-.0156  .0197 -.0052  .0117  .0558 -.0211 -.0035 -.0291  .2855
"""
MINUTES = "60,120,180,240,300,360,420,480,540"
INDEFINITE = [[9, 7, 2, 1], [7, 6, 3, 4], [2, 3, 11, 7], [1, 4, 7, 9]]
QUADRATIC = {"type": "legendre", "terms": 3}


def printed(result):
    return np.loadtxt(io.StringIO(result.stdout), ndmin=2)


@pytest.fixture
def saved(tmp_path):
    def save(matrix):
        file = tmp_path / "matrix.txt"
        file.write_text(matrix) if isinstance(matrix, str) else np.savetxt(file, matrix)
        return file

    return save


def test_tables_1_4_and_1_5(rrtdm, saved):
    command = ("covfun", "orders", saved(MICE), "--times", MINUTES, "--animals", 200)
    text = rrtdm(*command).stdout
    rows = list(csv.DictReader(io.StringIO(text)))
    lack = [0.4591629, 0.4112741, 0.3132577, 0.2564594, 0.1992198, 0.1384349, 0.0495289, 0]
    np.testing.assert_allclose([float(row["ss_r"]) for row in rows[1:]], lack, atol=2e-7)
    # His are of 10,000 draws too, so a difference has a standard error of up to 0.007.
    chances = [0.4379, 0.2854, 0.2699, 0.1864, 0.1138, 0.0389, 0.0001]
    np.testing.assert_allclose([float(row["probability"]) for row in rows[1:-1]], chances, atol=0.02)
    np.testing.assert_allclose(
        [float(row["eigenvalue"]) for row in rows[:3]], [2.980499, 0.624172, 0.433934], atol=1e-6
    )
    assert rrtdm(*command).stdout == text != rrtdm(*command, "--seed", 2).stdout


def test_the_full_fit_predicts_within_its_range_only(rrtdm, saved):
    basis = "{type: legendre, terms: 9, scaling: orthonormal}"
    fitted = rrtdm("covfun", "fit", saved(MICE), "--times", MINUTES, "--basis", basis)
    np.testing.assert_allclose(printed(fitted)[0, :3], [0.51696, -0.10761, 0.51424], atol=1e-5)
    command = ("covfun", "predict", saved(fitted.stdout), "--basis", basis, "--range", "60,540", "--at")
    expected = [[2.767230, -0.478992], [-0.478992, 0.549733]]
    np.testing.assert_allclose(printed(rrtdm(*command, "150,400")), expected, atol=1e-6)
    assert "700 is outside 60 to 540" in rrtdm(*command, "700", status=2).stderr


def test_bending_gives_his_example(rrtdm, saved):
    result = rrtdm("covfun", "bend", saved(INDEFINITE))
    np.testing.assert_allclose(printed(result)[0], [9.135600, 6.812468, 1.973774, 1.084506], atol=1e-6)
    np.testing.assert_allclose(np.diag(printed(result)), [9.135600, 6.259353, 11.005072, 9.052664], atol=1e-6)
    assert "from -0.444 to 0.00822" in result.stderr
    np.testing.assert_array_equal(printed(rrtdm("covfun", "bend", saved(result.stdout))), printed(result))
    assert np.linalg.eigvalsh(printed(rrtdm("covfun", "bend", saved(np.ones((3, 3))))))[0] > 1e-5


def test_params_bends_only_when_asked(rrtdm, tmp_path):
    case, _ = known_case("curves", 1, 12)
    case.model["effects"]["genetic"]["basis"] = {"type": "legendre", "terms": 4}
    case.model["covariances"]["genetic"] = INDEFINITE
    file = case.write(tmp_path)
    assert "`bend: [genetic]`" in rrtdm("params", file, status=2).stderr
    assert "no matrix 'genetik'" in rrtdm("params", file, "--set", "models.m.bend=genetik", status=2).stderr
    assert "genetic: bent" in rrtdm("params", file, "--set", "models.m.bend=genetic", "--quiet").stderr
    folder = tmp_path / "results/params/m"
    assert json.loads((folder / "matrices.json").read_text())["covariances"]["genetic"][0][0] == pytest.approx(9.1356)
    change = json.loads((folder / "manifest.json").read_text())["bent"]["covariances.genetic"]
    assert change["largest_variance_change"] == pytest.approx(0.259353 / 6, abs=1e-6)


@pytest.mark.parametrize(
    ("basis", "span"),
    [
        (QUADRATIC | {"scaling": "orthonormal"}, (5, 305)),
        (QUADRATIC, (30, 250)),
        ({"type": "polynomial", "terms": 3, "scale": 100}, (5, 305)),
        ({"type": "ali_schaeffer"}, (5, 200)),
    ],
)
def test_a_conversion_keeps_the_covariances_between_days(rrtdm, saved, basis, span):
    root = np.random.default_rng(1).normal(size=(6, 8))  # two curves
    options = ("--basis", json.dumps(QUADRATIC), "--range", "5,305", "--to-basis", json.dumps(basis))
    result = rrtdm("covfun", "convert", saved(root @ root.T), *options, "--to-range", "{},{}".format(*span))
    days = [{"dim": day} for day in (30, 77, 200)]
    old = np.kron(np.eye(2), [terms(QUADRATIC, day) for day in days])
    new = np.kron(np.eye(2), [terms(basis, day, *span) for day in days])
    np.testing.assert_allclose(new @ printed(result) @ new.T, old @ root @ root.T @ old.T, atol=1e-8)
    assert "exact" in result.stderr


def test_a_conversion_tells_what_it_loses_or_guesses(rrtdm, saved):
    command = ("covfun", "convert", saved(np.diag([6, 3, 1])), "--basis", json.dumps(QUADRATIC), "--range", "5,305")
    assert "10% of their variance is lost" in rrtdm(*command, "--to-basis", "{type: legendre, terms: 2}").stderr
    assert "--extrapolate" in rrtdm(*command, "--to-range", "1,305", status=2).stderr
    assert "terms" in rrtdm(*command, "--to-basis", "{type: legendre}", status=2).stderr


def test_starting_values_need_no_matrices_and_are_near_the_truth(rrtdm, tmp_path):
    case, truth = known_case("curves", 2, 900, tests=8)
    case.model["covariances"], case.model["residual"] = "start.yaml", {"breaks": [5, 120]}
    file = case.write(tmp_path)
    assert "rrtdm covfun start" in rrtdm("run", file, status=2).stderr
    text = rrtdm("covfun", "start", file).stdout
    for label, matrix in matrices_of(yaml.safe_load(text)).items():
        assert np.all(np.abs(np.log(np.diag(matrix) / np.diag(truth[label]))) < np.log(3))
    (tmp_path / "start.yaml").write_text(text)
    assert "datum/m: fresh" in rrtdm("run", file, "--until", "solve").stderr


@pytest.mark.parametrize("seed", range(6))
def test_starting_values_fit_any_model(rrtdm, tmp_path, seed):
    case = random_case(seed, animals=60)
    text = rrtdm("covfun", "start", case.write(tmp_path), "--stages", 5).stdout
    found, given = matrices_of(yaml.safe_load(text)), matrices_of(case.model)
    assert {label: m.shape for label, m in found.items()} == {label: m.shape for label, m in given.items()}
    assert all(np.linalg.eigvalsh(matrix)[0] > 0 for matrix in found.values())
