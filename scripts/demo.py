"""Show the best bulls of a simulated evaluation, and how well its estimates match the true values.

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


def main(folder: Path) -> None:
    bulls = proven_bulls(folder)
    estimated, true = (bulls[name].to_numpy() - bulls[name].to_numpy().mean() for name in ("estimated", "true"))
    print(f"\nThe best of {len(bulls)} bulls with {FEWEST_DAUGHTERS} or more daughters, in kg over their mean:\n")
    print(f"{'bull':<19}  born  daughters  estimated    true")
    for k, bull in enumerate(bulls.slice(0, 10).to_pylist()):
        print(f"{bull['animal']}  {bull['born']}  {bull['daughters']:9}  {estimated[k]:+9.0f}  {true[k]:+6.0f}")
    print(f"\nCorrelation of their estimated with their true values: {np.corrcoef(estimated, true)[0, 1]:.3f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
