"""Write the tables of `solve`. Under MPI the first rank writes, and gathers only one piece at a time."""

import collections
import itertools
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from rrtdm_cli.cluster.halo import gather_rows
from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.kernels import threads
from rrtdm_cli.machine.process_memory import give_back_memory
from rrtdm_cli.results.animals import groups_file, pedigree_file
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.packed_records import keys_file
from rrtdm_cli.results.solutions import table_loading
from rrtdm_cli.stages.solving.marker_tables import write_marker_tables
from rrtdm_cli.storage.results import number_table, pieces, read_pieces, write_parquet


def write_solutions(job: Job, folder: Path, equations: Equations, x: np.ndarray) -> None:
    structure, design, datum = equations.structure, equations.design, equations.datum
    ranks, whole = datum.ranks, datum.families.whole

    def keys_in(path: Path, columns: list[str] | None = None) -> Iterator[pa.Table]:
        """Only the first rank has the keys; the others get tables without columns."""
        return itertools.repeat(pa.table({})) if ranks.rank else read_pieces(path, columns)

    def write(path: Path, effect: str, rows: Iterable[tuple[np.ndarray, pa.Table]]) -> None:
        """`rows` are pieces of unknowns, with their keys."""
        if ranks.rank:
            collections.deque(rows, maxlen=0)
            return
        names, loading = structure.coefficient_names(effect), table_loading(job, design, effect)
        path.parent.mkdir(exist_ok=True)
        # Unlike a generator's variables, `starmap` holds no piece while the next is made.
        write_parquet(path, itertools.starmap(lambda some, keys: number_table(keys, names, loading @ some.T), rows))

    def gathered(block: Block, count: int, levels: np.ndarray | None = None) -> Iterator[np.ndarray]:
        for piece in pieces(count):
            wanted = np.arange(piece.start, piece.stop) if levels is None else levels[piece]
            yield gather_rows(ranks, block.of(x), datum.halo(block.effects).owned_rows(wanted))

    def write_genetic(effect: str) -> None:
        animals = gathered(design.genetic, len(whole.node), whole.node)
        write(folder / f"{effect}.parquet", effect, zip(animals, keys_in(pedigree_file(job), ["animal"]), strict=False))
        if whole.groups:
            groups = zip(gathered(design.genetic, whole.groups), keys_in(groups_file(job), ["group"]), strict=False)
            write(folder / "groups" / f"{effect}.parquet", effect, groups)

    def of_cows() -> Iterator[tuple[np.ndarray, pa.Table]]:
        cow_of_row, sums = np.full(len(datum.families) + 1, -1, np.int32), own_sums.reshape(len(own_sums), -1)
        cow_of_row[datum.records.cow_node] = np.arange(len(sums))
        for piece, keys in zip(pieces(len(whole.node)), keys_in(pedigree_file(job), ["animal"]), strict=False):
            cow = cow_of_row[datum.families.halo.rows(whole.node[piece])]
            ranks.add_up(recorded := (cow >= 0).astype(np.uint8))
            if recorded.any():
                unknowns = equations.absorbed_solutions(gather_rows(ranks, sums, cow[recorded > 0]))
                yield unknowns, keys if ranks.rank else keys.filter(recorded > 0)

    def write_absorbed(effect: str) -> None:
        write(folder / f"{effect}.parquet", effect, of_cows())

    def write_levels(effect: str, block: Block) -> None:
        by, levels = job.model.effects[effect].by, gathered(block, len(datum.places[block.effects[0]].whole))
        keys = (one if ranks.rank else one.rename_columns(by) for one in keys_in(keys_file(job, effect)))
        write(folder / f"{effect}.parquet", effect, zip(levels, keys, strict=False))

    if equations.genomic:
        write_marker_tables(job, folder, design, equations.genomic, x)
    if structure.absorbed:
        own_sums = equations.empty_own_sums(x.dtype)
        equations.residual(x, np.empty_like(x), own_sums=own_sums, rough=True)
        equations.release_batches()  # to make room for the pieces
        give_back_memory()
    tasks = [partial(write_genetic, effect) for effect in structure.genetic]
    tasks += [partial(write_absorbed, effect) for effect in structure.absorbed]
    tasks += [partial(write_levels, effect, block) for block in design.blocks for effect in block.effects]
    if ranks.count == 1:
        threads.each(lambda task: task(), tasks)
    else:
        for task in tasks:
            task()
