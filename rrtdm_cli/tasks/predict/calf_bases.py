"""The class of the base that each calf is published against."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT, one_array
from rrtdm_cli.results.animals import pedigree_column
from rrtdm_cli.results.genetic_base import COMMON, class_places, with_others
from rrtdm_cli.results.job import Job
from rrtdm_cli.tasks.predict.calf_checks import Calves


def calf_bases(job: Job, calves: Calves, classes: list[str]) -> np.ndarray:
    """A new animal that `--pedigree` gives no class has its parents', if they share one."""
    rows, by = calves.checked.row, job.model.base.by if job.model.base else None
    if by is None:
        return np.full(len(rows), COMMON)
    pedigree, lines, stored = calves.pedigree, calves.lines, pedigree_column(job, by)

    def labels(animals: np.ndarray) -> pa.Array:
        is_new = animals >= pedigree.evaluated
        found = one_array(stored.take(pa.array(animals, mask=is_new | (animals < 0))).cast(TEXT))
        if by not in lines.details:
            return found
        ids = pedigree.known.ids.take(pa.array(animals, mask=~is_new))
        return pc.coalesce(found, lines.column(by, lines.index.find(ids)).cast(TEXT))

    sire, dam = map(labels, np.ascontiguousarray(pedigree.parents_of(rows).T))
    inherited = pc.if_else(pc.and_(pc.equal(sire, dam), pa.array(rows >= pedigree.evaluated)), sire, None)
    places = with_others(job, classes, class_places(pc.coalesce(labels(rows), inherited), classes))
    if (classless := (places == COMMON) & ~calves.is_stored).any():
        log.warning(
            "predict %s: of no `%s` that has a base, so published against all classes' together: %s; "
            "give that column in --pedigree",
            *(job.name, by, calves.some(classless)),
        )
    return places
