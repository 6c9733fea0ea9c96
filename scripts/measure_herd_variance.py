"""What `herd_variance` does for herds whose standard deviations run from 0.6 to 1.6 times the model's.

python scripts/measure_herd_variance.py [COWS [SEED]]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.runner import pipeline
from rrtdm_cli.simulation.files import simulate


def values(path, cows):
    table = pq.read_table(path, columns=["animal", "milk_lactation"]).to_pydict()
    by_animal = dict(zip(*table.values(), strict=True))
    return np.array([by_animal[cow] for cow in cows])


def measure(folder, cows, seed):
    """Accuracy and the top 5% are among cows of one birth year, since the trend would hide both."""
    simulate(folder, cows, seed, herd_sd=(0.6, 1.6))
    for name, overrides in (("unscaled", []), ("scaled", ["models.milk.herd_variance={by: [herd, test_year]}"])):
        config = load_config(folder / "evaluation.yaml", [*overrides, "reliability=false", "dyd=false"])
        pipeline.run(config, folder / name)

    true_sd = np.append(np.nan, pq.read_table(folder / "true_herds.parquet")["sd"])
    strata = pq.read_table(folder / "scaled/solve/milk/herd_variance.parquet")
    herd, weights = np.asarray(strata["herd"]), np.asarray(strata["records"])
    found = np.bincount(herd, -weights * np.log(strata["scale"]))[1:] / np.bincount(herd, weights)[1:]
    figures = {
        "correlation of the herds' scales with the true ones": np.corrcoef(found, np.log(true_sd[1:]))[0, 1],
        "slope of the logarithms": np.polyfit(np.log(true_sd[1:]), found, 1)[0],
    }

    records = pq.read_table(folder / "records.parquet", columns=["animal", "herd"])
    homes = records.group_by("animal", use_threads=False).aggregate([("herd", "first")]).to_pydict()
    variable = true_sd[homes["herd_first"]] > 0.6 + 2 / 3  # a third of the herds
    pedigree = pq.read_table(folder / "pedigree.parquet").to_pydict()
    born = dict(zip(pedigree["animal"], pedigree["birth_date"], strict=True))
    year = np.unique([born[cow].year for cow in homes["animal"]], return_inverse=True)[1]
    tables = {"true": "truth.parquet"} | {name: f"{name}/export/milk/ebv.parquet" for name in ("unscaled", "scaled")}
    merits = {name: values(folder / path, homes["animal"]) for name, path in tables.items()}
    merits = {name: merit - (np.bincount(year, merit) / np.bincount(year))[year] for name, merit in merits.items()}
    for name, merit in merits.items():
        figures[f"variable herds' share of the top, {name}"] = variable[merit > np.quantile(merit, 0.95)].mean()
        if name != "true":
            figures[f"accuracy, {name}"] = np.corrcoef(merit, merits["true"])[0, 1]
    return figures


if __name__ == "__main__":
    cows, seed = (*map(int, sys.argv[1:]), *(20_000, 1)[len(sys.argv) - 1 :])
    with tempfile.TemporaryDirectory() as scratch:
        for figure, value in measure(Path(scratch), cows, seed).items():
            print(f"{value:6.3f}  {figure}")
