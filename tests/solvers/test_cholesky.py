"""The explicit equations and their sparse factor, against the operator and dense algebra."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from rrtdm_cli.equations.explicit import write_out
from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels.sparse import elimination
from rrtdm_cli.machine import memory
from rrtdm_cli.machine.memory import MemoryGuard
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.model_equations import load_equations
from rrtdm_cli.solvers.direct import cholesky
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import random_case


@pytest.fixture(params=["cholmod", "scipy"])
def library(request, monkeypatch):
    if request.param == "cholmod":
        pytest.importorskip("cvxopt")
    else:
        for module in (cholesky, elimination):
            monkeypatch.setattr(module, "has_cholmod", lambda: False)


def equations_of(rrtdm, case, folder):
    file = case.write(folder)
    rrtdm("run", file, "--until", "datum")
    return load_equations(Job(load_config(file), folder / "results", "m"))


@pytest.mark.parametrize("seed", range(8))
def test_the_factor_solves_the_operators_equations(rrtdm, tmp_path, library, seed):
    case = random_case(seed, groups="fixed" if seed % 2 else None)
    equations = equations_of(rrtdm, case, tmp_path)
    explicit = write_out(equations)
    factor = cholesky.factorise(explicit, MemoryGuard("m", "cure"))
    right = explicit.right_hand_side(equations.datum.records.values)
    x, residual = factor.solve(right), np.empty(len(equations))
    equations.residual(x[: len(equations)], residual)
    assert np.abs(residual).max() < 1e-9 * np.abs(right).max()
    np.testing.assert_allclose(explicit.matrix @ x, right, atol=1e-9 * np.abs(right).max())

    kept = np.ix_(factor.kept, factor.kept)
    matrix = explicit.matrix.toarray()
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix[kept])[1], abs=1e-6)
    inverse = np.zeros_like(matrix)
    inverse[kept] = np.linalg.inv(matrix[kept])
    w = explicit.design
    forms = factor.into_inverse().row_forms(w, w)
    np.testing.assert_allclose(forms, np.einsum("ij,ij->i", w @ inverse, w.toarray()), rtol=1e-6)


@pytest.mark.parametrize("seed", range(8, 14))
def test_genetic_blocks_are_the_textbook_error_covariances(rrtdm, tmp_path, library, seed):
    case, groups = random_case(seed, groups="random"), bool(seed % 2)
    equations, dense = equations_of(rrtdm, case, tmp_path), DenseModel(case, with_groups=groups)
    blocks = cholesky.genetic_inverse_blocks(
        equations if groups else equations.without_groups(), MemoryGuard("m", "cure")
    )
    loading = np.vstack([equations.design.loading(effect) for effect in dense.genetic])
    animals = pq.read_table(tmp_path / "results/peddys/pedigree.parquet")["animal"].to_pylist()
    for animal, node in zip(animals, equations.datum.families.node, strict=True):
        places = dense.genetic_places(animal)
        expected = dense.c_inverse[np.ix_(places, places)]
        np.testing.assert_allclose(loading @ blocks[node] @ loading.T, expected, atol=1e-7)


def test_a_core_wider_than_a_panel(library):
    rng = np.random.default_rng(1)
    sizes = rng.integers(1, 10, 200)
    level = np.repeat(np.arange(200), sizes)
    links = rng.random((200, 200)) < 0.03
    links |= links.T | np.eye(200, dtype=bool)
    matrix = rng.normal(size=(len(level),) * 2) * links[np.ix_(level, level)]
    matrix += matrix.T + 60 * np.eye(len(level))
    plan = elimination.eliminate(sparse.csr_array(links), sizes, MemoryGuard("m", "cure"))
    factor = cholesky.Factor(sparse.csr_array(matrix), plan, np.empty(0, int), cholesky.has_cholmod())
    np.testing.assert_allclose(factor.solve(matrix), np.eye(len(level)), atol=1e-12)
    rows, columns = np.nonzero(matrix)
    entries = factor.into_inverse().blocks(rows, columns, 1).ravel()
    np.testing.assert_allclose(entries, np.linalg.inv(matrix)[rows, columns], atol=1e-14)


def test_a_factor_that_will_not_fit_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(memory, "_limits", lambda root: iter([(10**9, "the machine")]))
    with pytest.raises(InputError, match=r"models\.milk needs about .* GB .*; sample it"):
        elimination.eliminate(
            sparse.csr_array(np.ones((200, 200), bool)), np.full(200, 100), MemoryGuard("models.milk", "sample it")
        )
