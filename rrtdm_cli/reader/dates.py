"""Dates as people write them. A column holds few distinct days, and each is parsed once."""

import re
from datetime import date, datetime, timedelta
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.reader.arrow_arrays import without
from rrtdm_cli.reader.table_format import DAY_ZEROS

DAY_FIRST, MONTH_FIRST = "DD/MM/YYYY", "MM/DD/YYYY"

# Databases write years such as 0001 and 9999 for "no date".
_EARLIEST, _LATEST = date(1800, 1, 1), date(2200, 1, 1)
_TIME = r"(?i)(T|,? +|:)\d{1,2}:\d\d(:\d\d([.,]\d+)?)? *([AP]M)? *(Z|UTC|[+-]\d\d(:?\d\d)?)?$"
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4})")
_DAY_NUMBER = re.compile(r"(-?\d{1,5})([.,]\d*)?")
_UNMISTAKABLE = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d{1,2})[-/.](?P<day>\d{1,2})",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<day>\d{1,2})[-/. ]*(?P<month>[a-z]{3,9})[-/., ]*(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})[. ]+(?P<day>\d{1,2}),? +(?P<year>\d{4})",
    )
]


def plausible(dates: pa.Array) -> pa.Array:
    return without(dates, pc.or_(pc.less(dates, _EARLIEST), pc.greater(dates, _LATEST)))


def distinct_days(texts: pa.Array) -> tuple[list[str], pa.Array]:
    """The distinct texts without their time of day, and each row's place among them."""
    encoded = texts.dictionary_encode()
    days = pc.replace_substring_regex(encoded.dictionary, _TIME, "").dictionary_encode()
    return days.dictionary.to_pylist(), days.indices.take(encoded.indices)


@lru_cache(maxsize=1 << 17)
def orders_that_fit(text: str) -> tuple[str, ...]:
    """Nothing unless the text is a date with day and month as numbers before the year."""
    if not _YEAR_LAST.fullmatch(text):
        return ()
    return tuple(order for order in (DAY_FIRST, MONTH_FIRST) if parse_day(text, order))


@lru_cache(maxsize=1 << 17)
def parse_day(text: str, form: str | None) -> date | None:
    """`form` is DAY_FIRST, MONTH_FIRST, a key of DAY_ZEROS or a pattern for strptime. Some texts need none."""
    day = _by_pattern(text, form) if form and "%" in form else None
    if form in DAY_ZEROS and (number := _DAY_NUMBER.fullmatch(text)):
        # An empty cell that has been through a formula is day 0, and no spreadsheet has an earlier one.
        is_day = int(number[1]) > 0 or not form.startswith("excel")
        day = DAY_ZEROS[form] + timedelta(int(number[1])) if is_day else None
    if day is None:
        day = _by_shape(text, form)
    return day if day and _EARLIEST <= day <= _LATEST else None


def date_advice(text: str, key: str) -> str | None:
    """What a text that is no date may be instead, and how to have it read."""
    if re.fullmatch(r"[1-7]\d{4}([.,]\d*)?", text):
        return (
            f"which looks like a spreadsheet's day number; set `{key}.date_format` to excel, which reads it as "
            f"{parse_day(text, 'excel')}, or to excel1904, sas, stata or r for those programs' day numbers"
        )
    if re.fullmatch(r"\d{1,2}[-/. ]?[A-Za-z]{3}[-/. ]?\d\d", text):
        return f"whose year has only two digits; set `{key}.date_format`, such as DD-MON-YY"
    return None


def _by_pattern(text: str, pattern: str) -> date | None:
    # Times of day are already cut from the text, and the marks between the fields carry no meaning.
    pattern = re.sub(r"[T, :]*%[HI].*", "", pattern)
    if re.fullmatch(r"(%[dmYy])+", pattern) and text.isdigit():
        text = text.zfill(8 if "%Y" in pattern else 6)  # a spreadsheet drops the zero of 01022006
    try:
        return datetime.strptime(re.sub("[-/.]", "/", text), re.sub("[-/.]", "/", pattern)).date()
    except ValueError:
        return None


def _by_shape(text: str, order: str | None) -> date | None:
    if order in (DAY_FIRST, MONTH_FIRST) and (match := _YEAR_LAST.fullmatch(text)):
        first, second, year = match.groups()
        return _date(year, second, first) if order == DAY_FIRST else _date(year, first, second)
    for pattern in _UNMISTAKABLE:
        if match := pattern.fullmatch(text):
            return _date(match["year"], match["month"], match["day"])
    return None


def _date(year: str, month: str, day: str) -> date | None:
    named = [number for number, name in enumerate(_MONTHS, 1) if name.startswith(month.lower())]
    try:
        return date(int(year), named[0] if named else int(month), int(day))
    except ValueError:
        return None
