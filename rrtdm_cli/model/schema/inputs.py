"""The keys that describe the user's records and pedigree."""

import re
from datetime import date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from rrtdm_cli.model.schema.section import Breaks, Columns, Positive, Section, Texts, as_list
from rrtdm_cli.reader.table_format import BLANKS, DAY_ZEROS, Dialect, TableFormat

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "blanks": BLANKS}
_DATE_FIELDS = {"YYYY": "%Y", "RRRR": "%Y", "YY": "%y", "RR": "%y", "DD": "%d"}
_DATE_FIELDS |= {"MONTH": "%B", "MMMM": "%B", "MON": "%b", "MMM": "%b", "MM": "%m"}


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, UnicodeError):
        raise ValueError(f"{name!r} is not an encoding; use a name such as utf-8, cp1252 or cp1250") from None
    return name


def _one_character(separator: str) -> str:
    separator = _SEPARATORS.get(separator, separator)
    if not re.fullmatch(r"[\t ,;|:!#$%&*/@^~]", separator):
        raise ValueError(f"{separator!r} cannot separate cells; use comma, semicolon, tab, blanks or a mark such as |")
    return separator


def _whole_date(pattern: str) -> str:
    if pattern.lower() in DAY_ZEROS:
        return pattern.lower()
    if "%" not in pattern:
        pattern = re.sub(r"(?i)[T, :]*HH.*", "", pattern)  # times of day are ignored
        pattern = re.sub("|".join(_DATE_FIELDS), lambda field: _DATE_FIELDS[field[0].upper()], pattern, flags=re.I)
    probe = datetime(2006, 11, 18)
    try:
        whole = datetime.strptime(probe.strftime(pattern), pattern) == probe
    except (ValueError, re.error):
        whole = False
    if not whole:
        raise ValueError(
            "the format must give day, month and year; write it like DD/MM/YYYY, DD-MON-YY or '%d/%m/%Y', "
            f"or for day numbers one of {', '.join(DAY_ZEROS)}"
        )
    return pattern


def _first_to_last(positions: tuple[int, int]) -> tuple[int, int]:
    if not 1 <= positions[0] <= positions[1] <= 1 << 20:
        raise ValueError("give the column's first and last position, counting from 1")
    return positions


def _without_empty(values: Any) -> Any:
    """YAML's empty value is the empty cell, which is missing anyway."""
    return [value for value in as_list(values) if value is not None]


Markers = Annotated[list[str], BeforeValidator(_without_empty)]
Positions = Annotated[tuple[int, int], AfterValidator(_first_to_last)]


class Allowed(Section):
    """What a check would take for a mistake, but is meant."""

    values: dict[str, Markers] = Field(default_factory=dict)  # by column: data, although they look like codes
    outliers: Texts = Field(default_factory=list)  # columns whose spread is not judged
    spellings: Texts = Field(default_factory=list)  # columns in which 1, 1.0 and 01, or a and A, are not the same
    names_as_row: bool = False
    calving_before_birth: bool = False
    repeated_calvings: bool = False


class TableSource(Section):
    """The keys of any table that a user brings."""

    file: Annotated[Texts, Field(min_length=1)]
    columns: dict[str, str] = Field(default_factory=dict)
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    separator: Annotated[str, AfterValidator(_one_character)] | None = None
    decimal: Literal[".", ",", "point", "comma"] | None = None
    date_format: Annotated[str, AfterValidator(_whole_date)] | None = None
    header: bool | None = None
    skip: Annotated[int, Field(ge=0, le=1000)] = 0
    short_rows: Literal["stop", "pad"] = "stop"
    fixed_width: Annotated[dict[str, Positions], Field(min_length=1)] | None = None
    sheet: str | None = None
    row_names: bool | None = None
    missing: dict[str, Markers] = Field(default_factory=dict)
    allow: Allowed = Allowed()

    def table_format(self, key: str, *dialects: Dialect) -> TableFormat:
        """`key` is where this section stands in the parameter file."""
        return TableFormat(
            key=key,
            columns=self.columns,
            encoding=self.encoding,
            separator=self.separator,
            decimal=self.decimal and {"point": ".", "comma": ","}.get(self.decimal, self.decimal),
            date_format=self.date_format,
            header=self.header,
            skip=self.skip,
            pad_short_rows=self.short_rows == "pad",
            fixed_width=self.fixed_width,
            dialects=dialects,
            sheet=self.sheet,
            row_names=self.row_names,
            names_as_row=self.allow.names_as_row,
            missing=self.missing,
        )


