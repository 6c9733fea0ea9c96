"""The sections on a genomic model's marker effects, and on the reliability that its calves gain."""

import numpy as np
import pyarrow.parquet as pq

from rrtdm_cli.exchange.report import charts
from rrtdm_cli.exchange.report.page import Chapter, Table, number_format
from rrtdm_cli.proofs.daughter_equivalents import information_of_daughters
from rrtdm_cli.proofs.diagnostics.changes import largest
from rrtdm_cli.results.animals import load_pedigree
from rrtdm_cli.results.genotypes import load_genotypes, markers_file
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.marker_effects import MARKER_EFFECTS, read_coefficients
from rrtdm_cli.results.publication import leading_values, main_value, value_weights
from rrtdm_cli.tasks.report.best_animals import Exported, reliability_steps


def add_marker_effects(chapter: Chapter, job: Job, top: int) -> None:
    genotypes, name = load_genotypes(job), main_value(job)
    coefficients = read_coefficients(job.folder("solve") / MARKER_EFFECTS, job.structure)[1]
    # That table is in the order of the file, and the chart in that of the genome.
    effects = (coefficients @ value_weights(job, [name])[0])[np.argsort(np.argsort(genotypes.marker))]
    numbers, starts = np.unique(genotypes.chromosome, return_index=True)
    labels = [str(number or "unplaced") for number in numbers]
    caption = f"The size of each marker's effect on {name}, in the order of the genome"
    chart = charts.along_genome(caption, np.abs(effects), dict(zip(labels, starts.tolist(), strict=True)), name)
    best = largest(np.abs(effects), np.ones(len(effects), bool), top)
    columns = {"marker": "", "chromosome": "", "position": ",d", "allele": "", "frequency": ".2f"}
    cells = pq.read_table(markers_file(job), columns=list(columns)).take(genotypes.marker[best]).to_pydict()
    columns["effect"] = number_format(float(np.abs(effects).max()))
    rows = list(zip(*cells.values(), effects[best], strict=True))
    chapter.add("Marker effects", chart, Table("The largest, for one more copy of the allele", columns, rows, True))


def add_calves(chapter: Chapter, exported: Exported, heritabilities: dict[str, float]) -> None:
    """`heritabilities` are those by which `reliability` counts daughters."""
    job, title = exported.job, "What calves gain"
    pedigree, calves = load_pedigree(job), exported.numbers("genotyped") & ~exported.recorded
    for parent in (pedigree.sire, pedigree.dam):
        calves[parent[parent >= 0]] = False
    if not calves.any():
        chapter.add(title, note="Every genotyped animal has records or progeny.")
        return
    file, blocks, rows = pq.ParquetFile(job.folder("reliability") / "contributions.parquet"), [], []
    for name in leading_values(job):
        total, share = (file.read([f"{name}_{end}"])[0].to_numpy()[calves].astype(float) for end in ("edc", "genomic"))
        information = information_of_daughters(total * (1 - share), heritabilities[name])
        without, published = information / (1 + information), exported.numbers(f"{name}_rel")[calves]
        means = [without.mean(), published.mean(), np.mean(published - without), np.mean(total * share)]
        rows.append([name, int(calves.sum()), *means])
        if name == exported.main:
            both = {"without the genomic share": without, "published": published}
            series = [reliability_steps(*one, colour) for colour, one in enumerate(both.items())]
            blocks.append(charts.lines(f"Reliability of {name}", series, "reliability", "% of calves", "from_zero"))
    columns = {"value": "", "calves": ",d", "without": ".2f", "published": ".2f", "gain": ".2f", "in daughters": ".1f"}
    note = (
        "A calf is a genotyped animal without records or progeny. The genomic share of its information is approximate."
    )
    chapter.add(title, *blocks, Table("Mean reliabilities", columns, rows), note=note)
