"""Seeded random models, from their files to their solutions, against the dense equations."""

import numpy as np
import pytest

from tests.reference import results
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import random_case


def solved(rrtdm, case, folder, *options):
    file = case.write(folder)
    rrtdm("run", file, "--until", "solve", *options)
    dense = DenseModel(case)
    return file, dense, results.solution(file, dense)


@pytest.mark.parametrize("seed", range(24))
def test_the_default_stop_keeps_its_promise(rrtdm, tmp_path, seed):
    _, dense, x = solved(rrtdm, random_case(seed), tmp_path)
    assert results.worst_genetic_error(dense, x) < 0.001


@pytest.mark.parametrize("seed", range(24, 40))
def test_a_tolerance_gives_the_dense_solution(rrtdm, tmp_path, seed):
    file, dense, x = solved(rrtdm, random_case(seed), tmp_path, "--set", "solver.tolerance=1e-12")
    random = np.diag(dense.prior) > 0
    np.testing.assert_allclose(x[random], dense.x[random], atol=1e-7)
    np.testing.assert_allclose(dense.w @ x, dense.w @ dense.x, atol=1e-7)
    assert results.manifest(file)["equations"] == len(x)


@pytest.mark.parametrize("seed", range(40, 44))
def test_the_reported_residual_is_that_of_the_textbook_equations(rrtdm, tmp_path, seed):
    file, dense, x = solved(rrtdm, random_case(seed), tmp_path, "--set", "solver.tolerance=1e-5")
    residual = np.linalg.norm(dense.b - dense.c @ x) / np.linalg.norm(dense.b)
    assert results.manifest(file)["relative_residual"] == pytest.approx(residual, rel=1e-4)
    assert residual < 1e-5


@pytest.mark.parametrize("seed", [50, 51, 52, 54])
def test_fixed_groups_give_the_differences_between_animals(rrtdm, tmp_path, seed):
    _, dense, x = solved(rrtdm, random_case(seed, groups="fixed"), tmp_path)
    assert results.worst_genetic_error(dense, x, centred=True) < 0.001
