"""Lanes against numpy, and the batches that fill them."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.kernels.lanes import LANES, add_to, gather, in_lanes, lane_scratch, put, rows_or, spare_rows, total_of
from rrtdm_cli.pedigree.node_batches import deal_nodes


@hot_kernel
def _work(table, index, weights, added, stored):
    width = table.shape[1]
    values, zeros, unwanted = lane_scratch(table, (width,)), spare_rows(table, width), spare_rows(added, width)
    gather(rows_or(table, index, zeros), width, values)
    for j in range(width):
        values[j] = np.sqrt(max(values[j], 0.25)) * in_lanes(weights)[0] - 1 / (2 + values[j] * values[j])
    add_to(rows_or(added, index, unwanted), width, values)
    put(rows_or(stored, index, unwanted), width, values)
    return total_of(values[0])


def assert_lanes(dtype, width):
    generator, index = np.random.default_rng(width), np.array([3, 0, -1, 3, 5, 1, -1, 3])
    table, weights = generator.normal(size=(6, width)).astype(dtype), generator.integers(-99, 99, LANES, np.int8)
    added, stored = np.ones((2, 6, width))
    total = _work(table, index, weights, added, stored)

    values = table[index].astype(float) * (index >= 0)[:, None]
    values = np.sqrt(np.maximum(values, 0.25)) * weights[:, None] - 1 / (2 + values**2)
    sums, firsts = np.ones((2, 7, width))
    np.add.at(sums, index, values)
    firsts[index[::-1]] = values[::-1]
    for found, wanted in ((added, sums[:6]), (stored, firsts[:6]), (total, values[:, 0].sum())):
        np.testing.assert_allclose(found, wanted, atol=500 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [1, 3, 4, 9])
def test_rows_go_into_lanes_and_back(dtype, width):
    assert_lanes(dtype, width)


def test_a_processor_without_wide_vectors_gets_the_same(tmp_path):
    code = "from tests.kernels.test_lanes import *; assert_lanes(np.float32, 9); assert_lanes(np.float64, 9)"
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | plain, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@settings(max_examples=60, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), count=st.integers(1, 1500), reach=st.sampled_from([1, 5, 2000]), data=st.data())
def test_every_node_has_one_lane_after_its_parents(seed, count, reach, data):
    first, oldest = data.draw(st.integers(0, count)), data.draw(st.integers(0, count))
    steps = np.random.default_rng(seed).integers(1, reach + 1, (count, 2))
    parents = np.maximum(np.arange(count)[:, None] - steps, -1).astype(np.int32)
    batches = deal_nodes(parents, first, count, np.arange(count) < oldest)

    assert sorted(batches.node[batches.is_filled]) == list(range(max(first, oldest), count))
    batch = np.full(count + 1, -1)
    batch[batches.node] = np.arange(len(batches.node))[:, None]
    for number, nodes in enumerate(batches.node):
        assert batch[parents[nodes]].max() < number
        needed = np.append(nodes, parents[nodes])
        assert needed[needed >= first].min() >= batches.lowest[: number + 1].max()
