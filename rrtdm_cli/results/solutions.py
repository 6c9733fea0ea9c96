"""Read the tables of `solve` back, as coefficients or as a vector."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from rrtdm_cli.equations.design import Block, Design
from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.model.schema.models import LACTATION_EFFECT
from rrtdm_cli.results.job import Job


def coefficient_batches(job: Job, effects: tuple[str, ...], folder: Path | None = None) -> Iterator[np.ndarray]:
    """The coefficients of effects that share their levels, as (coefficients, levels), piece by piece."""
    structure, folder = job.structure, folder or job.folder("solve")
    files = [pq.ParquetFile(folder / f"{effect}.parquet") for effect in effects]
    for group in range(files[0].num_row_groups):
        tables = [
            file.read_row_group(group, structure.coefficient_names(name))
            for file, name in zip(files, effects, strict=True)
        ]
        yield structure.padded(effects, np.array([one.to_numpy() for table in tables for one in table.columns]), axis=0)


def load_solution(job: Job, design: Design, datum: Datum) -> np.ndarray:
    """This evaluation's own."""
    x = np.zeros(design.length)
    for block, subfolder, levels in solution_tables(design, datum):
        read_into(job, job.folder("solve") / subfolder, design, block, levels, x)
    return x


def unloading(job: Job, design: Design, block: Block) -> np.ndarray:
    """(unknowns, coefficients): a level's unknowns from the coefficients of the block's effects."""
    loading = np.vstack([table_loading(job, design, effect) for effect in block.effects])
    scale = np.maximum(np.linalg.norm(loading, axis=1), 1e-300)
    return job.structure.padded(block.effects, np.linalg.pinv(loading / scale[:, None]) / scale)


def table_loading(job: Job, design: Design, effect: str) -> np.ndarray:
    """(columns of its table, unknowns).

    Whole lactations are solved as daily means, but their own effect is written in the user's units.
    """
    lactations, loading = job.model.lactation_records, design.loading(effect)[job.structure.own_places(effect)]
    return loading * (lactations.days if lactations and effect == LACTATION_EFFECT else 1)


def solution_tables(design: Design, datum: Datum) -> Iterator[tuple[Block, str, np.ndarray]]:
    """Each block's tables: their subfolder, and for each of their rows the level in the block, if this rank owns it."""
    families = datum.families
    if design.genetic.effects:
        yield design.genetic, "", families.halo.owned_rows(families.node)
        if families.whole.groups:
            yield design.genetic, "groups", families.halo.owned_rows(np.arange(families.whole.groups))
    for block in design.blocks:
        places = datum.places[block.effects[0]]
        yield block, "", places.halo.owned_rows(np.arange(len(places.whole), dtype=np.int32))


def read_into(job: Job, folder: Path, design: Design, block: Block, levels: np.ndarray, x: np.ndarray) -> None:
    to_unknowns = unloading(job, design, block).T
    row = 0
    for coefficients in coefficient_batches(job, block.effects, folder):
        if not np.isfinite(coefficients).all():
            raise ValueError("a value is not a number")
        level = levels[row : row + coefficients.shape[1]]
        block.of(x)[level[level >= 0]] = (coefficients.T @ to_unknowns)[level >= 0]
        row += len(level)
