"""Scaling for herd variance, against a plain twin and against a simulation's true scales."""

from collections import defaultdict

import numpy as np
import pyarrow.parquet as pq
import pytest

from scripts.measure_herd_variance import measure
from tests.reference import results
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import random_case


def grouped(keys):
    groups = defaultdict(list)
    for place, key in enumerate(keys):
        groups[key].append(place)
    return groups.values()


def plain_scales(dense, trait):
    """Scales that trait of the twin's rows in place, and returns the scale of each (herd, season)."""
    lines = [line for line, (_, t) in enumerate(dense.observations) if t == trait]
    rows, y = [dense.observations[line][0] for line in lines], dense.y[lines]
    x = dense.w[lines][:, np.diag(dense.prior) == 0]
    x /= np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    left = y - x @ np.linalg.lstsq(x, y, rcond=1e-11)[0]
    squares, degrees = np.zeros((2, len(rows)))
    per_parity, residual = dense.effects["test_day"]["per_parity"], dense.model["residual"]
    for own in grouped((row["herd"], row["day"], per_parity and row["parity"]) for row in rows):
        squares[own], degrees[own] = (left[own] - left[own].mean()) ** 2, 1 - 1 / len(own)
    for own in grouped((row["parity"], isinstance(residual, dict) and row["dim"] >= 120) for row in rows):
        squares[own] /= squares[own].sum() / degrees[own].sum()
    herds = {
        rows[own[0]]["herd"]: (squares[own].sum() + 5) / (degrees[own].sum() + 5)
        for own in grouped(row["herd"] for row in rows)
    }
    scales = {}
    for own in grouped((row["herd"], row["season"]) for row in rows):
        herd, season = rows[own[0]]["herd"], rows[own[0]]["season"]
        scale = scales[herd, str(season)] = ((squares[own].sum() + 8 * herds[herd]) / (degrees[own].sum() + 8)) ** -0.5
        for place in own:
            rows[place][dense.traits[trait]] += (scale - 1) * (left[place] - left[own].mean())
    return scales


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 8])
def test_the_evaluation_is_that_of_the_plainly_scaled_records(rrtdm, tmp_path, seed):
    case = random_case(seed)
    case.model["contemporary_group"] = "test_day"
    case.model["herd_variance"] = {"by": ["herd", "season"], "herd_degrees": 8, "population_degrees": 5}
    rrtdm("run", file := case.write(tmp_path))

    dense = DenseModel(case)
    table = pq.read_table(tmp_path / "results/solve/m/herd_variance.parquet").to_pylist()
    found = {(row.get("trait", "milk"), row["herd"], str(row["season"])): row["scale"] for row in table}
    for place, trait in enumerate(dense.traits):
        for stratum, scale in plain_scales(dense, place).items():
            assert found[trait, *stratum] == pytest.approx(scale, rel=1e-6)
    case.records = dense.rows
    scaled = DenseModel(case)
    assert results.worst_genetic_error(scaled, results.solution(file, scaled)) < 0.001


def test_the_scales_are_recovered_and_variable_herds_no_longer_crowd_the_top(tmp_path):
    figures = measure(tmp_path, cows=6000, seed=1)
    assert figures["correlation of the herds' scales with the true ones"] > 0.97
    assert figures["slope of the logarithms"] == pytest.approx(1, abs=0.1)
    assert figures["accuracy, scaled"] > figures["accuracy, unscaled"]
    fair = figures["variable herds' share of the top, true"]
    assert figures["variable herds' share of the top, unscaled"] > fair + 0.2
    assert figures["variable herds' share of the top, scaled"] == pytest.approx(fair, abs=0.12)
