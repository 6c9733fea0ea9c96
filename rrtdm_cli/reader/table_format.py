"""What a user may say about how a table is written. Whatever is None is found from the file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

BLANKS = " "  # as a separator: any run of spaces and tabs
MAX_COLUMNS = 2000

# The values of `date_format` for programs that write a date as a count of days.
DAY_ZEROS = {
    "excel": date(1899, 12, 30),
    "excel1904": date(1904, 1, 1),
    "sas": date(1960, 1, 1),
    "stata": date(1960, 1, 1),
    "r": date(1970, 1, 1),
}


@dataclass(frozen=True)
class Dialect:
    """Another organisation's file of fixed widths, which is known by its first line and needs no settings."""

    start: str  # a pattern
    fixed_width: dict[str, tuple[int, int]]
    clean: Callable[[Path, list[Any], Any], list[Any]]  # is given all the columns and their lines; returns the columns


@dataclass(frozen=True)
class TableFormat:
    key: str = "records"  # where the parameter file has these settings, for messages
    columns: dict[str, str] = field(default_factory=dict)  # our name: the file's name, or a position from 1
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    header: bool | None = None
    skip: int = 0
    pad_short_rows: bool = False
    fixed_width: dict[str, tuple[int, int]] | None = None  # name: first and last position, from 1
    dialects: tuple[Dialect, ...] = ()
    sheet: str | None = None  # of a workbook: its name, or its position from 1
    row_names: bool | None = None  # whether each row starts with a cell that the header does not name
    names_as_row: bool = False  # whether a first row that looks like a header is meant as data
    wide: bool = False  # a column for each marker, so without the usual limits on columns and lines
    missing: dict[str, list[str]] = field(default_factory=dict)  # by our name, further codes for no value
