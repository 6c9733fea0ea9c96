"""The automatic columns that follow from an animal's ancestors: its breeds, heterosis, recombination and inbreeding."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.inputs import Allowed
from rrtdm_cli.pedigree.ancestors import with_ancestors
from rrtdm_cli.pedigree.breeds import Crossing, crossing, crossing_of_matings, filled_from_progeny
from rrtdm_cli.pedigree.inbreeding import inbreeding_coefficients
from rrtdm_cli.pedigree.order import DAM, SIRE, generations, renumbered, stable_order
from rrtdm_cli.pedigree.pedigree import UNKNOWN
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT, flags
from rrtdm_cli.reader.tables import as_text
from rrtdm_cli.records.checks.doubts import Doubt, counted
from rrtdm_cli.records.checks.spellings import may_mean_nothing

BREED_PREFIX = "breed_"
INBREEDING = "inbreeding"
_OF_CROSSES = ("heterosis", "recombination")
MOST_BREEDS = 100


def needs_breeds(name: str) -> bool:
    return name in _OF_CROSSES or name.startswith(BREED_PREFIX)


def ancestry_names(config: Config, names: Iterable[str]) -> list[str]:
    """Those of these that the pedigree may give. Which breeds there are shows only once it is read."""
    return [name for name in names if name == INBREEDING or (config.pedigree.breeds and needs_breeds(name))]


@dataclass(frozen=True)
class Classes:
    """A column of the pedigree, as the class of each animal's unknown parents."""

    number: np.ndarray  # negative for none; it means nothing where both parents are known
    names: list[str]  # sorted, and only those of some unknown parent
    inferred: np.ndarray  # the animals with an unknown parent that have their class from their progeny
    differed: np.ndarray  # those of them whose progeny differ
    without: np.ndarray  # those that have none

    @classmethod
    def of(cls, parents: np.ndarray, labels: pa.Array) -> "Classes":
        """`labels` may end before the animals do."""
        encoded = as_text(labels).dictionary_encode()
        ranks = np.append(np.asarray(pc.rank(encoded.dictionary), np.int32) - 1, np.int32(UNKNOWN))
        given = np.full(len(parents), UNKNOWN, np.int32)
        given[: len(labels)] = ranks[encoded.indices.fill_null(UNKNOWN).to_numpy()]
        number, differed = filled_from_progeny(parents, given)
        founding = np.flatnonzero(np.minimum(*parents.T) < 0)
        own = number[founding]
        used, place = np.unique(own[own >= 0]), np.full(len(ranks), UNKNOWN, np.int32)
        place[used] = np.arange(len(used))
        names, inferred = encoded.dictionary.sort().take(used).to_pylist(), founding[own != given[founding]]
        return cls(place[number], names, inferred, inferred[differed[inferred]], founding[own < 0])

    def doubts(self, column: str, ids: pa.Array, consequence: str) -> Iterator[Doubt]:
        if len(self.inferred):
            count = counted(len(self.inferred), "animal")
            log.info("pedigree: `%s` is taken from the progeny for %s with an unknown parent", column, count)
        for some, what in (
            (self.differed, "take that of most of their progeny, which differ"),
            (self.without, consequence),
        ):
            if len(some):
                yield Doubt(
                    f"pedigree: `{column}` is not given for {counted(len(some), 'animal')} with an unknown parent, "
                    f"such as {ids[int(some[0])]}. They {what}; give each a line with its `{column}`"
                )


