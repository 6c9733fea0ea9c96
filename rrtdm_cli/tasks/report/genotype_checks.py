"""The chapter on the genotypes: what the checks left out, and how they agree with the pedigree."""

from typing import Any

import numpy as np
import pyarrow.parquet as pq

from rrtdm_cli.exchange.report import charts
from rrtdm_cli.exchange.report.charts import Series
from rrtdm_cli.exchange.report.page import Chapter, Chart, Table
from rrtdm_cli.proofs.diagnostics.changes import agreement
from rrtdm_cli.results.genotypes import markers_file
from rrtdm_cli.results.job import Job

_MOST_UNUSED = 0.1  # of the animals
_BINS = 25
_KINSHIP = {"under 0.1": 0.1, "0.1 to 0.2": 0.2, "0.2 to 0.4": 0.4, "0.4 and more": np.inf}


def genotype_chapter(job: Job, manifest: dict[str, Any], top: int) -> Chapter:
    """`manifest` is that of `genotypes`."""
    chapter, counts = Chapter("Genotypes", alarms=list(manifest["warnings"])), manifest["counts"]
    if (unused := 1 - counts["animals_used"] / counts["animals"]) > _MOST_UNUSED:
        chapter.alarms.append(f"{unused:.0%} of the genotyped animals are not used; see genotypes/animals.parquet")
    animals = pq.read_table(job.folder("genotypes") / "animals.parquet", columns=["call_rate"])
    call_rate = animals[0].drop_null().to_numpy()
    markers = pq.read_table(markers_file(job), columns=["frequency", "used"])
    frequency = markers["frequency"].filter(markers["used"]).to_numpy()
    chapter.add(
        "Checks",
        *(_fates(counts, what) for what in ("animals", "markers")),
        _histogram("Call rates of all samples", call_rate, (min(call_rate.min(), 0.9), 1), "call rate", "animals"),
        _histogram("The used markers", np.minimum(frequency, 1 - frequency), (0, 0.5), "minor frequency", "markers"),
    )
    _add_conflicts(chapter, job, top)
    _add_relationships(chapter, job)
    return chapter


def _fates(counts: dict[str, Any], what: str) -> Table:
    fates = {"used": counts[f"{what}_used"]} | {f"not used: {why}": n for why, n in counts[f"{what}_by_reason"].items()}
    rows = [(fate, count, count / counts[what]) for fate, count in fates.items()]
    return Table(f"{counts[what]:,} {what} were read", {"fate": "", what: ",d", "share": ".1%"}, rows)


def _histogram(caption: str, values: np.ndarray, span: tuple[float, float], x: str, y: str) -> Chart:
    counts, edges = np.histogram(values, _BINS, span)
    return charts.lines(caption, [Series("", (edges[:-1] + edges[1:]) / 2, counts, 0, "steps")], x, y, "from_zero")


def _add_conflicts(chapter: Chapter, job: Job, top: int) -> None:
    conflicts = pq.read_table(job.folder("genotypes") / "conflicts.parquet")
    if len(conflicts):
        worst = conflicts.sort_by([("share", "descending")])[:top].select(
            ["animal", "parent", "share", "likely_parent"]
        )
        columns = {"animal": "", "parent": "", "opposite homozygotes": ".1%", "likely parent": ""}
        caption = f"The worst of {len(conflicts):,}; genotypes/conflicts.parquet has them all"
        rows = list(zip(*worst.to_pydict().values(), strict=True))
        chapter.add("Conflicts with a parent", Table(caption, columns, rows, wide=True))


def _add_relationships(chapter: Chapter, job: Job) -> None:
    title, path = "Genomic against pedigree relationships", job.folder("genotypes") / "relationships.parquet"
    pedigree, genomic = (column.to_numpy() for column in pq.read_table(path, columns=["pedigree", "genomic"]).columns)
    if not len(pedigree):
        chapter.add(title, note="It needs two genotyped animals.")
        return
    kind, rows = np.digitize(pedigree, list(_KINSHIP.values())), []
    for place, label in enumerate(_KINSHIP):
        if (own := kind == place).any():
            rows.append([label, int(own.sum()), pedigree[own].mean(), genomic[own].mean(), genomic[own].std()])
    columns = {"in the pedigree": "", "pairs": ",d", "pedigree mean": ".3f", "genomic mean": ".3f", "genomic SD": ".3f"}
    correlation, slope = agreement(pedigree, genomic)
    caption = "" if np.isnan(slope) else f"The correlation is {correlation:.2f}, and the regression {slope:.2f}"
    ends = np.array([pedigree.min(), pedigree.max()])
    series = [Series("", pedigree, genomic, 0, "cloud"), Series("equal", ends, ends, 1, "dashed")]
    chart = charts.lines("A sample of pairs: parents, sibs and random ones", series, "pedigree", "genomic")
    note = "Genomic relationships are centred on the genotyped animals' own frequencies, so they usually lie lower."
    chapter.add(title, chart, Table(caption, columns, rows), note=note)
