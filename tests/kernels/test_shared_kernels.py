import os
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrtdm_cli.kernels import blocks, threads
from rrtdm_cli.kernels.key_index import RowIndex, TextIndex
from rrtdm_cli.kernels.private_copies import Copies
from rrtdm_cli.machine.pages import release
from rrtdm_cli.storage.arrays import load_array

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize("size", [1, 2, 9])
def test_small_algebra(size):
    factor = np.random.default_rng(size).normal(size=(size, size + 1))
    matrix, root = factor @ factor.T, np.empty((size, size))
    blocks.inverse_root(matrix.copy(), size, 0.0, root)
    np.testing.assert_allclose(root, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-9)
    blocks.invert(inverse := matrix.copy(), size, np.empty(size))
    np.testing.assert_allclose(inverse @ matrix, np.eye(size), atol=1e-9)
    singular = factor[:, : size // 2] @ factor[:, : size // 2].T
    blocks.semidefinite_root(singular.copy(), size, np.diag(singular).copy(), root)
    np.testing.assert_allclose(root.T @ root, singular, atol=1e-9)
    assert np.count_nonzero(np.diag(root)) == size // 2


@quick
@given(st.lists(st.integers(-1, 11), min_size=3, max_size=40), st.integers(0, 99))
def test_copies_gather_and_scatter_as_a_matrix_and_its_transpose(slots, seed):
    generator, copy = np.random.default_rng(seed), np.array(slots, np.int32)
    copies = Copies.replace(copy, np.array([0, 1, len(slots) // 2, len(slots)]), levels=6, parities=2)
    loading, x, weights = (
        generator.normal(size=(2, 3, 4)),
        generator.normal(size=(6, 4)),
        generator.normal(size=(len(slots), 3)),
    )
    filled, summed, out, wanted = (
        np.empty((len(copies), 3)),
        np.zeros((len(copies), 3)),
        np.zeros((6, 4)),
        np.zeros((6, 4)),
    )
    for part in range(3):
        copies.fill(part, x, loading, filled)
    np.add.at(summed, copy, weights)
    copies.collect(summed, out, loading)
    for slot, row, weight in zip(slots, copy, weights, strict=True):
        np.testing.assert_allclose(filled[row], loading[slot % 2] @ x[slot // 2] * (slot >= 0), atol=1e-12)
        wanted[slot // 2] += weight @ loading[slot % 2] * (slot >= 0)
    np.testing.assert_allclose(out, wanted, atol=1e-12)


@quick
@given(st.lists(st.lists(st.none() | st.text("07aü", max_size=4), max_size=200), max_size=4))
def test_texts_are_numbered_like_a_dictionary(batches):
    index, known = TextIndex(), {}
    for batch in batches:
        texts = pa.array([None, *batch], pa.string())[1:]
        assert index.find(texts.dictionary_encode()).tolist() == [known.get(text, -1) for text in batch]
        assert index.add(texts).tolist() == [
            -1 if text is None else known.setdefault(text, len(known)) for text in batch
        ]
    assert index.keys().to_pylist() == list(known)


def test_rows_are_numbered_as_the_table_grows():
    rows, index = np.random.default_rng(1).integers(-300, 300, (200_000, 2)), RowIndex(2)
    numbers = index.add(rows)
    np.testing.assert_array_equal(index.keys()[numbers], rows)
    assert len(index) == len(np.unique(rows, axis=0))


def test_a_failure_in_any_thread_reaches_the_caller():
    assert threads.each(lambda item: threads.each(abs, [item, 1]), [-2, -3]) == [[2, 1], [3, 1]]
    with pytest.raises(ZeroDivisionError):
        threads.each(lambda item: 1 / item, [3, 2, 1, 0, 4])


def test_releasing_memory_never_changes_values(tmp_path):
    values = np.arange(1.0, 400_000)
    np.save(tmp_path / "values.npy", values)
    for array in (values.copy(), load_array(tmp_path / "values.npy")):
        release(array[1001:-7])
        np.testing.assert_array_equal(array, values)


def test_each_compiled_form_has_a_file_of_its_own_that_the_next_run_loads(tmp_path):
    program = (
        "import numpy as np; from rrtdm_cli.kernels.vectors import _dot as dot;"
        "print(*(dot(*[np.full(2, 3, kind)] * 2) for kind in 'fd'), len(dot.stats.cache_hits))"
    )

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True).stdout

    assert [run(), run()] == ["18.0 18.0 0\n", "18.0 18.0 2\n"]
    damaged, _ = tmp_path.rglob("*.nbc")
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert run() == "18.0 18.0 1\n"
