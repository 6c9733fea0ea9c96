import numpy as np
import pytest

from rrtdm_cli.solvers.inverses import SemidefiniteSolver


@pytest.mark.parametrize(("size", "rank"), [(0, 0), (3, 0), (5, 5), (48, 48), (130, 101)])
def test_a_singular_matrix_is_solved(size, rank):
    generator = np.random.default_rng(size)
    root = generator.normal(size=(size, rank)) * 10 ** generator.uniform(-3, 3, (size, 1))
    matrix, right = root @ root.T, root @ generator.normal(size=rank)
    np.testing.assert_allclose(matrix @ SemidefiniteSolver(matrix.copy()).solve(right), right, rtol=1e-6)
