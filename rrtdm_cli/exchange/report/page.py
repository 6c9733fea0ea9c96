"""What a report holds, and its HTML."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from rrtdm_cli.proofs.publication import supported_decimals


@dataclass(frozen=True)
class Chart:
    caption: str
    source: str  # a data URL
    wide: bool = False


@dataclass(frozen=True)
class Table:
    caption: str
    columns: dict[str, str]  # each heading with the format of its numbers, or "" for text
    rows: Sequence[Sequence[Any]]
    wide: bool = False
    failed: Collection[int] = ()  # the rows to highlight


@dataclass
class Section:
    title: str
    blocks: list[Chart | Table] = field(default_factory=list)
    note: str = ""


@dataclass
class Chapter:
    title: str
    sections: list[Section] = field(default_factory=list)
    alarms: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # of tests, which outrank the alarms

    def add(self, title: str, *blocks: Chart | Table, note: str = "") -> None:
        self.sections.append(Section(title, list(blocks), note))


@dataclass(frozen=True)
class Page:
    title: str
    provenance: str
    facts: list[str]  # sentences on the data and the base
    converged: bool
    verdict: str
    counts: dict[str, int]
    models: Table
    chapters: list[Chapter]


def render(page: Page) -> str:
    templates = Environment(
        loader=PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["cell"] = _cell
    templates.tests["chart"] = lambda block: isinstance(block, Chart)
    return templates.get_template("page.html").render(page=page)


def number_format(scale: float) -> str:
    return f",.{supported_decimals(scale)}f"


def _cell(value: Any, form: str) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    return format(value, "z" * form.endswith(("f", "%")) + form).replace("-", "−") if form else str(value)
