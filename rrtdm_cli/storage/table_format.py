"""What a user may say about how a table is written. Whatever is None is found from the file."""

from dataclasses import dataclass, field

BLANKS = " "  # as a separator: any run of spaces and tabs
MAX_COLUMNS = 2000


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
