"""Columns that are computed from others."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.model.schema.inputs import Derivation
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, without
from rrtdm_cli.reader.numbers import number_or_none
from rrtdm_cli.reader.tables import place_among

DAYS_IN_MONTH = 30.4375
_FEW_BREAKS = 32  # comparing with each is then quicker than a search


def doubles(values: pa.Array) -> np.ndarray:
    """NaN where null."""
    return np.asarray(values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def from_dates(name: str, columns: Mapping[str, pa.Array]) -> pa.Array:
    """An automatic column that needs only its own row."""
    if name == "dim":
        return _days_between(columns["calving_date"], columns["test_date"])
    if name == "calving_age":
        days = _days_between(columns["birth_date"], columns["calving_date"])
        return _by_day(days, lambda each: pc.floor(pc.divide(each, DAYS_IN_MONTH)))
    event, part = name.split("_")
    of_date = pc.year if part == "year" else pc.month
    return _by_day(columns[f"{event}_date"].cast(pa.int32()), lambda each: of_date(each.cast(pa.date32())))


def _by_day(days: pa.Array, function: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """A whole number that is worked out once for each day, not for each row."""
    first, last = (limit.as_py() or 0 for limit in pc.min_max(days).values())
    table = function(pa.array(np.arange(first, last + 1, dtype=np.int32))).cast(pa.int32())
    return pc.take(table, pc.subtract(days, pa.scalar(first, pa.int32())), boundscheck=False)


def derive(rule: Derivation, columns: Mapping[str, pa.Array]) -> tuple[pa.Array, np.ndarray, str]:
    """The new column, the rows for which it cannot be computed, and why not."""
    sources = [columns[name] for name in rule.sources]
    if rule.breaks is not None:
        return classes(sources[0], rule.breaks), np.zeros(len(sources[0]), bool), ""
    if rule.values is not None:
        values = _look_up(sources[0], rule.values, rule.default)
        return values, flags(pc.and_(sources[0].is_valid(), values.is_null())), f"{rule.lookup} is not in the lookup"
    factors = [source.cast(pa.float64(), safe=False) for source in sources]
    if rule.product:
        values = pc.multiply(reduce(pc.multiply, factors), 1.0 if rule.times is None else rule.times)
        cause = f"{' times '.join(rule.product)} is too large"
    else:
        values = pc.add(pc.log2(pc.divide(factors[0], 100.0)), 3.0)
        cause = f"{rule.somatic_cell_score} is 0 or less, which has no score"
    undefined = flags(pc.invert(pc.is_finite(values)))
    return without(values, undefined), undefined, cause


def classes(values: pa.Array, breaks: Sequence[float]) -> pa.Array:
    """Class k starts at the k-th break; 0 is below the first, and -1 is an empty value."""
    numbers = doubles(values)
    if len(breaks) <= _FEW_BREAKS:
        found = sum((numbers >= start).view(np.int8) for start in breaks)
    else:
        found = np.searchsorted(breaks, numbers, side="right") * ~np.isnan(numbers)
    return pa.array((found - np.isnan(numbers).view(np.int8)).astype(np.int32))


def _look_up(keys: pa.Array, values: Mapping[str, str], default: str | None) -> pa.Array:
    texts = [*values.values(), default]
    numbers = [None if text is None or re.match(r"0\d", text) else number_or_none(text) for text in texts]
    results = pa.array(numbers, pa.float64()) if numbers.count(None) == texts.count(None) else pa.array(texts, TEXT)
    return results.take(place_among(keys, list(values)).fill_null(len(values)))


def _days_between(earlier: pa.Array, later: pa.Array) -> pa.Array:
    return pc.subtract(later.cast(pa.int32()), earlier.cast(pa.int32()))
