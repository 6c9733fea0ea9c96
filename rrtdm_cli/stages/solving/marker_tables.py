"""Write the marker effects of a solution, and start from an earlier evaluation's."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.equations.design import Design
from rrtdm_cli.genomics.genomic_prior import GenomicPrior
from rrtdm_cli.results.animals import pedigree_file
from rrtdm_cli.results.genotypes import markers_file
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.marker_effects import (
    BY_MARKERS,
    LEVEL,
    MARKER_EFFECTS,
    POLYGENIC,
    genetic_columns,
    read_coefficients,
)
from rrtdm_cli.results.solutions import unloading
from rrtdm_cli.storage.results import number_table, read_rows, write_parquet


def write_marker_tables(job: Job, folder: Path, design: Design, prior: GenomicPrior, x: np.ndarray) -> None:
    effects, by_markers = prior.split(design.related.of(x))
    polygenic = prior.ancestry.spread(prior.genotyped.take(design.genetic.of(x)) - by_markers)
    if prior.ranks.rank:
        return

    def write(name: str, keys: pa.Table, unknowns: np.ndarray) -> None:
        (folder / name).parent.mkdir(exist_ok=True)
        numbers = design.genetic_loading[job.structure.own_places(*design.genetic.effects)] @ unknowns.T
        write_parquet(folder / name, number_table(keys, genetic_columns(job.structure), numbers))

    order = np.argsort(prior.genotypes.marker)
    keys = pq.read_table(markers_file(job), columns=["marker", "allele"]).take(prior.genotypes.marker[order])
    write(MARKER_EFFECTS, keys, prior.markers.marker_deviation * effects[order])
    write(LEVEL, pa.table({}), prior.markers.level_deviation * effects[-1:])
    order = np.argsort(prior.genotypes.animal)
    write(BY_MARKERS, read_rows(pedigree_file(job), ["animal"], prior.genotypes.animal[order]), by_markers[order])
    whole, nodes = prior.pedigree.families.whole, prior.ancestry.nodes
    row, is_group = np.zeros(len(whole), np.int32), nodes < whole.groups
    row[whole.node] = np.arange(len(whole.node), dtype=np.int32)
    keys = pa.table({"row": pa.array(row[nodes], mask=is_group), "group": pa.array(nodes, mask=~is_group)})
    write(POLYGENIC, keys, polygenic)


def start_markers(job: Job, folder: Path, design: Design, prior: GenomicPrior, x: np.ndarray) -> None:
    """x has the animals' start. Markers are matched by name, and one that counts its other allele changes its sign."""
    rows, path, deviation = design.related.of(x), folder / MARKER_EFFECTS, prior.markers.marker_deviation
    if deviation and path.exists() and set(genetic_columns(job.structure)) <= set(pq.read_schema(path).names):
        keys, coefficients = read_coefficients(path, job.structure)
        if not np.isfinite(coefficients).all():
            raise ValueError("a value is not a number")
        ours = pq.read_table(markers_file(job), columns=["marker", "allele"]).take(prior.genotypes.marker)
        theirs = pc.index_in(ours["marker"], keys["marker"].combine_chunks())
        same = pc.equal(keys["allele"].take(theirs), ours["allele"]).fill_null(True).to_numpy()
        sign = np.where(same, 1, -1) * theirs.is_valid().to_numpy() / deviation
        unknowns = coefficients[theirs.fill_null(0).to_numpy()] @ unloading(job, design, design.genetic).T
        prior.split(rows)[0][:-1] = sign[:, None] * unknowns
    prior.fit_level(rows)
