"""Codes among a column's numbers are found, and ordinary distributions raise no alarm."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrtdm_cli.records.checks.outlying_values import Histogram, find_outlying

ORDINARY = {
    "milk": lambda rng, n: np.abs(rng.normal(27, 7, n)).round(1) + 0.1,
    "milk to the half kg": lambda rng, n: (2 * rng.normal(27, 6, n)).round() / 2,
    "unrounded": lambda rng, n: rng.normal(0, 1e-3, n),
    "far from zero": lambda rng, n: rng.normal(1e6, 3, n),
    "fat": lambda rng, n: rng.lognormal(1.4, 0.16, n).round(2),
    "cells up to the counter's ceiling": lambda rng, n: np.minimum(rng.lognormal(4.5, 1.3, n).round() + 1, 9999),
    "rare disease": lambda rng, n: 1.0 * (rng.random(n) < 0.02),
    "calving ease": lambda rng, n: rng.choice([1.0, 2, 3, 4], n, p=[0.9, 0.07, 0.02, 0.01]),
    "inseminations": lambda rng, n: 1.0 * rng.geometric(0.45, n),
    "calves and adults": lambda rng, n: np.where(rng.random(n) < 0.6, rng.normal(35, 5, n), rng.normal(250, 30, n)),
}


def bins_of(values):
    histogram = Histogram()
    histogram.add(np.array(values, float), np.ones(len(values), bool), 1 + np.arange(len(values)))
    return histogram.filled()


def apart(values, kind="trait"):
    bins = bins_of(values)
    found = find_outlying(bins, kind)
    return dict(zip(bins["low"][found.apart].tolist(), found.certain[found.apart].tolist(), strict=True))


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.floats(-1e300, 1e300) | st.sampled_from([0.0, -0.0, 2.5, 2.5001, np.nan]), max_size=40))
def test_the_histogram_against_plain_counting(values):
    groups = {}
    for place, value in enumerate(values, 1):
        if not np.isnan(value):
            with np.errstate(over="ignore"):
                groups.setdefault(int(np.float32(value + 0.0).view(np.uint32)) >> 13, []).append((value, place))
    expected = [(min(own)[0], max(own)[0], len(own), own[0][1]) for own in groups.values()]
    assert bins_of(values).tolist() == sorted(expected)
    with np.errstate(over="ignore"):
        assert not find_outlying(bins_of(values), "trait").apart.all() or not groups


@pytest.mark.parametrize("rows", [300, 3000, 300_000])
@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_columns_are_quiet(name, rows):
    for seed in range(5):
        assert apart(ORDINARY[name](np.random.default_rng(seed), rows)) == {}


def test_small_samples_are_seldom_doubted():
    rng = np.random.default_rng(1)
    assert sum(bool(apart(ORDINARY["milk"](rng, rows))) for rows in [3, 4, 6, 10, 30] * 200) <= 5


@pytest.mark.parametrize("share", [0.01, 0.03, 0.6])
@pytest.mark.parametrize("rows", [1000, 300_000])
@pytest.mark.parametrize(
    ("name", "code", "certain"),
    [
        ("milk", -999, True),
        ("milk", 9999, True),
        ("milk", 99.9, False),
        ("fat", 0, False),
        ("fat", 99.99, None),
        ("rare disease", 9, False),
        ("calving ease", 9, False),
        ("cells up to the counter's ceiling", -999, False),
    ],
)
def test_a_code_is_found(name, code, certain, rows, share):
    values = ORDINARY[name](np.random.default_rng(2), rows)
    values[: int(share * rows)] = code
    found = apart(values)
    assert list(found) == [code] and certain in (None, found[code])


def test_a_heap_at_the_end_of_the_range_and_slips_without_a_gap():
    milk = ORDINARY["milk"](np.random.default_rng(3), 300_000)
    assert list(apart(np.append(milk, [0] * 3000))) == [0]
    assert min(apart(np.append(milk, np.arange(50, 400, 0.7)))) > 100


def test_several_codes_and_a_lone_one():
    milk = ORDINARY["milk"](np.random.default_rng(4), 200)
    assert list(apart(np.append(milk, [-999] * 90 + [-99] * 80 + [999] * 70))) == [-999, -99, 999]
    assert apart([20, -999, 22, 28]) == {-999: False}
    assert list(apart([4.1, 0, 3.8, 4.4])) == [0]


def test_a_covariate_may_have_any_shape_but_no_code():
    fractions = np.repeat([0, 0.03, 0.06, 0.5, 1], [900, 30, 30, 5, 35])
    assert apart(fractions, "covariate") == {}
    assert list(apart(np.append(np.arange(20, 120), -999), "covariate")) == [-999]
