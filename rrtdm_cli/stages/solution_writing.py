"""Write the tables of `solve`. Under MPI the first rank writes, and gathers only one piece at a time."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from rrtdm_cli.cluster.halo import gather_rows
from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.kernels import threads
from rrtdm_cli.stages.animals import load_animals, load_group_names
from rrtdm_cli.stages.datum import load_keys
from rrtdm_cli.stages.solutions import table_loading
from rrtdm_cli.stages.stage import Job
from rrtdm_cli.storage.results import ROWS_A_PIECE, number_table, pieces, write_parquet


def write_solutions(job: Job, folder: Path, equations: Equations, x: np.ndarray) -> None:
    structure, design, datum = equations.structure, equations.design, equations.datum
    ranks, whole = datum.ranks, datum.families.whole
    animals = pa.table({"animal": load_animals(job)}) if ranks.rank == 0 else None

    def write(path: Path, effect: str, keys: Callable[[], pa.Table], unknowns: Iterator[np.ndarray]) -> None:
        if ranks.rank:
            for _ in unknowns:
                pass
            return
        names, loading, table = structure.coefficient_names(effect), table_loading(job, design, effect), keys()
        path.parent.mkdir(exist_ok=True)
        rows = zip(itertools.count(0, ROWS_A_PIECE), unknowns, strict=False)
        write_parquet(path, (number_table(table.slice(row, len(one)), names, loading @ one.T) for row, one in rows))

    def of_levels(block: Block, levels: np.ndarray) -> Iterator[np.ndarray]:
        halo = datum.halo(block.effects)
        return (gather_rows(ranks, block.of(x), halo.owned_rows(levels[piece])) for piece in pieces(len(levels)))

    def write_genetic(effect: str) -> None:
        write(folder / f"{effect}.parquet", effect, lambda: animals, of_levels(design.genetic, whole.node))
        if whole.groups:
            groups = of_levels(design.genetic, np.arange(whole.groups))
            write(folder / "groups" / f"{effect}.parquet", effect, partial(load_group_names, job), groups)

    def write_absorbed(effect: str) -> None:
        cow_of_node = np.full(len(whole), -1, np.int32)
        cow_of_node[datum.families.halo.local(np.arange(len(whole), dtype=np.int32))[datum.records.cow_node]] = (
            np.arange(len(own_sums))
        )
        cow = cow_of_node[whole.node]
        recorded = (cow >= 0).astype(np.uint8)
        ranks.add_up(recorded)
        cow, sums = cow[recorded > 0], own_sums.reshape(len(own_sums), -1)
        unknowns = (equations.absorbed_solutions(gather_rows(ranks, sums, cow[piece])) for piece in pieces(len(cow)))
        write(folder / f"{effect}.parquet", effect, lambda: pa.table(animals).filter(recorded > 0), unknowns)

    def write_levels(effect: str, block: Block) -> None:
        levels = np.arange(len(datum.places[block.effects[0]].whole), dtype=np.int32)
        write(folder / f"{effect}.parquet", effect, partial(load_keys, job, effect), of_levels(block, levels))

    if structure.absorbed:
        own_sums = equations.empty_own_sums()
        equations.residual(x, np.empty_like(x), own_sums=own_sums)
    tasks = [partial(write_genetic, effect) for effect in structure.genetic]
    tasks += [partial(write_absorbed, effect) for effect in structure.absorbed]
    tasks += [partial(write_levels, effect, block) for block in design.blocks for effect in block.effects]
    if ranks.count == 1:
        threads.each(lambda task: task(), tasks)
    else:
        for task in tasks:
            task()