class Derivation(Section):
    classes: str | None = None
    breaks: Breaks | None = None
    product: Annotated[Texts, Field(min_length=1)] | None = None
    times: float | None = None
    somatic_cell_score: str | None = None
    lookup: str | None = None
    values: Annotated[dict[str, str], Field(min_length=1)] | None = None
    default: str | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if [self.classes, self.product, self.somatic_cell_score, self.lookup].count(None) != 3:
            raise ValueError("give exactly one of `classes`, `product`, `somatic_cell_score` and `lookup`")
        for key, kind in (("breaks", "classes"), ("times", "product"), ("values", "lookup"), ("default", "lookup")):
            if getattr(self, key) is not None and getattr(self, kind) is None:
                raise ValueError(f"`{key}` goes with `{kind}` only; remove it")
        for key, kind in (("breaks", "classes"), ("values", "lookup")):
            if getattr(self, key) is None and getattr(self, kind) is not None:
                raise ValueError(f"`{kind}` needs `{key}`; add it")
        return self

    @property
    def sources(self) -> list[str]:
        return self.product or [str(self.classes or self.somatic_cell_score or self.lookup)]


def _number_or_date(limit: Any) -> Any:
    if isinstance(limit, date):
        return limit
    try:
        return date.fromisoformat(limit) if re.fullmatch(r"\d{4}-\d\d-\d\d", str(limit)) else float(limit)
    except (TypeError, ValueError):
        raise ValueError(f"{limit!r} is no limit; give a number, or a date like 2006-01-18") from None


Limit = Annotated[float | date, BeforeValidator(_number_or_date)]


class Edit(Section):
    """Limits, or the values that are allowed."""

    min: Limit | None = None
    max: Limit | None = None
    values: Annotated[Markers, Field(min_length=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_values(cls, keys: Any) -> Any:
        return keys if isinstance(keys, dict) else {"values": keys}

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        limits: list[Any] = [limit for limit in (self.min, self.max) if limit is not None]
        if bool(limits) == bool(self.values):
            raise ValueError("give `min`, `max` or both, or else a list of the values to keep")
        if len({type(limit) for limit in limits}) > 1:
            raise ValueError("`min` and `max` must both be numbers or both be dates")
        if limits != sorted(limits):
            raise ValueError("`min` is above `max`; swap them")
        return self

    @property
    def on_dates(self) -> bool:
        return isinstance(self.min, date) or isinstance(self.max, date)


class Survival(Section):
    lifetime: str
    censored: str | None = None
    trait: str


class Records(TableSource):
    derive: dict[str, Derivation] = Field(default_factory=dict)
    keep: dict[str, Edit] = Field(default_factory=dict)
    empty_unless: dict[str, Edit] = Field(default_factory=dict)
    survival: Survival | None = None
    max_faulty_share: Annotated[float, Field(ge=0, le=1)] = 0.1

    @model_validator(mode="after")
    def _check_derived_names(self) -> Self:
        for name in ("animal", "test_date", "calving_date", "birth_date"):
            if name in self.derive:
                raise ValueError(f"`{name}` cannot be derived; name its column under `columns`")
        return self


class Groups(Section):
    years: Breaks | None = None
    named: Annotated[Texts, Field(min_length=1)] | None = None
    by: Columns = Field(default_factory=list)  # columns of the pedigree
    variance: Positive | Literal["fixed"] = 1.0

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if bool(self.years or self.by) == bool(self.named):
            raise ValueError("give either `years` or `named`; `by` goes with `years`, or alone")
        return self


class Breeds(Section):
    column: str = "breed"


class PedigreeSource(TableSource):
    unknown: Markers = Field(default_factory=list)
    inbreeding: bool = True
    breeds: Breeds | None = None
    groups: Groups | None = None
    on_error: Literal["stop", "repair"] = "stop"

    @model_validator(mode="after")
    def _check_classes(self) -> Self:
        for name, key in self.class_columns.items():
            if name in ("animal", "sire", "dam"):
                raise ValueError(f"`{key}` names `{name}`, which holds IDs; name a column such as the breed")
        return self

    @property
    def class_columns(self) -> dict[str, str]:
        """Those that class the unknown parents, each with a key that names it."""
        found = dict.fromkeys(self.groups.by if self.groups else [], "groups.by")
        return found | ({self.breeds.column: "breeds.column"} if self.breeds else {})

    @property
    def named_groups(self) -> list[str]:
        return list(dict.fromkeys(self.groups.named or [])) if self.groups else []
