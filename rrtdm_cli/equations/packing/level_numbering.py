"""Number the levels of an effect as the records stream by."""

import math

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.equations.packed import LevelPlaces
from rrtdm_cli.kernels.distinct_rows import distinct_rows
from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.kernels.key_index import RowIndex, TextIndex

_NOWHERE = 2**31 - 1


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_dictionary(kind) or pa.types.is_string(kind) or pa.types.is_large_string(kind))


class ColumnCodes:
    """A column's values as 64-bit integers, and back."""

    def __init__(self, kinds: set[pa.DataType]) -> None:
        """Columns of several `kinds` are compared as text."""
        self._kind = next(iter(kinds))
        self._texts = TextIndex() if len(kinds) > 1 or is_text(self._kind) else None

    def encode(self, column: pa.Array) -> np.ndarray:
        """Any code for a null."""
        if self._texts is not None and is_text(column.type):
            return self._texts.add(column)
        if self._texts is not None:
            column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
            first, _, number = distinct_rows([column])
            return self._texts.add(column.take(first).cast(pa.large_string())).take(number)
        if pa.types.is_floating(self._kind):
            return (column.cast(pa.float64()).fill_null(0).to_numpy() + 0.0).view(np.int64)  # -0 is 0
        return column.cast(self._integer).fill_null(0).to_numpy()

    def decode(self, codes: np.ndarray) -> pa.Array:
        if self._texts is not None:
            return self._texts.keys().take(codes)
        if pa.types.is_floating(self._kind):
            return pa.array(np.ascontiguousarray(codes).view(np.float64)).cast(self._kind)
        return pa.array(codes).cast(self._integer).cast(self._kind)

    def ranks(self) -> np.ndarray:
        """Of each text, from 1."""
        assert self._texts is not None
        return np.asarray(pc.rank(self._texts.keys()), np.int32)

    def sort_keys(self, codes: np.ndarray) -> np.ndarray:
        if self._texts is not None:
            return self.ranks()[codes]
        return np.ascontiguousarray(codes).view(np.float64) if pa.types.is_floating(self._kind) else codes

    @property
    def _integer(self) -> pa.DataType:
        return pa.int32() if pa.types.is_date32(self._kind) else pa.int64()


class Levels:
    """The levels of a fixed effect, or of correlated random ones, whose `by` columns match place for place."""

    def __init__(self, by: list[list[str]], schema: pa.Schema) -> None:
        self._codes = [ColumnCodes({schema.field(name).type for name in names}) for names in zip(*by, strict=True)]
        self._index = RowIndex(len(self._codes))
        self._extents = Extents()

    def add(self, columns: list[pa.Array], places: np.ndarray, applies: np.ndarray | None = None) -> np.ndarray:
        """Each row's level, or -1 if a column is empty or `applies` is false. `places` is (rows, 3)."""
        if applies is not None and not applies.all():
            levels = np.full(len(places), -1, np.int32)
            if applies.any():
                levels[applies] = self.add([column.filter(applies) for column in columns], places[applies])
            return levels
        first, _, number = distinct_rows(columns, len(places))
        rows, wanted = np.empty((len(first), len(columns)), np.int64), np.ones(len(first), bool)
        for position, (codes, column) in enumerate(zip(self._codes, (one.take(first) for one in columns), strict=True)):
            rows[:, position] = codes.encode(column)
            if column.null_count:
                wanted &= np.asarray(column.is_valid())
        levels = self._index.add(rows, wanted).take(number)
        self._extents.grow(len(self._index))
        self._extents.widen(levels, places)
        return levels

    def finish(self, herd_numbers: np.ndarray) -> tuple[np.ndarray, pa.Table, LevelPlaces]:
        """Sort the levels by their keys: the new number of each old one and of -1, the keys and the places."""
        keys = self._index.keys()
        columns = list(zip(self._codes, keys.T, strict=True))
        order = _key_order([codes.sort_keys(column) for codes, column in columns], len(keys))
        numbers = np.full(len(keys) + 1, -1, np.int32)
        numbers[order] = np.arange(len(keys), dtype=np.int32)
        table = pa.table({str(place): codes.decode(column[order]) for place, (codes, column) in enumerate(columns)})

        places = self._extents.places(order)
        herd = herd_numbers[places.herd]
        return numbers, table, LevelPlaces(herd, places.month, places.parity)


def _key_order(columns: list[np.ndarray], rows: int) -> np.ndarray:
    """Where the columns and the row's number fit in one integer, sorting that is many times faster."""
    if rows and all(column.dtype.kind == "i" for column in columns):
        spans = [int(column.max()) - int(column.min()) + 1 for column in columns]
        if math.prod(spans) << rows.bit_length() < 1 << 63:
            packed = np.zeros(rows, np.int64)
            for column, span in zip(columns, spans, strict=True):
                packed *= span
                packed += column - column.min()
            packed = packed << rows.bit_length() | np.arange(rows)
            packed.sort()
            return packed & (1 << rows.bit_length()) - 1
    return np.lexsort(columns[::-1]) if columns else np.arange(rows)


class Extents:
    """The least and the greatest herd, month and parity of each level's records."""

    def __init__(self, levels: int = 0) -> None:
        self._extremes, self._levels = np.empty((0, 2, 3), np.int32), 0
        self.grow(levels)

    def grow(self, levels: int) -> None:
        if levels > len(self._extremes):
            larger = np.empty((2 * levels, 2, 3), np.int32)
            larger[: self._levels] = self._extremes[: self._levels]
            self._extremes = larger
        self._extremes[self._levels : levels] = [[_NOWHERE], [-1]]
        self._levels = levels

    def widen(self, levels: np.ndarray, places: np.ndarray) -> None:
        """`places` is (rows, 3)."""
        _widen(self._extremes, levels, places)

    def places(self, order: np.ndarray | None = None) -> LevelPlaces:
        least, greatest = self._extremes[: self._levels].transpose(1, 2, 0)
        # A few strays, such as a dam whose young were sold, do not spoil an effect's place in the herds.
        seen = greatest[0] >= 0
        herd, parity = (
            least[j] * (seen & (np.count_nonzero(least[j] == greatest[j]) >= 0.9 * self._levels)) for j in (0, 2)
        )
        month = (least[1] - least[1].min(initial=_NOWHERE) // 12 * 12) * seen
        return LevelPlaces(*(one if order is None else one.take(order) for one in (herd, month, parity)))


@hot_kernel
def _widen(extremes: np.ndarray, levels: np.ndarray, places: np.ndarray) -> None:
    for row in range(len(levels)):
        if levels[row] >= 0:
            level = np.uint32(levels[row])
            for j in range(3):
                if places[row, j] < extremes[level, 0, j]:
                    extremes[level, 0, j] = places[row, j]
                if places[row, j] > extremes[level, 1, j]:
                    extremes[level, 1, j] = places[row, j]
