"""The class of the base that each calf is published against."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.progress import log
from rrtdm_cli.results.genetic_base import COMMON, class_places, with_others
from rrtdm_cli.results.job import Job
from rrtdm_cli.tasks.predict.calf_checks import Calves


def calf_bases(job: Job, calves: Calves, classes: list[str]) -> np.ndarray:
    """A new animal that `--pedigree` gives no class has its parents', if they share one."""
    rows, by = calves.checked.row, job.model.base.by if job.model.base else None
    if by is None:
        return np.full(len(rows), COMMON)
    pedigree = calves.pedigree
    wanted = pedigree.labels(job, by, np.concatenate([rows, *pedigree.parents_of(rows).T]))
    own, sire, dam = (wanted.slice(start, len(rows)) for start in range(0, len(wanted), len(rows)))
    inherited = pc.if_else(pc.and_(pc.equal(sire, dam), pa.array(rows >= pedigree.evaluated)), sire, None)
    places = with_others(job, classes, class_places(pc.coalesce(own, inherited), classes))
    if (classless := (places == COMMON) & ~calves.is_stored).any():
        log.warning(
            "predict %s: of no `%s` that has a base, so published against all classes' together: %s; "
            "give that column in --pedigree",
            *(job.name, by, calves.some(classless)),
        )
    return places
