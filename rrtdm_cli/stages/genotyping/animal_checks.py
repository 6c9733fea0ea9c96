"""Decide which animals' genotypes are used, and say why the others' are not."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.genomics.checks.call_counts import Calls, call_rates
from rrtdm_cli.genomics.checks.parentage import Conflicts, Relatives, find_conflicts, likely_parents
from rrtdm_cli.genomics.checks.repeats import Repeats, choose_samples
from rrtdm_cli.genomics.checks.stored_calls import PackedCalls, close_animals
from rrtdm_cli.genomics.packed_calls import Genotypes
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.model.schema.genotypes import GenotypeLimits
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, one_array
from rrtdm_cli.records.animals import likeness
from rrtdm_cli.records.checks.doubts import Doubt, counted
from rrtdm_cli.stages.genotyping.cohort import Cohort

USED, CALL_RATE, ABSENT, UNLIKE, WITH_PARENT, WITH_PROGENY = range(6)
REASONS = (
    None,
    "low call rate",
    "not in the pedigree",
    "repeated with unlike calls",
    "conflicts with a parent",
    "conflicts with its progeny",
)


@dataclass(frozen=True)
class KnownAnimals:
    """By row of a pedigree."""

    ids: pa.ChunkedArray
    sire: np.ndarray  # rows, or -1
    dam: np.ndarray
    sex: pa.ChunkedArray  # M, F or null
    birth_year: np.ndarray  # as given, or -1


@dataclass(frozen=True)
class CheckedAnimals:
    sample: np.ndarray  # of the used animals
    row: np.ndarray  # theirs in the pedigree
    table: pa.Table  # `animals.parquet`
    conflicts: pa.Table
    doubts: list[Doubt]


def check_animals(
    cohort: Cohort,
    markers: np.ndarray,
    known: KnownAnimals,
    limits: GenotypeLimits,
    spellings: bool = True,
    stored: Genotypes | None = None,
) -> CheckedAnimals:
    """Over these `markers`. With `spellings`, say if an absent ID is like a known one.

    The `stored` animals of an evaluation, at the same markers, count as parents too.
    """
    index = TextIndex()
    animal = index.add(cohort.ids)
    ids, rate = index.keys(), call_rates(cohort, markers)
    repeats = choose_samples(cohort, markers, animal, rate, limits.animal_call_rate)
    best, row = repeats.best, rows_of(ids, known.ids)
    unlike = np.isin(np.arange(len(ids)), animal[repeats.spare[repeats.contradicts]])
    reason = np.select([rate[best] < limits.animal_call_rate, row < 0, unlike], [CALL_RATE, ABSENT, UNLIKE], USED)

    usable = best[reason == USED], row[reason == USED]
    if stored is None:
        conflicts, likely, searched = _parentage(cohort, markers, _relatives(cohort.samples, *usable, known), limits)
        names = cohort.ids
    else:
        conflicts, likely, searched, names = _parentage_with_stored(cohort, stored, *usable, known, limits)
    reason[animal[conflicts.progeny[~conflicts.parent_blamed]]] = WITH_PARENT
    reason[animal[conflicts.parent[conflicts.parent_blamed]]] = WITH_PROGENY

    def some(mask: np.ndarray) -> str:
        first = int(mask.argmax())
        return f"{mask.sum():,} of {counted(len(ids), 'animal')}, such as {ids[first]} in {cohort.file_of(best[first])}"

    doubts = list(_repeat_doubts(cohort, repeats, animal))
    if (low := reason == CALL_RATE).any():
        doubts.append(Doubt(f"genotypes: not used for a call rate below {limits.animal_call_rate:g}: {some(low)}"))
    if (absent := reason == ABSENT).any():
        hint = likeness(ids.filter(absent), one_array(known.ids)) if spellings else ""
        doubts.append(Doubt(f"genotypes: not used for want of a line in the pedigree: {some(absent)}{hint}"))
    pairs = pa.table(
        {
            "animal": names.take(conflicts.progeny),
            "parent": names.take(conflicts.parent),
            "share": conflicts.share,
            "likely_parent": names.take(pa.array(likely, mask=likely < 0)),
        }
    )
    if len(pairs):
        doubts.append(_conflict_doubt(conflicts, pairs, reason, searched))
    used = reason == USED
    table = {"animal": ids, "call_rate": rate[best], "used": used, "reason": pa.array(REASONS, TEXT).take(reason)}
    return CheckedAnimals(best[used], row[used], pa.table(table), pairs, doubts)


def _parentage(
    calls: Calls, markers: np.ndarray, relatives: Relatives, limits: GenotypeLimits
) -> tuple[Conflicts, np.ndarray, int]:
    conflicts = find_conflicts(calls, markers, relatives.parents, limits.conflicts)
    return conflicts, *likely_parents(calls, markers, conflicts, relatives, limits.conflicts)


def _parentage_with_stored(
    cohort: Cohort, stored: Genotypes, sample: np.ndarray, row: np.ndarray, known: KnownAnimals, limits: GenotypeLimits
) -> tuple[Conflicts, np.ndarray, int, pa.Array]:
    """Only the stored parents and likely parents are read. They follow the cohort's samples. Adds all the IDs."""
    markers = np.arange(len(stored.marker))
    calls = PackedCalls.of(cohort, stored.marker)
    columns = np.flatnonzero(np.isin(stored.animal, [known.sire[row], known.dam[row]]))

    def relatives() -> Relatives:
        samples = np.append(sample, cohort.samples + np.arange(len(columns)))
        return _relatives(calls.samples, samples, np.append(row, stored.animal[columns]), known)

    calls = calls.beside(stored, columns)
    parents = relatives().parents
    parents[cohort.samples :] = -1  # the evaluation has tested these
    conflicts = find_conflicts(calls, markers, parents, limits.conflicts)
    # A stored parent has passed the evaluation's checks, with progeny that are not counted here.
    conflicts = replace(conflicts, parent_blamed=conflicts.parent_blamed & (conflicts.parent < cohort.samples))
    may_be = _relatives(len(stored.animal), np.arange(len(stored.animal)), stored.animal, known).may_be
    close, screened = close_animals(calls, conflicts, stored, may_be, limits.conflicts)
    more = np.setdiff1d(close, columns)
    calls, columns = calls.beside(stored, more), np.append(columns, more)
    likely, searched = likely_parents(calls, markers, conflicts, relatives(), limits.conflicts)
    names = one_array(known.ids.take(stored.animal[columns])).cast(cohort.ids.type)
    return conflicts, likely, min(screened, searched), pa.concat_arrays([cohort.ids, names])


