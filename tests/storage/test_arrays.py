import numpy as np
import pytest

from rrtdm_cli.machine.pages import discard


@pytest.mark.parametrize(("start", "stop"), [(0, 0), (3, 9), (1, 4000), (777, 50_001), (0, 100_000)])
def test_discarding_a_stretch_spares_its_neighbours(start, stop):
    values = np.ones(100_000, np.float32)
    discard(values[start:stop])
    assert values[:start].all() and values[stop:].all()
    assert np.count_nonzero(values[start:stop]) <= 2048  # the two pages that it shares with them
