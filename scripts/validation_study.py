"""Validate simulated populations as they are, and with a fault planted for each test.

python scripts/validation_study.py FOLDER [--cows N] [--seeds 1 2 3] [--faults none drift] [--genotyped N]
"""

import argparse
import csv
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli import Evaluation
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.proofs.diagnostics.genomic_validation import GENOMIC_TESTS
from rrtdm_cli.simulation.files import simulate
from rrtdm_cli.simulation.genome.genotyping import Genotyping

FAULTS = ("none", "age", "favour", "drift", "heritability")
SHOWN = ("I", "II", "III", "IV_cows", "IV_bulls", "bias", "dispersion", "accuracy")
GENOMIC_FAULTS = ("none", "mixed")
MARKS = {"failed": "**{}**", "inconclusive": "*{}*"}


def plant(fault: str, folder: Path) -> list[str]:
    """Change a simulation's records, or return the keys that spoil its model."""
    records, pedigree = (pq.read_table(folder / f"{name}.parquet") for name in ("records", "pedigree"))
    milk, year = records["milk"].to_numpy(), pc.year(records["calving_date"]).to_numpy()
    if fault == "mixed":  # the samples of the bulls born from 2015 got each other's IDs
        lines = np.array((folder / "chips.fam").read_text().splitlines())
        rows = pedigree.take(pc.index_in(pa.array([line.split()[1] for line in lines]), pedigree["animal"]))
        young = np.flatnonzero((np.array(rows["sex"]) == "M") & (pc.year(rows["birth_date"]).to_numpy() >= 2015))
        lines[young] = lines[np.random.default_rng(1).permutation(young)]
        (folder / "chips.fam").write_text("\n".join(lines) + "\n")
        return ["genotypes.keep.conflicts=1"]  # or the check of parents would find it first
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


def validated(
    folder: Path, fault: str, cows: int, seed: int, genotyping: Genotyping | None = None, threads: int | None = None
) -> dict[str, dict[str, str]]:
    """The rows of tests.csv, by test."""
    simulate(folder, cows, seed, genotyping=genotyping)
    settings = [*plant(fault, folder), "reliability.method=adjusted"]
    evaluation = Evaluation(folder / "evaluation.yaml", settings=settings, threads=threads)
    evaluation.run(until="solve" if genotyping else "reliability")
    evaluation.validate()
    with (folder / "results/validate/milk/tests.csv").open() as file:
        return {row["test"]: row for row in csv.DictReader(file)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new one, for scratch")
    parser.add_argument("--cows", type=int, default=25_000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--faults", nargs="+", choices=sorted({*FAULTS, *GENOMIC_FAULTS}))
    parser.add_argument("--genotyped", type=int, help="animals, for the genomic tests")
    parser.add_argument("--markers", type=int, default=3000)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    genotyping = Genotyping(options.genotyped, options.markers) if options.genotyped else None
    faults = options.faults or (GENOMIC_FAULTS if genotyping else FAULTS)
    if not genotyping and set(faults) - set(FAULTS):
        parser.error("a fault of the genotypes needs --genotyped")
    shown, failures = SHOWN + GENOMIC_TESTS * bool(genotyping), Counter()
    options.folder.mkdir(parents=True)
    print("| fault | seed |", " | ".join(shown), "|\n" + "|---" * (2 + len(shown)) + "|")
    for fault in faults:
        for seed in options.seeds:
            tests = validated(options.folder / f"{fault}{seed}", fault, options.cows, seed, genotyping, options.threads)
            shutil.rmtree(options.folder / f"{fault}{seed}")
            cells = [
                MARKS.get(row["result"], "{}").format(f"{float(row['statistic']):.3f}" if row["statistic"] else "n/a")
                for row in map(tests.get, shown)
            ]
            print(f"| {fault} | {seed} |", " | ".join(cells), "|", flush=True)
            failures[fault] += any(row["result"] == "failed" for row in tests.values())
    print(f"\nSeeds with a failure, of {len(options.seeds)}:", ", ".join(f"{key} {n}" for key, n in failures.items()))
    shutil.rmtree(options.folder)


if __name__ == "__main__":
    main()
