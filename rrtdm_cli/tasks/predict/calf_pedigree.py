"""The evaluation's pedigree, with the new animals after its own and the parents that `--pedigree` gives."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.pedigree.ancestors import with_ancestors
from rrtdm_cli.pedigree.groups import FIRST_NAMED_GROUP, divided, groups_by_year, single_group
from rrtdm_cli.pedigree.order import DAM, SIRE, progeny_first, renumbered
from rrtdm_cli.pedigree.pedigree import UNKNOWN, Pedigree
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, one_array
from rrtdm_cli.records.ancestry_columns import Classes
from rrtdm_cli.records.animals import Animals, likeness
from rrtdm_cli.records.checks.doubts import counted
from rrtdm_cli.records.pedigree_faults import PedigreeFaults
from rrtdm_cli.records.pedigree_lines import read_lines
from rrtdm_cli.records.pedigree_merge import merge_lines
from rrtdm_cli.records.plan import expected_columns
from rrtdm_cli.results.animals import load_birth_years, load_group_names, load_pedigree, pedigree_column
from rrtdm_cli.results.job import Job
from rrtdm_cli.stages.genotyping.animal_checks import KnownAnimals, rows_of
from rrtdm_cli.stages.prep import open_pedigree


@dataclass(frozen=True)
class CalfPedigree:
    known: KnownAnimals
    lines: Animals  # of `--pedigree`
    evaluated: int  # the first rows are the evaluation's
    lineage: np.ndarray  # the rows of the calves and their ancestors, parents first
    parents: np.ndarray  # (lineage, 2): places in it, or UNKNOWN
    groups: np.ndarray  # (lineage, 2): of the unknown parents; UNKNOWN if the evaluation has no such group

    def parents_of(self, rows: np.ndarray) -> np.ndarray:
        return np.column_stack([self.known.sire[rows], self.known.dam[rows]])

    def labels(self, job: Job, column: str, rows: np.ndarray) -> pa.Array:
        """A column of the evaluation's pedigree, or for a new animal of `--pedigree`. Null for a negative row."""
        is_new = rows >= self.evaluated
        found = one_array(pedigree_column(job, column).take(pa.array(rows, mask=is_new | (rows < 0))).cast(TEXT))
        if column not in self.lines.details:
            return found
        ids = self.known.ids.take(pa.array(rows, mask=~is_new))
        return pc.coalesce(found, self.lines.column(column, self.lines.index.find(ids)).cast(TEXT))


def read_calf_lines(config: Config, file: Path | None) -> Animals:
    if file is None:
        return Animals(TextIndex(), np.empty((0, 2), np.int32), {}, 0)
    # Most parents have their lines in the evaluation's pedigree, so `calf_pedigree` judges which are absent.
    source, faults = config.pedigree, PedigreeFaults()
    lines = read_lines(open_pedigree([file], source, expected_columns(config)), source, (), (), faults)
    animals = merge_lines(lines, source, (), faults)[0]
    if source.on_error == "stop":
        faults.refuse([file])
    for fault, count in faults.counts().items():
        log.warning("%s: %s repaired, by removing the value: %s", file, f"{count:,}", fault)
    return animals


def calf_pedigree(job: Job, old_ids: pa.ChunkedArray, calves: pa.Array, lines: Animals) -> CalfPedigree:
    """Every one of the `calves` gets a row. A parent in the `lines` takes the place of the evaluation's."""
    old, index = load_pedigree(job), TextIndex()
    if lines.listed:
        index.add(lines.index.keys())
    calf, ids = index.add(calves), index.keys()
    row = rows_of(ids, old_ids)
    new = np.flatnonzero(row < 0)
    row[new] = len(old) + np.arange(len(new))
    _warn_of_absent(job, ids, new[new >= lines.listed], len(lines.parents), old_ids)

    def longer(values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, len(new)), constant_values=UNKNOWN)

    sides, born, listed = (longer(old.sire), longer(old.dam)), longer(load_birth_years(job)), row[: lines.listed]
    given, changed = lines.parents[: lines.listed], np.zeros(lines.listed, bool)
    for side, parent in zip(sides, given.T, strict=True):
        has = parent >= 0
        changed[has] |= (side[listed[has]] >= 0) & (side[listed[has]] != row[parent[has]])
        side[listed[has]] = row[parent[has]]
    if changed.any():
        log.warning(
            "predict: --pedigree gives other parents than the evaluation had, and they are taken: %s, such as %s",
            *(counted(int(changed.sum()), "animal"), ids[int(changed.argmax())]),
        )
    if "birth_year" in lines.details:
        years = lines.details["birth_year"].fill_null(UNKNOWN).to_numpy()
        born[listed[years >= 0]] = years[years >= 0]
    sex = lines.column("sex", new).cast(TEXT) if "sex" in lines.details else pa.nulls(len(new), TEXT)
    sex = pc.if_else(np.isin(new, given[:, SIRE]), "M", pc.if_else(np.isin(new, given[:, DAM]), "F", sex))
    known = KnownAnimals(_after(old_ids, ids.take(new)), *sides, _after(pedigree_column(job, "sex"), sex), born)
    _check_roles(known, row[given[given >= 0]], np.nonzero(given >= 0)[1])

    lineage, parents = _lineage(known, row[calf])
    pedigree = CalfPedigree(known, lines, len(old), lineage, parents, np.empty(0))
    return replace(pedigree, groups=_groups(job, pedigree, old, listed, given))


