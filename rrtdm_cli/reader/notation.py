"""Decide a column's decimal mark, or its order of day and month, from the column and never from one row."""

import threading
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader.arrow_arrays import TEXT
from rrtdm_cli.reader.dates import (
    DAY_FIRST,
    MONTH_FIRST,
    date_advice,
    distinct_days,
    orders_that_fit,
    parse_day,
    plausible,
)
from rrtdm_cli.reader.numbers import decimal_evidence, has_mark, parse_numbers
from rrtdm_cli.reader.table_files import TableFile

_SAMPLE_ROWS = 5000


class Notation:
    """A column is searched from its top when a row first needs the answer, and only until a row settles it."""

    def __init__(self, file: TableFile) -> None:
        self._file = file
        self._decided: dict[tuple[str, str], str] = {}
        self._lock = threading.Lock()

    def numbers(self, column: str, texts: pa.Array) -> pa.Array:
        if given := self._file.form.decimal:
            return parse_numbers(texts, given, thousands=True)
        return parse_numbers(texts, self._once(self._decimal_mark, column) if has_mark(texts) else ".", thousands=False)

    def dates(self, column: str, texts: pa.Array, lines: np.ndarray) -> pa.Array:
        form = self._file.form.date_format
        if form is None:
            try:
                texts[:100].cast(pa.date32())  # Arrow is slow to fail on every row
                return plausible(texts.cast(pa.date32()))
            except pa.ArrowInvalid:
                pass
        days, places = distinct_days(texts)
        if form is None and len(days) > 1 and all(date_advice(day, "") for day in days if day != "0"):
            place = int(days[0] == "0")
            raise InputError(
                f"{self._file.path}, line {lines[pc.index(places, place).as_py()]}: `{column}` is {days[place]}, "
                f"{date_advice(days[place], self._file.form.key)}"
            )
        if form is None and any(map(orders_that_fit, days)):
            form = self._once(self._day_order, column)
            for place, day in enumerate(days):
                if (orders := orders_that_fit(day)) and form not in orders:
                    raise InputError(
                        f"{self._file.path}, line {lines[pc.index(places, place).as_py()]}: `{column}` is {day}, but "
                        f"other dates of the column are {form}; mend it, or set `{self._file.form.key}.date_format`"
                    )
        return pa.array([parse_day(day, form) for day in days], pa.date32()).take(places)

    def _once(self, decide: Callable[[str], str], column: str) -> str:
        with self._lock:
            if (decide.__name__, column) not in self._decided:
                self._decided[decide.__name__, column] = decide(column)
            return self._decided[decide.__name__, column]

    def _day_order(self, column: str) -> str:
        example = ""
        for piece in self._file.pieces([column]):
            (texts,), lines = piece()
            days, places = distinct_days(texts.cast(TEXT))
            fits = [orders_that_fit(day) for day in days]
            day_first, month_first = fits.count((DAY_FIRST,)), fits.count((MONTH_FIRST,))
            if day_first or month_first:
                return DAY_FIRST if day_first >= month_first else MONTH_FIRST
            for place, day in enumerate(days):
                if not example and fits[place] and parse_day(day, DAY_FIRST) != parse_day(day, MONTH_FIRST):
                    example = f"line {lines[pc.index(places, place).as_py()]}: `{column}` is {day}"
        if not example:
            return DAY_FIRST  # both orders give the same dates
        raise InputError(
            f"{self._file.path}, {example}, and no date of the column shows whether day or month comes first; "
            f"set `{self._file.form.key}.date_format` to {DAY_FIRST} or {MONTH_FIRST}"
        )

    def _decimal_mark(self, column: str) -> str:
        doubts: dict[str, str] = {}
        for piece in self._file.pieces([column]):
            (texts,), lines = piece()
            votes = {}
            for mark in ".,":
                votes[mark], doubtful = decimal_evidence(texts.cast(TEXT), mark)
                if doubtful is not None:
                    doubts.setdefault(mark, f"line {lines[doubtful]}: `{column}` is {texts[doubtful]}")
            if any(votes.values()):
                return max(votes, key=votes.__getitem__)
        usual = self._usual_mark() if doubts else "."
        for mark, doubt in doubts.items():
            if mark != usual:
                raise InputError(
                    f"{self._file.path}, {doubt}, where the mark may stand for decimals or for thousands; "
                    f"set `{self._file.form.key}.decimal` to point or comma"
                )
        return usual or "."

    def _usual_mark(self) -> str | None:
        """What the first rows of the other columns use."""
        columns, _ = next(self._file.pieces([name for name, kind in self._file.types.items() if kind == TEXT]))()
        used = [mark for mark in ".," if any(decimal_evidence(texts[:_SAMPLE_ROWS], mark)[0] for texts in columns)]
        if not used and self._file.separator != ";":
            return "."
        return used[0] if len(used) == 1 else None
