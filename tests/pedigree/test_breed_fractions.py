from collections import Counter

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rrtdm_cli.pedigree.breeds import crossing, filled_from_progeny
from rrtdm_cli.pedigree.order import renumbered
from tests.reference.ancestry import breed_table, random_parents

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
pedigrees = given(st.integers(0, 10**6), st.integers(1, 120), st.integers(1, 5), st.sampled_from([0, 0.05, 0.7]))


def drawn(seed, count, breeds, missing):
    rng = np.random.default_rng(seed)
    breed = np.where(rng.random(count) < missing, -1, rng.integers(breeds, size=count)).astype(np.int32)
    return random_parents(seed, count, 0.2, 0.3), breed, rng.permutation(count)


@quick
@pedigrees
def test_fractions_agree_with_the_plain_recursion_in_any_order(seed, count, breeds, missing):
    parents, breed, order = drawn(seed, count, breeds, missing)
    found = crossing(renumbered(parents, order), breed[order], breeds)
    table = np.column_stack([found.heterosis, found.recombination, *found.fractions])
    np.testing.assert_allclose(table, breed_table(parents, breed, breeds)[order], atol=1e-14)


@quick
@pedigrees
def test_a_missing_class_is_that_of_most_of_the_nearest_progeny(seed, count, breeds, missing):
    parents, breed, _ = drawn(seed, count, breeds, missing)
    expected, differed = breed.copy(), np.zeros(count, bool)
    for _ in range(count):
        before = expected.copy()
        for animal in np.flatnonzero(before < 0):
            if votes := Counter(before[(parents == animal).any(axis=1) & (before >= 0)].tolist()):
                expected[animal], differed[animal] = max(sorted(votes), key=votes.get), len(votes) > 1
        if np.array_equal(before, expected):
            break
    np.testing.assert_array_equal(filled_from_progeny(parents, breed), (expected, differed))