def _after(old: pa.ChunkedArray, new: pa.Array) -> pa.ChunkedArray:
    return pa.chunked_array([*old.chunks, new.cast(old.type)])


def _warn_of_absent(job: Job, ids: pa.Array, absent: np.ndarray, in_lines: int, old_ids: pa.ChunkedArray) -> None:
    """Those before `in_lines` are parents, and the others calves."""
    check_spelling = "animal" not in job.config.pedigree.allow.spellings
    for what, some in (("parent", absent[absent < in_lines]), ("genotyped animal", absent[absent >= in_lines])):
        if len(some):
            hint = likeness(ids.take(some), one_array(old_ids)) if check_spelling else ""
            log.warning(
                "predict: without a line in the evaluation's pedigree or in --pedigree: %s, such as %s%s",
                *(counted(len(some), what), ids[int(some[0])], hint),
            )


def _check_roles(known: KnownAnimals, parent: np.ndarray, role: np.ndarray) -> None:
    sex = one_array(known.sex.take(parent))
    if (wrong := np.where(role == SIRE, flags(pc.equal(sex, "F")), flags(pc.equal(sex, "M")))).any():
        log.warning(
            "predict: --pedigree has a female as a sire or a male as a dam: %s, such as %s. Are the two swapped?",
            *(counted(len(np.unique(parent[wrong])), "parent"), known.ids[int(parent[wrong][0])]),
        )


def _lineage(known: KnownAnimals, calves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    chosen = np.zeros(len(known.sire), bool)
    chosen[calves] = True
    rows = np.flatnonzero(with_ancestors(known.sire, known.dam, chosen))
    parents = np.column_stack([known.sire[rows], known.dam[rows]])
    parents = np.where(parents >= 0, np.searchsorted(rows, parents), UNKNOWN).astype(np.int32)
    order = progeny_first(parents)[::-1]
    if len(order) < len(rows):
        youngest = rows[np.setdiff1d(np.arange(len(rows)), order)[-1]]
        raise InputError(
            f"--pedigree: with the evaluation's pedigree, it makes {known.ids[int(youngest)]} or one of its "
            "descendants its own ancestor; mend the lines of the animals that the evaluation already has"
        )
    return rows[order], renumbered(parents, order)


def _groups(job: Job, pedigree: CalfPedigree, old: Pedigree, listed: np.ndarray, given: np.ndarray) -> np.ndarray:
    """By the evaluation's rules. A new animal without a birth year is as young as any in the evaluation."""
    keys, rows, known = job.config.pedigree.groups, pedigree.lineage, pedigree.known
    groups, is_new = np.full((len(rows), 2), UNKNOWN, np.int32), rows >= pedigree.evaluated
    groups[~is_new] = np.column_stack([old.sire_group[rows[~is_new]], old.dam_group[rows[~is_new]]])
    if keys is None:
        return groups
    new, ours = rows[is_new], load_group_names(job)["group"].to_pylist()
    if keys.by and not keys.years:
        found, names = single_group(pedigree.parents[is_new])
    elif keys.years is None:
        named = np.full((len(known.sire) - pedigree.evaluated, 2), UNKNOWN, np.int32)
        named[listed[listed >= pedigree.evaluated] - pedigree.evaluated] = given[listed >= pedigree.evaluated]
        found = np.maximum(FIRST_NAMED_GROUP - named[new - pedigree.evaluated], UNKNOWN)
        names = job.config.pedigree.named_groups
    else:
        year = np.where(known.birth_year[new] >= 0, known.birth_year[new], old.birth_year.max())
        male = flags(pc.equal(one_array(known.sex.take(new)), "M"))
        found, names = groups_by_year(pedigree.parents[is_new], male, year, keys.years)
    for column in keys.by:
        classes = Classes.of(pedigree.parents, pedigree.labels(job, column, rows))
        found, names = divided(found, names, classes.number[is_new], classes.names)
    if keys.by and (absent := [name for name in names if name not in ours]):
        log.warning(
            "predict: the evaluation has no group %s, so those unknown parents count as 0; check `%s` in --pedigree",
            *(", ".join(absent[:10]), "` and `".join(keys.by)),
        )
    groups[is_new] = np.array([*(ours.index(name) if name in ours else UNKNOWN for name in names), UNKNOWN])[found]
    return np.where(pedigree.parents < 0, groups, UNKNOWN)
