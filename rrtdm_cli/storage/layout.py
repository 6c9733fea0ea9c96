"""Find a text table's separator, its header and its first row from the first lines."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from rrtdm_cli.errors import InputError
from rrtdm_cli.storage.table_format import BLANKS, MAX_COLUMNS, TableFormat
from rrtdm_cli.storage.text import text_blocks

_SAMPLE_LINES = 200
# In order of trust: commas and blanks also occur inside cells.
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)

Sample = dict[int, list[str]]  # the cells of each line that has any, by line number


@dataclass(frozen=True)
class Layout:
    separator: str
    names: list[str]  # `column_N` where the file gives none
    first_line: int  # of the data
    width: int  # the cells on a usual line, with the empty ones at its end
    has_header: bool


def folded(name: str) -> str:
    """A column's name without what differs between two typings of it."""
    return re.sub(r"[\s_]+", "_", name.strip()).casefold()


def unnamed(position: int) -> str:
    return f"column_{position}"


def find_layout(path: Path, form: TableFormat, expected: Collection[str], header_optional: bool) -> Layout:
    """The header is the line that holds most of the `expected` names, or else the first that is as wide as the rest."""
    lines = _first_lines(path, form)
    wanted = {folded(name) for name in expected}
    if form.fixed_width:
        return _fixed_layout(lines, form, wanted)
    samples = {mark: _split(lines, mark) for mark in ([form.separator] if form.separator else _SEPARATORS)}
    separator = max(samples, key=lambda mark: _regularity(samples[mark]))
    header = None
    if form.header is not False:
        named = [(_names_found(cells, wanted), mark, line) for mark in samples for line, cells in samples[mark].items()]
        found, mark, line = max(
            named, key=lambda entry: (entry[0], entry[1] == separator, -entry[2]), default=(0, "", 0)
        )
        # One name alone may be a word of a title.
        if found > 1 or (found and mark == separator and len(samples[mark][line]) >= _usual_width(samples[mark])):
            separator, header = mark, line
    sample = samples[separator]
    if not sample:
        raise InputError(f"{path}: is empty; export it again")
    if header is None:
        width = _usual_width(sample)
        top = next(line for line, cells in sample.items() if len(cells) >= width)
        if form.header is False or (form.header is None and header_optional and not _looks_like_names(sample, top)):
            width = max(width, *(len(_filled(cells)) for line, cells in sample.items() if line >= top))
            # Only lines of a single cell can be a title: any other is a row, and must not be passed over.
            top = min(line for line, cells in sample.items() if len(cells) > 1 or line == top)
            return _checked(path, Layout(separator, [unnamed(k + 1) for k in range(width)], top, width, False))
        header = next((line for line, cells in sample.items() if line >= top and len(_filled(cells)) > 1), top)
    names = _filled([sample[header][0].removeprefix("#").strip(), *sample[header][1:]])
    if separator == BLANKS and not names[0]:
        names = names[1:]
    ruled = re.fullmatch(r"[-=+| \t,;]*---[-=+| \t,;]*", lines.get(header + 1, ""))
    rows = {line: cells for line, cells in sample.items() if line > header}
    names = [name or unnamed(k + 1) for k, name in enumerate(names)]
    return _checked(path, Layout(separator, names, header + 1 + bool(ruled), max(_usual_width(rows), len(names)), True))


def _first_lines(path: Path, form: TableFormat) -> dict[int, str]:
    lines: dict[int, str] = {}
    with closing(text_blocks(path, form.encoding)) as blocks:
        for first, block in blocks:
            for number, line in enumerate(block.decode().split("\n"), first):
                if number > form.skip and line.strip() and not re.fullmatch(r'"?sep=."?\W*', line):
                    lines[number] = line
                if len(lines) == _SAMPLE_LINES:
                    return lines
    return lines


def _fixed_layout(lines: dict[int, str], form: TableFormat, wanted: set[str]) -> Layout:
    names = list(form.fixed_width or {})
    wanted = wanted | {folded(name) for name in names}
    headers = [number for number, line in lines.items() if form.header or _names_found(line.split(), wanted) > 1]
    has_header = bool(headers) and form.header is not False
    return Layout("", names, 1 + (headers[0] if has_header else form.skip), len(names), has_header)


def _split(lines: dict[int, str], separator: str) -> Sample:
    sample = {}
    for number, line in lines.items():
        text = line.replace("\t", " ").strip() if separator == BLANKS else line
        try:
            cells = [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]
        except csv.Error:
            cells = [cell.strip() for cell in text.split(separator)]  # a cell above the csv module's limit
        if any(cells):
            sample[number] = cells
    return sample


def _filled(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=1)]


def _usual_width(sample: Sample) -> int:
    widths = Counter(len(cells) for cells in sample.values())
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _regularity(sample: Sample) -> tuple[bool, bool]:
    """Whether most lines have one number of cells, and whether they have several at all."""
    width = _usual_width(sample)
    return width > 1 and 2 * sum(len(cells) == width for cells in sample.values()) > len(sample), width > 1


def _names_found(cells: list[str], wanted: set[str]) -> int:
    return len(wanted.intersection(folded(cell.removeprefix("#")) for cell in cells[:MAX_COLUMNS]))


def _looks_like_names(sample: Sample, top: int) -> bool:
    """Words that never come again, such as `id, father, mother`, above rows that hold digits."""
    below = {cell for line, cells in sample.items() if line > top for cell in cells}
    cells = _filled(sample[top])
    words = sum(bool(re.match(r"\D{2}", cell)) and not re.search(r"\d\d", cell) and cell != "NA" for cell in cells)
    return words == len(cells) > 1 and below.isdisjoint(cells)


def _checked(path: Path, layout: Layout) -> Layout:
    if layout.width > MAX_COLUMNS:
        raise InputError(f"{path}: has {layout.width:,} columns; export at most {MAX_COLUMNS:,}")
    return layout
