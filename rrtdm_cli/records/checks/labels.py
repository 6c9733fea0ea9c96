"""Count a column's labels, and find those that stand for nothing or are spelled in two ways."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.kernels.distinct_rows import distinct_rows
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.model.schema.inputs import Allowed
from rrtdm_cli.reader.arrow_arrays import TEXT, flags
from rrtdm_cli.reader.tables import as_text, is_among
from rrtdm_cli.records.checks.doubts import MOST_NAMED, Doubt, counted
from rrtdm_cli.records.checks.spellings import is_lone_nines, is_null_word, may_mean_nothing, plain_forms, twins

_MANY_LABELS = 5
_MOST_ANIMALS_ROWS = 50  # an ID with the rows of more animals than this is no single dam's


@dataclass(frozen=True)
class Labels:
    """Distinct ones. Place 0 stands for rows that were judged before."""

    texts: pa.Array
    counts: np.ndarray
    places: np.ndarray  # of the first row

    @classmethod
    def of(cls, values: pa.Array, places: np.ndarray) -> "Labels":
        first, counts, _ = distinct_rows([values])
        texts = as_text(values.take(first))
        given = flags(texts.is_valid())
        return cls(texts.drop_null(), counts[given].astype(np.int64), places[first[given]])

    @classmethod
    def joined(cls, parts: Sequence["Labels"]) -> "Labels":
        index = TextIndex()
        number = index.add(pa.chunked_array([part.texts for part in parts], TEXT))
        counts, places = (np.concatenate([getattr(part, name) for part in parts]) for name in ("counts", "places"))
        first = np.zeros(len(index), np.int64)
        first[number[places > 0][::-1]] = places[places > 0][::-1]
        return cls(index.keys(), np.bincount(number, counts, len(index)).astype(np.int64), first)


@dataclass(frozen=True)
class LabelCheck:
    labels: Labels
    column: str
    key: str  # of the table in the parameter file
    allow: Allowed
    place: Callable[[int], str]

    def of_classes(self) -> Iterator[Doubt]:
        texts = self.labels.texts
        odd = may_mean_nothing(texts)
        numbered = flags(pc.match_substring_regex(texts, r"\d")) & ~odd
        # Among words, `none` or `-` is a class like any other, and among negative numbers so is -1.
        is_code = odd & (numbered.any() and numbered.sum() + odd.sum() == len(texts))
        is_code &= not flags(pc.starts_with(texts, "-"))[numbered].any()
        is_code &= ~flags(pc.equal(texts, "-1")) | (numbered.sum() >= _MANY_LABELS)
        if np.sum(~numbered) == 1 and numbered.sum() >= _MANY_LABELS and not odd.any():
            is_code |= ~numbered
        if numbered.sum() > 1:
            is_code |= is_lone_nines(texts, texts)
        sure = is_null_word(texts)
        cure = f"if it means no value, list it in `{self.key}.missing.{self.column}`, and if it is a class, in"
        yield from self._codes(is_code | sure, sure, f"which puts them all in one class; {cure}")
        yield from self._twins()

    def of_strangers(self, rows_an_animal: float) -> Iterator[Doubt]:
        """For the IDs that the pedigree lacks."""
        texts, counts = self.labels.texts, self.labels.counts
        sure = may_mean_nothing(texts)
        is_code = sure | (is_lone_nines(texts, texts) & (counts > 5 * rows_an_animal))
        if self.column != "sire":
            runner_up = np.sort(counts)[-2] if len(counts) > 1 else 0
            is_code |= counts > max(_MOST_ANIMALS_ROWS * rows_an_animal, 5 * runner_up)
        cure = "if it means no animal, list it in `pedigree.unknown`, and if it is one, in"
        yield from self._codes(is_code, sure, f"and has no line in the pedigree; {cure}")
        yield from self._twins()

    def against(self, listed: Sequence[str], where: str) -> Iterator[Doubt]:
        """Labels that would be among those `listed` under a key, but for their form."""
        texts, wanted = self.labels.texts, pa.array(listed, TEXT)
        alike = pc.index_in(plain_forms(texts), plain_forms(wanted))
        missed = np.flatnonzero(flags(alike.is_valid()) & ~flags(is_among(texts, listed)))
        for row in missed[:MOST_NAMED] if self.column not in self.allow.spellings else ():
            yield Doubt(
                f"{self._start(row)}, which does not match the '{listed[alike[row].as_py()]}' of `{where}`; spell them "
                f"alike or list both, or if they do differ, list the column in `{self.key}.allow.spellings`"
            )

    def _start(self, row: int) -> str:
        labels = self.labels
        rows = counted(labels.counts[row], "row")
        return f"{self.place(labels.places[row])}: `{self.column}` is '{labels.texts[row]}', on {rows}"

    def _codes(self, is_code: np.ndarray, sure: np.ndarray, advice: str) -> Iterator[Doubt]:
        meant = flags(is_among(self.labels.texts, self.allow.values.get(self.column, [])))
        rows = np.flatnonzero(is_code & ~meant & (self.labels.places > 0))
        for row in rows[np.argsort(~sure[rows], kind="stable")][:MOST_NAMED]:
            yield Doubt(f"{self._start(row)}, {advice} `{self.key}.allow.values.{self.column}`", bool(sure[row]))

    def _twins(self) -> Iterator[Doubt]:
        labels = self.labels
        if self.column in self.allow.spellings:
            return
        later, earlier = twins(labels.texts)
        new = labels.places[later] > 0
        if new.any():
            row, other = later[new][0], earlier[new][0]
            there = self.place(labels.places[other]) if labels.places[other] else "earlier records"
            more = f", and {counted(new.sum() - 1, 'more label')} likewise" * bool(new.sum() > 1)
            yield Doubt(
                f"{self._start(row)}, but '{labels.texts[other]}' on {labels.counts[other]:,} ({there}){more}. They "
                f"count as different; spell them alike, or if they are, list the column in `{self.key}.allow.spellings`"
            )
