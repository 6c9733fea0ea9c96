"""Find a text table's separator, its header and its first row from the first lines."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader.table_format import BLANKS, MAX_COLUMNS, Dialect, TableFormat
from rrtdm_cli.reader.text import text_blocks

_SAMPLE_LINES = 200
_WIDE_SAMPLE_LINES = 20
# In order of trust: commas and blanks also occur inside cells.
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)

# What databases print below a table.
CLOSING_LINE = (
    r"(?i)^[ \t]*(\(\d+ (rows?|Zeilen?|lignes?|filas?|righe|riga|rader|rad)( [\w ]+)?\)"
    r"|\d+ (rows?|record\(s\)|records) (selected|in set|affected|returned|fetched)[\w (),.]*"
    r"|Completion time: \d[\w:.+-]*|\+(-+\+)+)[\s,;]*$"
)

Sample = dict[int, list[str]]  # the cells of each line that has any, by line number


@dataclass(frozen=True)
class Layout:
    separator: str
    names: list[str]  # `column_N` where the file gives none
    first_line: int  # of the data
    width: int  # the cells on a usual line, with the empty ones at its end
    has_header: bool
    header_text: str = ""
    may_have_row_names: bool = False  # every row has one cell more than the header


def folded(name: str) -> str:
    """A column's name without what differs between two typings of it."""
    return re.sub(r"[\s_]+", "_", name.strip()).casefold()


def unnamed(position: int) -> str:
    return f"column_{position}"


def find_dialect(path: Path, form: TableFormat) -> Dialect | None:
    """The one that a text file starts like, unless the format says otherwise."""
    if not form.dialects or form.fixed_width or form.separator or form.header or form.skip:
        return None
    with closing(text_blocks(path, form)) as blocks:
        line = next(blocks, (0, b""))[1].lstrip(b"\n").partition(b"\n")[0].decode()
    return next((dialect for dialect in form.dialects if re.match(dialect.start, line)), None)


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
            if form.header is False:
                _check_not_names(path, form, sample, top, wanted)
            return _checked(path, form, Layout(separator, [unnamed(k + 1) for k in range(width)], top, width, False))
        header = next((line for line, cells in sample.items() if line >= top and len(_filled(cells)) > 1), top)
    names = _filled([sample[header][0].removeprefix("#").strip(), *sample[header][1:]])
    if separator == BLANKS and not names[0]:
        names = names[1:]
    ruled = re.fullmatch(r"[-=+| \t,;]*---[-=+| \t,;]*", lines.get(header + 1, ""))
    rows = {line: cells for line, cells in sample.items() if line > header}
    names = [name or unnamed(k + 1) for k, name in enumerate(names)]
    one_more = bool(rows) and all(len(cells) == len(names) + 1 for cells in rows.values())
    if form.row_names or (form.row_names is None and one_more and _has_row_names_of_r(lines, header, rows, separator)):
        names, one_more = ["row_name", *names], False
    first, width = header + 1 + bool(ruled), max(_usual_width(rows), len(names))
    return _checked(path, form, Layout(separator, names, first, width, True, lines[header], one_more))


def _has_row_names_of_r(lines: dict[int, str], header: int, rows: Sample, separator: str) -> bool:
    """R quotes the header and the rows' names. Between commas, the extra cell could also come of a decimal comma."""
    firsts = [cells[0] for cells in rows.values()]
    counted = firsts == [str(number + 1) for number in range(len(firsts))]
    quoted = all(lines[line].startswith('"') for line in (header, *rows))
    return quoted and len(set(firsts)) == len(firsts) and (counted or separator != ",")


def _check_not_names(path: Path, form: TableFormat, sample: Sample, top: int, wanted: set[str]) -> None:
    """Of a table that is said to have no header."""
    below = [cells[0] for line, cells in sample.items() if line > top]
    words_above_numbers = _looks_like_names(sample, top) and bool(below) and all(re.search(r"\d", c) for c in below)
    if not form.names_as_row and (_names_found(sample[top], wanted) > 1 or words_above_numbers):
        raise InputError(
            f"{path}, line {top}: '{', '.join(sample[top])[:80]}' looks like a header, but the file is to have none; "
            f"remove `{form.key}.header` or that line, or set `{form.key}.allow.names_as_row: true` if it is a row"
        )


def _first_lines(path: Path, form: TableFormat) -> dict[int, str]:
    lines: dict[int, str] = {}
    with closing(text_blocks(path, form)) as blocks:
        for first, block in blocks:
            for number, line in enumerate(block.decode().split("\n"), first):
                is_aside = re.fullmatch(r'"?sep=."?\W*', line) or re.match(CLOSING_LINE, line)
                if number > form.skip and line.strip() and not is_aside:
                    lines[number] = line
                if len(lines) == (_WIDE_SAMPLE_LINES if form.wide else _SAMPLE_LINES):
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
    if cells == [f"V{k + 1}" for k in range(len(cells))]:  # as R names columns
        return below.isdisjoint(cells)
    words = sum(bool(re.match(r"\D{2}", cell)) and not re.search(r"\d\d", cell) and cell != "NA" for cell in cells)
    return words == len(cells) > 1 and below.isdisjoint(cells)


def _checked(path: Path, form: TableFormat, layout: Layout) -> Layout:
    if layout.width > MAX_COLUMNS and not form.wide:
        raise InputError(f"{path}: has {layout.width:,} columns; export at most {MAX_COLUMNS:,}")
    return layout