def rows_of(ids: pa.Array, known: pa.ChunkedArray) -> np.ndarray:
    """The pedigree is looked up among the genotyped, who are far fewer."""
    place = pc.index_in(known, ids).fill_null(-1).to_numpy()
    row = np.full(len(ids), -1, np.int32)
    row[place[place >= 0]] = np.flatnonzero(place >= 0)
    return row


def _relatives(samples: int, sample: np.ndarray, row: np.ndarray, known: KnownAnimals) -> Relatives:
    """Among the usable animals, which have these samples and rows."""
    sample_of = np.full(len(known.sire) + 1, -1, np.int32)  # the last is the unknown parent's
    sample_of[row] = sample
    parents, born = np.full((samples, 2), -1), np.full(samples, -1)
    parents[sample] = sample_of[np.column_stack([known.sire[row], known.dam[row]])]
    born[sample] = known.birth_year[row]
    sex, may_be = one_array(known.sex.take(row)), np.zeros((2, samples), bool)
    may_be[:, sample] = [~flags(pc.equal(sex, other)) for other in "FM"]
    return Relatives(parents, may_be, may_be[0] != may_be[1], born)


def _repeat_doubts(cohort: Cohort, repeats: Repeats, animal: np.ndarray) -> Iterator[Doubt]:
    wrong = np.isin(animal[repeats.spare], animal[repeats.spare[repeats.contradicts]])
    for mask, fate in (
        (repeats.contradicts, "with unlike calls, and not used until the wrong sample is removed"),
        (~wrong, "and the sample with the most calls is taken"),
    ):
        if mask.any():
            spare = repeats.spare[mask]
            files = dict.fromkeys(
                str(cohort.file_of(one)) for one in sorted([repeats.best[animal[spare[0]]], spare[0]])
            )
            yield Doubt(
                f"genotypes: given more than once, {fate}: {counted(len(np.unique(animal[spare])), 'animal')}, such as "
                f"{cohort.ids[spare[0]]} in {' and '.join(files)}, whose calls differ in {repeats.unlike[mask][0]:.1%}"
            )


def _conflict_doubt(conflicts: Conflicts, pairs: pa.Table, reason: np.ndarray, searched: int) -> Doubt:
    solved = flags(pairs["likely_parent"].is_valid())
    first = pairs.slice(int(solved.argmax()), 1).to_pylist()[0]
    message = (
        f"genotypes: {len(pairs):,} of {conflicts.tested:,} pairs of progeny and parent conflict, such as "
        f"{first['animal']} and {first['parent']}, with {first['share']:.1%} opposite homozygotes"
    )
    if solved.any():
        message += f", where the likely parent is {first['likely_parent']}"
    progeny, parents = (int(np.count_nonzero(reason == code)) for code in (WITH_PARENT, WITH_PROGENY))
    message += f"; the genotypes of {progeny:,} progeny and {counted(parents, 'parent')} are not used"
    if searched < len(pairs):
        message += f"; likely parents were sought for the first {searched:,} only"
    if 2 * len(pairs) > conflicts.tested >= 10:
        message += "; so many suggest that the IDs are shuffled"
    return Doubt(f"{message}; mend the pedigree or the samples' names from conflicts.parquet")
