"""Find the IDs that stand for an unknown parent. Taken for an animal, one would make half-sibs of all the founders."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rrtdm_cli.model.schema.inputs import Allowed
from rrtdm_cli.pedigree.order import DAM, ROLES, SIRE, progeny_counts
from rrtdm_cli.pedigree.pedigree import UNKNOWN
from rrtdm_cli.reader.arrow_arrays import flags
from rrtdm_cli.reader.tables import is_among
from rrtdm_cli.records.checks.doubts import MOST_NAMED, Doubt, counted
from rrtdm_cli.records.checks.spellings import is_filler, is_lone_nines, may_mean_nothing

# A donor of embryos may have a few hundred progeny, but then her birth or her parents are on record.
_MOST_OF_AN_UNRECORDED_DAM, _MOST_OF_ANY_DAM = 50, 500
_LONGEST_USE = {SIRE: 25, DAM: 18}  # years, between the first and the last tenth of the progeny
_ENOUGH_PROGENY = 10
_MANY_SLIPS = 100
_SUSPECTS = 30  # a placeholder that matters is among the parents with most progeny


@dataclass(frozen=True)
class Parentage:
    """The pedigree before any link is cut. The animals with a line come first."""

    ids: pa.Array
    parents: np.ndarray  # (animals with a line, 2)
    birth_year: np.ndarray  # of every animal; NaN if unknown


def placeholder_doubts(pedigree: Parentage, allow: Allowed, place: Callable[[int], str]) -> Iterator[Doubt]:
    """`place` gives an animal's line. One sign is a warning, and two together are taken as proof."""
    ids, parents = pedigree.ids, pedigree.parents
    progeny = np.array([progeny_counts(parents[:, role], len(ids)) for role in (SIRE, DAM)])
    unrecorded = np.isnan(pedigree.birth_year)
    own = np.arange(len(parents), dtype=np.int32)[:, None]
    unrecorded[: len(parents)] &= np.all((parents < 0) | (parents == own), axis=1)

    nameless = np.flatnonzero(unrecorded & progeny.any(axis=0))
    spelled = nameless[may_mean_nothing(ids.take(nameless))]
    # A line of its own says that `NULL` or `-1` is meant, but programs also write one for their filler.
    spelled = spelled[(spelled >= len(parents)) | is_filler(ids.take(spelled))]
    busiest = [_largest(counts, nameless) for counts in progeny]
    busiest += [_largest(counts, np.flatnonzero(counts > _ENOUGH_PROGENY)) for counts in (progeny[DAM], progeny.min(0))]
    suspects = np.unique(np.concatenate([spelled, *busiest]))
    meant = [text for column in ("animal", *ROLES) for text in allow.values.get(column, [])]
    suspects = suspects[~flags(is_among(ids.take(suspects), meant))]

    signs = _Signs(pedigree, progeny, unrecorded, suspects)
    nines = is_lone_nines(ids.take(suspects), ids) & unrecorded[suspects] & (progeny[:, suspects].sum(axis=0) > 2)
    doubts = []
    for suspect, is_nines in zip(suspects, nines, strict=True):
        looks_it = bool(is_nines or suspect in spelled)
        found = list(signs.of(suspect))
        if found or looks_it:
            role = int(progeny[DAM, suspect] > progeny[SIRE, suspect])
            first = np.argmax(parents[:, role] == suspect)
            message = (
                f"{place(int(first))}: the {ROLES[role]} is '{ids[suspect]}', as on "
                f"{counted(progeny[role, suspect], 'line')} in all. It {', and '.join(found or ['looks like a code'])}"
                "; if it means an unknown parent, list it in `pedigree.unknown` or as a group in "
                f"`pedigree.groups.named`, and if it is one animal, in `pedigree.allow.values.{ROLES[role]}`"
            )
            doubts.append(Doubt(message, looks_it or len(found) > 1 or signs.is_of_both_sexes(suspect)))
    yield from sorted(doubts, key=lambda doubt: not doubt.sure)[: 3 * MOST_NAMED]


def _largest(counts: np.ndarray, among: np.ndarray) -> np.ndarray:
    among = among[counts[among] > 1]
    return among[np.argsort(-counts[among], kind="stable")[:_SUSPECTS]]


class _Signs:
    """What the data show against a parent."""

    def __init__(self, pedigree: Parentage, progeny: np.ndarray, unrecorded: np.ndarray, suspects: np.ndarray) -> None:
        self._unrecorded = unrecorded
        self._parents, self._year, self._progeny = pedigree.parents, pedigree.birth_year, progeny
        is_suspect = np.zeros(len(pedigree.ids) + 1, bool)
        is_suspect[suspects] = True
        self._young = [np.flatnonzero(is_suspect[np.maximum(column, -1)]) for column in pedigree.parents.T]
        self._unknown = np.count_nonzero(pedigree.parents == UNKNOWN, axis=0)
        self._parents_in_role = np.count_nonzero(progeny, axis=1)
        dams = progeny[DAM][progeny[DAM] > 0]
        self._of_a_busy_dam = np.quantile(dams, 0.9, method="lower") if len(dams) else 0

    def is_of_both_sexes(self, parent: int) -> bool:
        """A slip in one line makes a bull a dam once or twice, and is left to the repairs."""
        young = self._progeny_of(parent, SIRE)
        twice_on_a_line = np.sum(self._parents[young, DAM] == parent)
        return bool(self._progeny[:, parent].min() >= _MANY_SLIPS or (self._unrecorded[parent] and twice_on_a_line > 1))

    def of(self, parent: int) -> Iterator[str]:
        (as_sire, as_dam), unrecorded = self._progeny[:, parent], self._unrecorded[parent]
        if self.is_of_both_sexes(parent):
            yield f"is the sire of {as_sire:,} animals and the dam of {as_dam:,}"
        if as_dam > max(_MOST_OF_AN_UNRECORDED_DAM if unrecorded else _MOST_OF_ANY_DAM, 10 * self._of_a_busy_dam):
            yield "has far more progeny than other dams"
        role = int(as_dam > as_sire)
        young = self._progeny_of(parent, role)
        if not unrecorded or len(young) < 3:
            return
        years = self._year[young][~np.isnan(self._year[young])]
        if len(years) >= _ENOUGH_PROGENY and np.ptp(np.quantile(years, [0.1, 0.9])) > _LONGEST_USE[role]:
            yield f"has no birth of its own, but progeny born from {years.min():.0f} to {years.max():.0f}"
        mates = self._parents[young, 1 - role]
        if len(young) >= _ENOUGH_PROGENY and self._parents_in_role[role] > 2:
            founders = np.sum(mates == UNKNOWN)
            if self._unknown[role] < 0.1 * len(young) and founders >= max(3, 0.9 * self._unknown[1 - role]):
                yield f"is the {ROLES[role]} of the founders"
            if (inbred := np.isin(mates, young).sum()) >= max(_ENOUGH_PROGENY, 0.2 * len(young)) and role == DAM:
                yield f"has {inbred:,} progeny by her own sons"

    def _progeny_of(self, parent: int, role: int) -> np.ndarray:
        return self._young[role][self._parents[self._young[role], role] == parent]
