"""Read the calves' genotypes at the evaluation's markers, and check them as the stage `genotypes` does."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.genomics.checks.markers import LATER_FILE, REASONS
from rrtdm_cli.genomics.checks.stored_calls import PackedCalls, call_matrix
from rrtdm_cli.genomics.checks.strangers import unlike_reference
from rrtdm_cli.genomics.packed_calls import Genotypes
from rrtdm_cli.genomics.products import CallMatrix
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import flags, one_array
from rrtdm_cli.records.checks.doubts import counted, settle
from rrtdm_cli.results.animals import load_animals
from rrtdm_cli.results.genotypes import load_genotypes, markers_file
from rrtdm_cli.results.job import Job
from rrtdm_cli.stages.genotyping.animal_checks import CheckedAnimals, check_animals
from rrtdm_cli.stages.genotyping.cohort import Cohort, Reference, matched, read_chips
from rrtdm_cli.tasks.predict.calf_pedigree import CalfPedigree, calf_pedigree, read_calf_lines


@dataclass(frozen=True)
class Calves:
    """The arrays are by animal that passed the checks."""

    checked: CheckedAnimals
    pedigree: CalfPedigree
    ids: pa.Array
    calls: CallMatrix
    is_stored: np.ndarray  # the evaluation used its genotype
    unlike: np.ndarray

    def some(self, mask: np.ndarray) -> str:
        examples = ", ".join(self.ids.filter(mask)[:3].to_pylist())
        return f"{mask.sum():,} of {counted(len(mask), 'animal')}, such as {examples}"


def checked_calves(job: Job, paths: Sequence[Path], pedigree_file: Path | None, scratch: Path) -> Calves:
    config, source, stored = job.config, job.config.genotypes, load_genotypes(job)
    assert source is not None
    lines, old_ids = read_calf_lines(config, pedigree_file), load_animals(job)
    every_id = pa.chunked_array([*old_ids.chunks, *([lines.index.keys().cast(old_ids.type)] if lines.listed else [])])
    chips = read_chips(paths, config.path(source.map) if source.map else None, every_id, scratch)
    reference = _reference(job, stored)
    cohort = Cohort(chips, [matched(chip, reference)[0] for chip in chips])
    pedigree = calf_pedigree(job, old_ids, cohort.ids, lines)
    checked = check_animals(cohort, stored.marker, pedigree.known, source.keep, stored=stored)
    settle(checked.doubts)

    words = PackedCalls.of(cohort, stored.marker).words.take(checked.sample, axis=1)
    unlike = unlike_reference(words, stored) if len(checked.row) else np.zeros(0, bool)
    ids, is_stored = cohort.ids.take(checked.sample), np.isin(checked.row, stored.animal)
    calves = Calves(checked, pedigree, ids, call_matrix(words, stored.frequency), is_stored, unlike)
    if not len(ids):
        raise InputError("\n".join([f"{paths[0]}: no animal is left to use", *(one.message for one in checked.doubts)]))
    if unlike.any():
        log.warning(
            "predict: unlike the reference population, with too many of its rare alleles: %s; if they are of another "
            "breed, their values and reliabilities do not hold. See the column `unlike_reference`",
            calves.some(unlike),
        )
    if (orphans := (pedigree.parents_of(checked.row) < 0).all(axis=1) & ~is_stored).any():
        log.warning(
            "predict: no known parents, so no check of them and no polygenic part from them: %s; give --pedigree",
            calves.some(orphans),
        )
    return calves


def _reference(job: Job, stored: Genotypes) -> Reference:
    """All the first file's markers, since a file without names is matched by their number."""
    markers = pq.read_table(markers_file(job))
    markers = markers.filter(~flags(pc.equal(one_array(markers["reason"]), REASONS[LATER_FILE])))
    counts = np.zeros((len(markers), 4), np.int32)
    counts[stored.marker] = stored.counts
    return Reference("the evaluation", markers, counts.sum(axis=1) > 0, counts)
