import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rrtdm_cli.cluster.row_map import RowMap


@settings(deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 40), unique=True), st.booleans(), st.booleans())
def test_rows_are_found_as_in_a_dictionary(levels, ordered, keep_all):
    levels = np.array(sorted(levels) if ordered else levels, np.int32)
    rows, asked = np.arange(len(levels)), np.arange(-1, 43).reshape(-1, 2)
    kept = (rows % 4 > 0) | keep_all
    row_of = dict(zip(levels[kept].tolist(), rows[kept].tolist(), strict=True))
    assert RowMap(levels[kept], rows[kept]).find(asked).tolist() == [[row_of.get(x, -1) for x in two] for two in asked]
    np.testing.assert_array_equal(RowMap(levels, rows).levels(), levels)
