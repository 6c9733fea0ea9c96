"""The kernels of the checks, against the same counts on unpacked calls."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrtdm_cli.genomics.checks import call_counts, relationships
from rrtdm_cli.genomics.packed_calls import pack
from rrtdm_cli.reader.genotypes.call_rows import four_a_byte
from tests.reference.chip_files import random_calls


def over_shapes(test):
    shapes = given(st.integers(0, 10**6), st.sampled_from([1, 5, 32, 67, 2100]), st.integers(1, 130))
    return settings(max_examples=20, deadline=None, derandomize=True, database=None)(shapes(test))


@pytest.fixture(autouse=True, scope="module")
def small_slabs():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(call_counts, "SLAB_CALLS", 4000)
        yield


@dataclass
class Dense:
    calls: np.ndarray

    @property
    def samples(self):
        return len(self.calls)

    def slab(self, markers):
        return pack((self.calls[:, markers] % 4).astype(np.uint8))[:, : self.samples].copy()


@over_shapes
def test_plinks_rows_become_slabs(seed, samples, markers):
    calls, swapped = random_calls(seed, samples, markers), np.random.default_rng(seed).random(markers) < 0.5
    rows = four_a_byte(np.array([3, 2, 0, 1], np.uint8)[calls]).T
    expected = Dense(np.where(swapped & (calls >= 0), 2 - calls, calls)).slab(np.arange(markers))
    np.testing.assert_array_equal(call_counts.slab_of_rows(rows, swapped, samples), expected)


@over_shapes
def test_counts(seed, samples, markers):
    random, dense = np.random.default_rng(seed), Dense(random_calls(seed, samples, markers + 3))
    chosen, (first, second) = random.permutation(markers + 3)[3:], random.integers(samples, size=(2, 9))
    calls = dense.calls[:, chosen]
    np.testing.assert_array_equal(call_counts.call_rates(dense, chosen), (calls >= 0).mean(axis=1))
    a, b = calls[first], calls[second]
    called = (a >= 0) & (b >= 0)
    expected = [called, called & (abs(a - b) == 2), called & (a != b)]
    np.testing.assert_array_equal(call_counts.pair_counts(dense, chosen, first, second), np.sum(expected, axis=2))
    codes = (a[:, :, None] == [0, 1, 2, -1]).sum(axis=0)
    np.testing.assert_array_equal(call_counts.code_counts(dense, chosen, first), codes)
    p = random.random(markers)
    products = relationships.pair_products(dense.slab(chosen), np.column_stack([first, second]), p)
    np.testing.assert_allclose(products, ((a - 2 * p) * (b - 2 * p) * called).sum(axis=1), atol=1e-4)


def test_the_search_counts_the_close_and_passes_over_twins():
    calls, random = random_calls(0, 60, 256, 0.02), np.random.default_rng(1)
    calls = np.where(random.random(calls.shape) < np.linspace(0, 0.4, 60)[:, None], calls, calls[0])
    called = (calls >= 0) & (calls[0] >= 0)
    opposite = np.cumsum(called & (abs(calls - calls[0]) == 2), axis=1)[:, 31::32]
    close = (opposite <= 2 + 2 * 0.01 * 32 * np.arange(1, 9)).all(axis=1)
    expected = np.where(close & ((called & (calls != calls[0])).sum(axis=1) >= 8), opposite[:, -1], -1)
    assert 0 < (expected >= 0).sum() < close.sum() < 60
    panel = Dense(calls).slab(np.arange(256)).T.copy()
    np.testing.assert_array_equal(call_counts.opposites_if_close(panel, panel[0], 0.01), expected)