@dataclass(frozen=True)
class Ancestry:
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # for each animal of the pedigree; NaN if unknown
    used: tuple[str, ...] = ()  # those that the records take
    # Once the evaluation has been made, a new record names its cow's parents. Before, only the pedigree does.
    is_final: bool = False

    def column(self, name: str, animals: np.ndarray) -> np.ndarray:
        """An animal that the pedigree lacks is a founder of no known breed."""
        values = self.columns[name]
        return np.where(animals < len(values), values.take(animals, mode="clip"), 0.0 if name == INBREEDING else np.nan)

    def of_newcomers(self, parents: np.ndarray, theirs: np.ndarray, labels: pa.Array) -> dict[str, np.ndarray]:
        """The `used` columns for animals outside the pedigree, with these parents within it and these breeds."""
        found: dict[str, np.ndarray] = {}
        if any(map(needs_breeds, self.used)):
            names = [name for name in self.columns if name.startswith(BREED_PREFIX)]
            breeds = [name.removeprefix(BREED_PREFIX) for name in names]
            breed = pc.index_in(as_text(labels), pa.array(breeds)).fill_null(UNKNOWN).to_numpy()
            pure = np.where(breed < 0, np.nan, breed == np.arange(len(names))[:, None])
            sides = (np.where(side < 0, pure, [self.column(name, side) for name in names]) for side in theirs.T)
            found |= _crossing_columns(crossing_of_matings(*sides), breeds)
        if INBREEDING in self.used:
            everyone = np.vstack([parents, theirs])
            is_new = np.arange(len(everyone)) >= len(parents)
            lineage = np.flatnonzero(with_ancestors(everyone[:, SIRE], everyone[:, DAM], is_new))
            found[INBREEDING] = _inbreeding(renumbered(everyone, lineage))[len(lineage) - len(theirs) :]
        return found


def find_ancestry(config: Config, parents: np.ndarray, breeds: Classes | None, used: Collection[str]) -> Ancestry:
    columns: dict[str, np.ndarray] = {}
    if breeds is not None:
        key = f"{config.file}: pedigree.breeds.column"
        if not breeds.names:
            raise InputError(f"{key}: it is empty for every animal with an unknown parent; give those their breeds")
        if len(breeds.names) > MOST_BREEDS:
            raise InputError(
                f"{key}: it gives {len(breeds.names):,} breeds, such as {', '.join(breeds.names[:3])}, and the limit "
                f"is {MOST_BREEDS}; check that it is the right column, and give the rare breeds one code"
            )
        columns |= _crossing_columns(crossing(parents, breeds.number, len(breeds.names)), breeds.names)
        for name in (name for name in used if needs_breeds(name) and name not in columns):
            raise InputError(
                f"{config.file}: there is no column `{name}`, as no unknown parent has that breed; correct the key "
                f"that names it. The breeds have: {', '.join(BREED_PREFIX + breed for breed in breeds.names)}"
            )
    if INBREEDING in used:
        if not config.pedigree.inbreeding:
            raise InputError(
                f"{config.file}: pedigree.inbreeding: is false, but the column `{INBREEDING}` is used; set it to true"
            )
        columns[INBREEDING] = _inbreeding(parents)
    return Ancestry(columns, tuple(used))


def code_doubts(breeds: Classes, column: str, allow: Allowed) -> Iterator[Doubt]:
    """A code for no breed would count as one more, and give its crosses a heterosis of 1."""
    names = pa.array(breeds.names, TEXT)
    for name in names.filter(may_mean_nothing(names) | flags(pc.equal(names, "0"))).to_pylist():
        if name not in allow.values.get(column, []):
            yield Doubt(
                f"pedigree: '{name}' in `{column}` counts as a breed of its own; if it means no value, list it in "
                f"`pedigree.missing.{column}`, and if it is a breed, in `pedigree.allow.values.{column}`"
            )


def _crossing_columns(found: Crossing, breeds: list[str]) -> dict[str, np.ndarray]:
    columns = dict(zip(_OF_CROSSES, (found.heterosis, found.recombination), strict=True))
    return columns | {BREED_PREFIX + breed: one for breed, one in zip(breeds, found.fractions, strict=True)}


def _inbreeding(parents: np.ndarray) -> np.ndarray:
    """For animals in any order."""
    order, inbreeding = stable_order(generations(parents)), np.empty(len(parents))
    inbreeding[order] = inbreeding_coefficients(renumbered(parents, order))
    return inbreeding
