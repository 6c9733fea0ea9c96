"""Show the best bulls of a simulated evaluation, and how well its bulls' and calves' estimates match the true values.

Usage: demo.py DIR, after `rrtdm simulate DIR` and `rrtdm run DIR/evaluation.yaml`.
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

FEWEST_DAUGHTERS = 10


def lactation(path: Path, name: str) -> pa.Table:
    table = pq.read_table(path, columns=["animal", "milk_lactation"])
    return pa.table({"animal": table["animal"].cast(pa.string()), name: table["milk_lactation"]})


def proven_bulls(folder: Path) -> pa.Table:
    """`animal`, `daughters` with records, `born`, and the `estimated` and `true` lactation yield."""

    pedigree = pq.read_table(folder / "pedigree.parquet")
    recorded = pq.read_table(folder / "records.parquet", columns=["animal"])["animal"].unique()
    daughters = (
        pedigree.filter(pc.is_in(pedigree["animal"], recorded)).group_by("sire").aggregate([("animal", "count")])
    )
    bulls = pa.table({"animal": daughters["sire"], "daughters": daughters["animal_count"]})
    for table in (
        pa.table({"animal": pedigree["animal"], "born": pc.year(pedigree["birth_date"])}),
        lactation(folder / "results/export/milk/ebv.parquet", "estimated"),
        lactation(folder / "truth.parquet", "true"),
    ):
        bulls = bulls.join(table, "animal", join_type="inner")
    return bulls.filter(pc.field("daughters") >= FEWEST_DAUGHTERS).sort_by([("estimated", "descending")])


def show_calves(folder: Path) -> None:
    """The youngest animals, which have nothing but their genotypes and their parents."""
    pedigree, estimated = pq.read_table(folder / "pedigree.parquet"), folder / "results/export/milk/ebv.parquet"
    calves = pedigree.filter(pc.equal(year := pc.year(pedigree["birth_date"]), pc.max(year)))
    calves = calves.join(lactation(estimated, "own"), "animal").join(
        lactation(folder / "truth.parquet", "true"), "animal"
    )
    for parent in ("sire", "dam"):
        calves = calves.join(lactation(estimated, f"of_{parent}"), parent, "animal", join_type="inner")
    own, true, sire, dam = (calves[name].to_numpy() for name in ("own", "true", "of_sire", "of_dam"))
    genomic, average = np.corrcoef([true, own, sire + dam])[0, 1:]
    print(f"For {len(calves)} genotyped calves it is {genomic:.3f}, where their parents' average has {average:.3f}.")


def main(folder: Path) -> None:
    bulls = proven_bulls(folder)
    estimated, true = (bulls[name].to_numpy() - bulls[name].to_numpy().mean() for name in ("estimated", "true"))
    print(f"\nThe best of {len(bulls)} bulls with {FEWEST_DAUGHTERS} or more daughters, in kg over their mean:\n")
    print(f"{'bull':<19}  born  daughters  estimated    true")
    for k, bull in enumerate(bulls.slice(0, 10).to_pylist()):
        print(f"{bull['animal']}  {bull['born']}  {bull['daughters']:9}  {estimated[k]:+9.0f}  {true[k]:+6.0f}")
    print(f"\nCorrelation of their estimated with their true values: {np.corrcoef(estimated, true)[0, 1]:.3f}")
    if (folder / "results/genotypes").exists():
        show_calves(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
