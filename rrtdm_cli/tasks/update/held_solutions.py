"""The evaluation's solutions that an update holds."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.progress import log
from rrtdm_cli.proofs.lookup import Lookup, parent_averages
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.prepared_records import number_rows, rows_with
from rrtdm_cli.tasks.update.herd_records import HerdRecords


def breeding_values(job: Job, effect: str, animals: pa.Array, herd: HerdRecords) -> Lookup:
    """An animal that the evaluation lacks gets her parents' average.

    A parent that it lacks too counts as the mean of the evaluated cows of her herd that have new records.
    """
    names, roles = job.structure.coefficient_names(effect), herd.parents.column_names[1:]
    wanted = pa.concat_arrays([animals, *(herd.parents[role].combine_chunks().cast(animals.type) for role in roles)])
    table = rows_with(job.folder("solve") / f"{effect}.parquet", "animal", wanted.drop_null(), ["animal", *names])
    known = Lookup(table.select([0]), job.structure.padded((effect,), np.column_stack(table.columns[1:])))

    own, *parents = (known.rows(herd.parents.select([name]), len(herd.parents)) for name in ("animal", *roles))
    guesses = parent_averages(known, own, parents, number_rows(herd.records.select(["herd"]).filter(herd.is_new)))

    keys = pa.table({"animal": animals})
    rows = known.rows(keys, len(keys))
    values, record = known.at(rows), np.asarray(pc.index_in(animals, herd.parents["animal"]).fill_null(-1))
    new = (rows < 0) & (record >= 0)
    values[new] = guesses[record[new]]
    if new.any():
        log.warning(
            "update %s: %s cows are new to the evaluation, such as %s; their %s effect is %s",
            *(job.name, f"{new.sum():,}", animals.filter(new)[0], effect),
            "their parents' average" if roles else "their herd mates' mean, as the file has no `sire` and `dam`",
        )
    return Lookup(keys, values)
