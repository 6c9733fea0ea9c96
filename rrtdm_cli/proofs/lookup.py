"""An effect's solutions, looked up by their keys."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.equations.packing.level_numbering import ColumnCodes, is_text
from rrtdm_cli.kernels.key_index import RowIndex
from rrtdm_cli.model.schema.models import Effect


@dataclass(frozen=True)
class Lookup:
    keys: pa.Table
    values: np.ndarray  # (levels, coefficients)
    # By the types of the columns that are looked up, which decide how they are compared.
    _indexes: dict[tuple[pa.DataType, ...], tuple[list[ColumnCodes], RowIndex]] = field(default_factory=dict)

    def rows(self, keys: pa.Table, count: int) -> np.ndarray:
        """The level of each of `count` rows of keys, or -1."""
        found = self._find(keys) if keys.num_columns else np.zeros(count, np.int32)
        for column in keys.columns:
            found[np.asarray(column.is_null())] = -1
        return found

    def at(self, rows: np.ndarray) -> np.ndarray:
        """0 for -1."""
        values = np.zeros((len(rows), self.values.shape[1]))
        values[rows >= 0] = self.values[rows[rows >= 0]]
        return values

    def nearest(self, keys: pa.Table, count: int, firm: Collection[str]) -> np.ndarray:
        """Like `at`, but a level that is not there gets the mean of those that differ from it in the fewest columns.

        The `firm` columns count before all others, and among numbers the closest wins: a new year takes the last one.
        """
        rows = self.rows(keys, count)
        values, missing = self.at(rows), np.flatnonzero(rows < 0)
        if not len(missing) or not len(self.values):
            return values
        own, theirs = np.split(self._ranks(keys.take(missing)), [len(self.values)])
        weights = np.array([100.0 if name in firm else 1.0 for name in keys.column_names])
        ordered = np.array([not is_text(column.type) for column in self.keys.columns]) / (
            100 * len(rows) + 100 * len(own)
        )
        distinct, place = np.unique(theirs, axis=0, return_inverse=True)
        borrowed = np.empty((len(distinct), values.shape[1]))
        for number, level in enumerate(distinct):
            distance = (own != level) @ weights + np.abs(own - level) @ ordered
            borrowed[number] = self.values[distance <= distance.min() * (1 + 1e-14)].mean(axis=0)
        values[missing] = borrowed[place.ravel()]
        return values

    def for_records(self, records: pa.Table, effect: Effect, firm: Collection[str]) -> np.ndarray:
        """A level that is not there is 0 if it is random, and else the `nearest`."""
        keys = records.select(effect.by)
        if effect.type == "fixed":
            return self.nearest(keys, len(records), firm)
        return self.at(self.rows(keys, len(records)))

    def _find(self, keys: pa.Table) -> np.ndarray:
        def encoded(codes: list[ColumnCodes], table: pa.Table) -> np.ndarray:
            return np.column_stack([one.encode(column) for one, column in zip(codes, table.columns, strict=True)])

        if (kinds := tuple(keys.schema.types)) not in self._indexes:
            codes = [ColumnCodes({kind, own}) for kind, own in zip(kinds, self.keys.schema.types, strict=True)]
            self._indexes[kinds] = codes, RowIndex(len(codes))
            self._indexes[kinds][1].add(encoded(codes, self.keys))
        codes, index = self._indexes[kinds]
        return index.find(encoded(codes, keys))

    def _ranks(self, keys: pa.Table) -> np.ndarray:
        """(own levels and then these keys, columns)."""
        both = pa.concat_tables([self.keys, keys.cast(self.keys.schema)])
        return np.column_stack([np.asarray(pc.rank(column, tiebreaker="dense"), np.int64) for column in both.columns])


def parent_averages(known: Lookup, own: np.ndarray, parents: list[np.ndarray], herd: np.ndarray) -> np.ndarray:
    """For records whose cows and `parents` have these rows of `known`, or -1.

    A parent that is not known counts as the mean over the herd's records whose cows are.
    """
    totals = np.zeros((herd.max() + 1, known.values.shape[1]))
    np.add.at(totals, herd, known.at(own))
    mates = (totals / np.maximum(np.bincount(herd, own >= 0), 1)[:, None])[herd]
    return sum(((known.at(parent) - mates) / 2 * (parent >= 0)[:, None] for parent in parents), mates)
