import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrtdm_cli.kernels.threads import set_threads
from rrtdm_cli.pedigree.inbreeding import inbreeding_coefficients, mendelian_variances
from tests.reference.ancestry import random_parents, tabular_relationships


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(1, 300), st.sampled_from([0, 0.1, 0.6]), st.sampled_from([0.05, 0.5]))
def test_agrees_with_the_tabular_method(seed, count, unknown, males):
    parents = random_parents(seed, count, unknown, males)
    relationships = tabular_relationships(parents)
    inbreeding = inbreeding_coefficients(parents)
    np.testing.assert_allclose(inbreeding, relationships.diagonal() - 1, atol=1e-14)
    variances = np.linalg.cholesky(relationships).diagonal() ** 2
    np.testing.assert_allclose(mendelian_variances(parents, inbreeding), variances, atol=1e-12)


def test_full_sib_matings_give_wrights_series():
    parents = np.array([[-1, -1]] * 2 + [[2 * (k // 2), 2 * (k // 2) + 1] for k in range(10)], np.int32)
    assert inbreeding_coefficients(parents)[::2] == pytest.approx([0, 0, 0.25, 0.375, 0.5, 0.59375])


def test_a_named_group_relates_nobody():
    parents = np.array([[-2, -3], [-2, -3], [0, 1]], np.int32)
    assert inbreeding_coefficients(parents).tolist() == [0, 0, 0]


def test_many_sires_in_a_generation_are_right_and_alike_on_any_threads():
    parents, results = random_parents(1, 1500, 0.1, 0.5), []
    try:
        for count in (1, 3):
            set_threads(count)
            results.append(inbreeding_coefficients(parents))
    finally:
        set_threads(None)
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(results[0], tabular_relationships(parents).diagonal() - 1, atol=1e-14)
