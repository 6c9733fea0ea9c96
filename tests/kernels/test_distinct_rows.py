from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from rrtdm_cli.kernels.distinct_rows import distinct_rows

VALUES = [
    pa.array([-128, 127, 0, None], pa.int8()),
    pa.array([0, 2**64 - 1, 2**63], pa.uint64()),
    pa.array([-(2**63), 2**63 - 1, 5]),
    pa.array([0, 2**40, None]),
    pa.array([1.5, -2.25, 1e300, 0.0, None]),
    pa.array([7], pa.date32()),
    pa.array([True, False]),
    pa.array(["a", "", None], pa.large_string()),
    pa.array(["x", "y", None]).dictionary_encode(),
    pa.array(np.arange(3000, dtype=np.int32) << 10),
]


@pytest.mark.parametrize("seed", range(40))
def test_it_agrees_with_a_dictionary_of_tuples(seed):
    rng = np.random.default_rng(seed)
    runs = rng.integers(1, 4, rng.choice([0, 1, 5, 2000]))
    chosen = [VALUES[place] for place in rng.integers(len(VALUES), size=seed % 5)]
    columns = [values.take(np.repeat(rng.integers(len(values), size=len(runs)), runs))[1:] for values in chosen]
    rows = [tuple(column[row].as_py() for column in columns) for row in range(max(runs.sum() - 1, 0))]
    counts = Counter(rows)
    found, number = distinct_rows(columns, len(rows)), {row: place for place, row in enumerate(counts)}
    assert found.number.tolist() == [number[row] for row in rows]
    assert found.times.tolist() == list(counts.values())
    assert found.first.tolist() == np.unique(found.number, return_index=True)[1].tolist()
