"""Validate simulated populations as they are, and with a fault planted for each test.

python scripts/validation_study.py FOLDER [--cows N] [--seeds 1 2 3] [--faults none drift]
"""

import argparse
import csv
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli import Evaluation
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.simulation.files import simulate

FAULTS = ("none", "age", "favour", "drift", "heritability")
SHOWN = ("I", "II", "III", "IV_cows", "IV_bulls", "bias", "dispersion", "accuracy")


def plant(fault: str, folder: Path) -> list[str]:
    """Change a simulation's records, or return the keys that spoil its model."""
    records, pedigree = (pq.read_table(folder / f"{name}.parquet") for name in ("records", "pedigree"))
    milk, year = records["milk"].to_numpy(), pc.year(records["calving_date"]).to_numpy()
    if fault == "age":  # parities share their test days, and nothing allows for the older cows' higher yields
        curve = {"herd_test_day": "[herd, test_date]", "curve": "[season]"}
        effects = [f"models.milk.effects.{name}.by={by}" for name, by in curve.items()]
        single = {"permanent": np.diag([6.0, 1.2, 0.5]), "genetic": np.diag([5.5, 0.7, 0.3])}
        effects += [f"models.milk.effects.{name}.per_parity=false" for name in single]
        return effects + [f"models.milk.covariances.{name}={matrix.tolist()}" for name, matrix in single.items()]
    if fault == "heritability":  # the model has twice the genetic variance, and a fifth of the permanent
        model = load_config(folder / "evaluation.yaml").models["milk"]
        scales = {"genetic": 2.0, "permanent": 0.2}
        matrices = {name: scale * np.array(model.covariances[name], float) for name, scale in scales.items()}
        return [f"models.milk.covariances.{name}={matrix.tolist()}" for name, matrix in matrices.items()]
    if fault == "favour":  # daughters get 0.25 kg a day for each year that their sire had been in use
        cow = pc.index_in(records["animal"], pedigree["animal"]).to_numpy()
        sire = pc.index_in(pedigree["sire"], pedigree["animal"]).fill_null(-1).to_numpy()[cow]
        first_of_cow, first_of_sire = np.full((2, len(pedigree) + 1), 9999)
        np.minimum.at(first_of_cow, cow, year)
        np.minimum.at(first_of_sire, sire, year)
        milk = milk + 0.25 * (first_of_cow[cow] - first_of_sire[sire]) * (sire >= 0)
    if fault == "drift":  # the spread within herd test days grows by 6% a year
        keys = np.column_stack([records[name].to_numpy().astype(int) for name in ("herd", "test_date", "parity")])
        day = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        level = (np.bincount(day, milk) / np.bincount(day))[day]
        milk = level + (milk - level) * 1.06 ** (pc.year(records["test_date"]).to_numpy() - 2019)
    place = records.column_names.index("milk")
    pq.write_table(records.set_column(place, "milk", pa.array(milk)), folder / "records.parquet")
    return []


def validated(folder: Path, fault: str, cows: int, seed: int) -> dict[str, dict[str, str]]:
    """The rows of tests.csv, by test."""
    simulate(folder, cows, seed)
    evaluation = Evaluation(folder / "evaluation.yaml", settings=plant(fault, folder))
    evaluation.run(until="reliability")
    evaluation.validate()
    with (folder / "results/validate/milk/tests.csv").open() as file:
        return {row["test"]: row for row in csv.DictReader(file)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new one, for scratch")
    parser.add_argument("--cows", type=int, default=25_000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--faults", nargs="+", choices=FAULTS, default=FAULTS)
    options = parser.parse_args()
    options.folder.mkdir(parents=True)
    print("| fault | seed |", " | ".join(SHOWN), "|\n" + "|---" * (2 + len(SHOWN)) + "|")
    for fault in options.faults:
        for seed in options.seeds:
            tests = validated(options.folder, fault, options.cows, seed)
            cells = [f"{float(row['statistic']):.3f}" if row["statistic"] else "n/a" for row in map(tests.get, SHOWN)]
            cells = [
                f"**{cell}**" if tests[t]["passed"] == "false" else cell for t, cell in zip(SHOWN, cells, strict=True)
            ]
            print(f"| {fault} | {seed} |", " | ".join(cells), "|", flush=True)
    shutil.rmtree(options.folder)


if __name__ == "__main__":
    main()
