"""`rrtdm curves`, against one fit at a time."""

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import yaml
from pydantic import TypeAdapter
from scipy.optimize import curve_fit

from rrtdm_cli.model.curve_fitting import Series, fit_gompertz
from rrtdm_cli.model.schema.bases import Basis


def fits(folder, model):
    return pyarrow.csv.read_csv(folder / "results/curves" / model / "fits.csv").to_pylist()


def test_table_4_1_on_lactations(rrtdm, evaluated):
    shown, table = rrtdm("curves", evaluated).stdout, fits(evaluated.parent, "milk")
    records = pq.read_table(evaluated.parent / "results/prep/records.parquet")
    groups = records.group_by(["animal", "parity"]).aggregate([("dim", "list"), ("milk", "list")]).to_pylist()
    curves = [(np.array(row["dim_list"], float), np.array(row["milk_list"])) for row in groups]
    curves = [curve for curve in curves if len(curve[0]) >= 9]
    twins = {
        "2 (Wood)": (lambda t: [t**0, np.log(t), t], np.log, np.exp),
        "13 (Wilmink)": (lambda t: [t**0, t, np.exp(-0.05 * t)], np.positive, np.positive),
        "15 (Ali": (
            lambda t: [t**0, t / 305, (t / 305) ** 2, np.log(305 / t), np.log(305 / t) ** 2],
            *[np.positive] * 2,
        ),
        "Legendre, 4": (lambda t: [(t / 305) ** k for k in range(4)], np.positive, np.positive),
    }
    actual = np.concatenate([y for _, y in curves])
    for name, (terms, forth, back) in twins.items():
        fitted, left_out = [], []
        for t, y in curves:
            x = np.transpose(terms(t))
            fitted += list(back(x @ np.linalg.lstsq(x, forth(y))[0]))
            for i in range(len(t)):
                left_out.append(back(x[i] @ np.linalg.lstsq(np.delete(x, i, 0), np.delete(forth(y), i))[0]))
        row = next(row for row in table if row["function"].startswith(name))
        assert row["curves"] == len(curves)
        assert row["correlation"] == pytest.approx(np.corrcoef(actual, fitted)[0, 1])
        assert row["mean_absolute_error"] == pytest.approx(np.abs(actual - fitted).mean())
        assert row["median_left_out_error"] == pytest.approx(np.median(np.abs(actual - left_out)))
        assert row["function"] in shown
    errors = [row["mean_absolute_error"] for row in table]
    assert (errors, len(table)) == (sorted(errors), 30)
    assert min(table, key=lambda row: row["correlation_rank"])["correlation"] == max(
        row["correlation"] for row in table
    )
    for row in (row for row in table if row["basis"]):
        assert TypeAdapter(Basis).validate_python(yaml.safe_load(row["basis"])).terms == row["terms"]
    assert "lower --min-records" in rrtdm("curves", evaluated, "--min-records", 40, status=2).stderr


def test_gompertz_reaches_the_least_squares():
    def weight(t, birth, a, b, c):
        return birth + a * (1 - np.exp(-np.exp(b) * t**c))

    rng, pig = np.random.default_rng(1), (1.5, 272, -12.8, 2.65)
    times = np.tile(np.linspace(1, 240, 10), (20, 1))
    values = weight(times, *pig) * rng.normal(1, 0.1, (20, 1)) + rng.normal(0, 2, times.shape)
    expected = [weight(t, *curve_fit(weight, t, y, pig)[0]) for t, y in zip(times, values, strict=True)]
    np.testing.assert_allclose(fit_gompertz(Series(times, values)).values, expected, atol=1e-3)


def test_weights_are_recognised_as_growth(rrtdm, tmp_path):
    rrtdm("simulate", "--kind", "growth", "--cows", 200, tmp_path)
    rrtdm("curves", tmp_path / "evaluation.yaml", "--sample", 100)
    table = {row["function"]: row for row in fits(tmp_path, "growth")}
    assert table["Gompertz"]["curves"] == 100
    assert table["Gompertz"]["error_rank"] < table["Legendre, 3 terms"]["error_rank"]
    assert not any("Wood" in name for name in table)
