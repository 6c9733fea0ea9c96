"""Unknown-parent groups, and the birth years that they go by."""

from collections.abc import Sequence

import numpy as np

from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.pedigree.pedigree import UNKNOWN

YEARS_BEFORE_FIRST_PROGENY = 3
PATHS = ("sire_of_male", "dam_of_male", "sire_of_female", "dam_of_female")
NO_CLASS = "(none)"

# Among parents' numbers, named group k is written FIRST_NAMED_GROUP - k.
FIRST_NAMED_GROUP = UNKNOWN - 1


@hot_kernel
def _infer_years(parents: np.ndarray, given: np.ndarray, year: np.ndarray) -> None:
    for animal in range(len(parents) - 1, -1, -1):
        inferred = year[animal] - YEARS_BEFORE_FIRST_PROGENY
        for role in range(2):
            parent = parents[animal, role]
            if inferred > 0 and parent >= 0 and given[parent] < 0 and not 0 < year[parent] <= inferred:
                year[parent] = inferred


def birth_years(parents: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The given year, or else three years before the oldest progeny's, given or inferred. Parents come first."""
    given = given.astype(np.int32)
    year = given.copy()
    _infer_years(parents, given, year)
    return year


def groups_by_year(
    parents: np.ndarray, male: np.ndarray, birth_year: np.ndarray, breaks: Sequence[float]
) -> tuple[np.ndarray, list[str]]:
    """Each unknown parent's group, shaped like `parents`, and the groups' names."""
    animal, role = np.nonzero(parents < 0)
    year_class = np.maximum(np.searchsorted(breaks, birth_year[animal], side="right") - 1, 0)
    groups = np.full(parents.shape, UNKNOWN, np.int32)
    groups[animal, role] = (np.where(male[animal], 0, 2) + role) * len(breaks) + year_class
    return _only_used(groups, [f"{path}_{start:.10g}" for path in PATHS for start in breaks])


def single_group(parents: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """All unknown parents together, without a name, for `divided` to part."""
    return np.where(parents < 0, np.int32(0), np.int32(UNKNOWN)), [""]


def divided(
    groups: np.ndarray, names: Sequence[str], classes: np.ndarray, labels: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """Part each group by the class of the unknown parents' progeny. A negative class is named NO_CLASS."""
    animal, role = np.nonzero(groups >= 0)
    labels = [*labels, NO_CLASS]
    pairs = groups[animal, role] * np.int64(len(labels)) + classes[animal] % len(labels)
    used, finer = np.unique(pairs, return_inverse=True)
    groups = groups.copy()
    groups[animal, role] = finer
    parts = zip(*np.divmod(used, len(labels)), strict=True)
    return groups, ["_".join(filter(None, (names[group], labels[own]))) for group, own in parts]


def named_groups(parents: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Like `groups_by_year`. A parent that is merely unknown has no group."""
    return _only_used(np.maximum(FIRST_NAMED_GROUP - parents, UNKNOWN), names)


def _only_used(groups: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    used = np.unique(groups[groups >= 0])
    number = np.full(len(names) + 1, UNKNOWN, np.int32)  # UNKNOWN indexes the spare last entry
    number[used] = np.arange(len(used))
    return number[groups], [names[group] for group in used]
