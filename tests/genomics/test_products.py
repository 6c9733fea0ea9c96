"""The products with packed calls, and with the ancestry of the genotyped, against dense matrices."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrtdm_cli.genomics.ancestry import GenotypedAncestry
from rrtdm_cli.genomics.packed_calls import MISSING, Genotypes, pack, some_animals, unpack
from rrtdm_cli.genomics.products import CallMatrix
from rrtdm_cli.kernels import threads
from rrtdm_cli.machine.memory import MemoryGuard
from rrtdm_cli.proofs.reliability.genomic.polygenic_fit import PolygenicFit

quick = settings(max_examples=25, deadline=None, derandomize=True)


def twins(rng, animals, markers):
    codes, frequency = rng.integers(4, size=(animals, markers), dtype=np.uint8), rng.random(markers)
    return CallMatrix(pack(codes), frequency, animals), np.where(codes == MISSING, 0, codes - 2 * frequency)


def assert_products(rng, calls, z, columns, exact=True):
    effects, values = rng.normal(size=(z.shape[1], columns)), rng.normal(size=(len(z), columns))
    for ours, theirs in (
        (calls.times(effects, exact), z @ effects),
        (calls.transposed_times(values, exact), z.T @ values),
    ):
        np.testing.assert_allclose(ours, theirs, atol=(1e-13 if exact else 1e-5) * max(np.abs(theirs).max(), 1))


@quick
@given(st.integers(1, 100), st.integers(1, 100), st.integers(1, 20))
def test_products_of_any_shape(animals, markers, columns):
    calls, z = twins(rng := np.random.default_rng([animals, markers]), animals, markers)
    assert_products(rng, calls, z, columns)
    some, span = rng.integers(animals, size=5), slice(markers // 3, markers)
    np.testing.assert_allclose(calls.rows(some, span), z[some, span], atol=1e-6)


@pytest.mark.parametrize(("animals", "markers"), [(17_000, 260), (520, 8300)])
def test_large_products_in_either_precision_and_for_any_threads(animals, markers):
    calls, z = twins(rng := np.random.default_rng(1), animals, markers)
    for exact in (True, False):
        assert_products(rng, calls, z, 9, exact)
    found, before = [], threads.thread_count()
    for count in (1, 3, before):
        threads.set_threads(count)
        found.append(calls.transposed_times(calls.times(z[:9].T, False), False))
    assert np.array_equal(found[0], found[1])


def test_a_processor_without_wide_vectors_gets_the_same(tmp_path):
    code = "from tests.genomics.test_products import *; r = np.random.default_rng(1); "
    code += "assert_products(r, *twins(r, 70, 45), 9)"
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | plain, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_some_animals_keep_their_calls():
    codes, none = np.random.default_rng(2).integers(4, size=(70, 45), dtype=np.uint8), np.zeros(45)
    rows = np.where(np.arange(70) % 3, np.arange(70), -1)
    fewer = some_animals(Genotypes(pack(codes), np.arange(70), none, none, none, none), rows)
    assert np.array_equal(unpack(fewer.calls)[:46, :45], codes[fewer.animal])
    assert np.array_equal(fewer.counts, np.sum(codes[rows >= 0, :, None] == np.arange(4), axis=0))


def random_ancestry(seed, nodes):
    """With selfing, as when one group stands for both parents. Also A, by member."""
    rng = np.random.default_rng(seed)
    parents = rng.integers(-1, np.arange(nodes)[:, None], (nodes, 2), np.int32)
    variance, genotyped = rng.uniform(0.4, 1, nodes), rng.permutation(nodes)[: rng.integers(1, nodes + 1)]
    sampling = np.eye(nodes) - np.sum(parents[:, :, None] == np.arange(nodes), axis=1) / 2
    ancestry = GenotypedAncestry(parents, variance, genotyped, MemoryGuard("it", "cure"))
    assert np.array_equal(ancestry.nodes[ancestry.genotyped], genotyped)
    return rng, ancestry, np.linalg.inv(sampling.T / variance @ sampling)[np.ix_(ancestry.nodes, ancestry.nodes)]


@quick
@given(st.integers(0, 999), st.integers(1, 60))
def test_the_ancestry_multiplies_as_the_relationships_do(seed, nodes):
    rng, ancestry, a = random_ancestry(seed, nodes)
    among, x = a[np.ix_(*[ancestry.genotyped] * 2)], rng.normal(size=(len(ancestry.genotyped), 3))
    np.testing.assert_allclose(ancestry.times_inverse(x), np.linalg.solve(among, x), atol=1e-8)
    np.testing.assert_allclose(ancestry.spread(x), a[:, ancestry.genotyped] @ np.linalg.solve(among, x), atol=1e-8)
    assert ancestry.mean_relationships() == pytest.approx((np.diag(among).mean(), among.mean()))


@quick
@given(st.integers(0, 999), st.floats(0.01, 1))
def test_the_polygenic_fit_leaves_what_generalised_least_squares_do(seed, share):
    rng, ancestry, a = random_ancestry(seed, 60)
    weights, x = rng.lognormal(size=len(a)), rng.normal(size=(len(a), 24)).astype(np.float32)
    left = np.linalg.solve(share * a + np.diag(1 / weights), x)
    room = np.full((4, *x.shape), np.nan, np.float32)
    responses, information = PolygenicFit(ancestry.parents, ancestry.precision / share, weights)(x, room)
    assert np.linalg.norm(information - x.T @ left) < 0.005 * np.linalg.norm(information)
    assert weights @ np.sum((responses - left / weights[:, None]) ** 2, axis=1) < 0.005 * np.trace(information)
