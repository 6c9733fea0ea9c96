"""Cut a block of lines into cells of text, keeping each row's line number."""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from rrtdm_cli.errors import InputError
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT, cut_at, flags, line_ends, one_array, text_bytes, without
from rrtdm_cli.reader.layout import CLOSING_LINE, Layout
from rrtdm_cli.reader.table_format import BLANKS, TableFormat
from rrtdm_cli.reader.text import count_byte

EMPTY = ["", "NA"]

_MAX_LINES_IN_CELL = 100
_QUOTED = r'"(?:[^"]|"")*"'


def _may_have_blanks(texts: pa.Array) -> bool:
    return bool(text_bytes(texts).view(np.int8).min(initial=127) <= ord(" "))  # signed, so all beyond ASCII counts too


def tidy(texts: pa.Array) -> pa.Array:
    """Trimmed, and null where empty."""
    if _may_have_blanks(texts):
        texts = pc.utf8_trim_whitespace(texts)
    if (pc.min(pc.binary_length(texts)).as_py() or 0) <= 2:
        texts = without(texts, pc.is_in(texts, pa.array(EMPTY, TEXT)))
    return texts


def keep_quotes_whole(blocks: Iterator[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
    """Move a block's last lines to the next block if they open a quoted cell."""
    rest, rest_line = b"", 0
    for line, block in blocks:
        if rest:
            line, block, rest = rest_line, rest + block, b""
        if b'"' in block and count_byte(block, '"') % 2:
            cut, quotes = len(block), 0
            for _ in range(_MAX_LINES_IN_CELL):
                cut, end = block.rfind(b"\n", 0, max(cut - 1, 0)) + 1, cut
                quotes += block.count(b'"', cut, end)
                if quotes % 2:
                    block, rest, rest_line = block[:cut], block[cut:], line + block.count(b"\n", 0, cut)
                    break
        if block:
            yield line, block
    if rest:
        yield rest_line, rest


class CellCutter:
    def __init__(self, path: Path, layout: Layout, form: TableFormat) -> None:
        self._path, self._layout, self._form = path, layout, form
        self._separator = "\t" if layout.separator == BLANKS else layout.separator

    def cut(self, first_line: int, block: bytes, positions: Sequence[int]) -> tuple[list[pa.Array], np.ndarray]:
        """The columns at `positions`, and the line of each row. Rows that are empty throughout are left out."""
        named, block = range(len(self._layout.names)), self._without_header(first_line, block)
        cut = self._fixed if self._form.fixed_width else self._separated
        columns, lines = cut(first_line, block, positions)
        if not all(column.null_count for column in columns):
            return columns, lines
        everything = columns if list(positions) == list(named) else cut(first_line, block, named)[0]
        filled = np.logical_or.reduce([flags(column.is_valid()) for column in everything])
        return [column.filter(filled) for column in columns], lines[filled]

    def _without_header(self, first_line: int, block: bytes) -> bytes:
        """Files that were joined, and a database's pages, repeat it."""
        header = self._layout.header_text.encode()
        # Searching for one byte is many times quicker, and some letter of a header is seldom in any row.
        if not header or not all(letter in block for letter in set(header)) or header not in block:
            return block
        pattern = re.compile(rb"(?m)^" + re.escape(header) + rb"$(\n[-=+| \t,;]*---[-=+| \t,;]*$)?")
        if found := pattern.search(block):
            _note_aside(self._path, first_line + block.count(b"\n", 0, found.start()), "repeats the header")
        return pattern.sub(lambda match: b"\n" * match[0].count(b"\n"), block)

    def _without_closing_lines(self, rows: pa.Array, lines: np.ndarray) -> pa.Array:
        closing = flags(pc.match_substring_regex(rows, CLOSING_LINE))
        if not closing.any():
            return rows
        _note_aside(self._path, int(lines[closing.argmax()]), "is a database's closing line")
        return pc.if_else(closing, pa.scalar("\n", TEXT), rows)

    def _fixed(self, first_line: int, block: bytes, positions: Sequence[int]) -> tuple[list[pa.Array], np.ndarray]:
        rows, spans = cut_at(block, line_ends(block)), list((self._form.fixed_width or {}).values())
        lines = first_line + np.arange(len(rows))
        rows = self._without_closing_lines(rows, lines)
        if block.isascii():
            cells = [pc.binary_slice(rows.view(pa.large_binary()), spans[k][0] - 1, spans[k][1]) for k in positions]
        else:
            cells = [pc.utf8_slice_codeunits(rows, spans[k][0] - 1, spans[k][1]) for k in positions]
        return [tidy(column.view(TEXT)) for column in cells], lines

    def _separated(self, first_line: int, block: bytes, positions: Sequence[int]) -> tuple[list[pa.Array], np.ndarray]:
        layout = self._layout
        count = count_byte(block, "\n")
        spare = range(len(layout.names), layout.width)
        quoted = b'"' in block
        loose_quotes = quoted and _has_loose_quotes(block)
        # A spreadsheet fills a closing line up with empty cells.
        last_line = block[-200:].rstrip().rpartition(b"\n")[2].decode(errors="replace")
        if layout.separator != BLANKS and not loose_quotes and not re.match(CLOSING_LINE, last_line):
            try:
                columns = self._parse(block, layout.width, [*positions, *spare])
                if len(columns[0]) == count and all(extra.null_count == count for extra in columns[len(positions) :]):
                    return columns[: len(positions)], first_line + np.arange(count)
            except pa.ArrowInvalid:
                pass  # the careful way mends the rows or names the line
        rows, lines = self._join_quoted_lines(first_line, block)
        even = self._evened(self._without_closing_lines(rows, lines), lines, quoted)
        try:
            columns = self._parse(text_bytes(even), len(layout.names), positions)
        except pa.ArrowInvalid:
            columns = []
        if not columns or len(columns[0]) != len(lines):
            raise InputError(
                f"{self._path}, lines {lines[0]} to {lines[-1]}: quotation marks do not pair up; "
                "double those that stand inside a cell"
            )
        return columns, lines

    def _parse(self, block: bytes | np.ndarray, width: int, positions: Sequence[int]) -> list[pa.Array]:
        names = [str(position) for position in range(width)]
        wanted = [names[position] for position in dict.fromkeys(positions)]
        table = csv.read_csv(
            pa.BufferReader(pa.py_buffer(block)),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            csv.ParseOptions(delimiter=self._separator, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, TEXT),
                include_columns=wanted,
                null_values=EMPTY,
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
        columns = [one_array(table[names[position]]) for position in positions]
        return [tidy(texts) if _may_have_blanks(texts) else texts for texts in columns]

    def _join_quoted_lines(self, first_line: int, block: bytes) -> tuple[pa.Array, np.ndarray]:
        """One text a row. A line end inside a quoted cell becomes a blank."""
        ends = line_ends(block)
        rows = cut_at(block, ends)
        if b'"' not in block:
            return rows, first_line + np.arange(len(rows))
        mark = r"[ \t]" if self._layout.separator == BLANKS else re.escape(self._separator)
        odd = np.flatnonzero(pc.count_substring(rows, '"').to_numpy() % 2)
        opens = flags(pc.match_substring_regex(rows.take(odd), rf'(^|{mark}) *"([^"]|"")*$'))
        joined, last = np.zeros(len(rows), bool), -1
        for place in np.flatnonzero(opens):
            if (first := odd[place]) <= last:
                continue
            last = odd[place + 1] if place + 1 < len(odd) else first
            marks = pc.count_substring_regex(rows[first : last + 1], mark).to_numpy()
            # Two stray quotes would otherwise swallow the rows between them.
            whole_rows = np.count_nonzero(marks >= len(self._layout.names) - 1)
            if not 0 < last - first < _MAX_LINES_IN_CELL or whole_rows > 1:
                raise InputError(
                    f"{self._path}, line {first_line + first}: a quotation mark is not closed; close or remove it"
                )
            joined[first:last] = True
        data = np.frombuffer(block, np.uint8).copy()
        data[ends[joined] - 1] = ord(" ")
        return cut_at(data, ends[~joined]), first_line + np.flatnonzero(np.append(True, ~joined[:-1]))

    def _evened(self, rows: pa.Array, lines: np.ndarray, quoted: bool) -> pa.Array:
        """The rows, each with exactly one cell for each name and a line end."""
        separator, mark, width = self._separator, re.escape(self._separator), len(self._layout.names)
        if self._layout.separator != BLANKS:
            rows = pc.utf8_rtrim(rows, " \n")
        elif quoted:
            rows = pc.replace_substring_regex(pc.utf8_trim(rows, " \t\n"), rf"({_QUOTED}|[^ \t]+)[ \t]*", "\\1\t")
            rows = pc.utf8_rtrim(rows, "\t")
        else:
            rows = pc.binary_join(pc.ascii_split_whitespace(pc.ascii_trim_whitespace(rows)), pa.scalar("\t", TEXT))
        bare = rows
        if quoted:
            # Drops a blank or a spreadsheet's `=` before a quoted cell, and the quotes of an empty one.
            rows = pc.replace_substring_regex(rows, rf'(^|{mark}) *=?(?:("(?:[^"]|"")+")|"")', r"\1\2")
            bare = pc.replace_substring_regex(rows, rf"(^|{mark}){_QUOTED}", r"\1x")
        given = pc.count_substring(bare, separator).to_numpy() + 1
        bare = pc.utf8_rtrim(bare, separator + " ")
        filled = pc.count_substring(bare, separator).to_numpy() + 1
        short = (given < width) & (pc.binary_length(bare).to_numpy() > 0) & (not self._form.pad_short_rows)
        if len(wrong := np.flatnonzero(short | (filled > width))):
            row = wrong[0]
            cure = (
                f"mend the line, or set `{self._form.key}.short_rows: pad` if it only lacks empty cells at its end"
                if short[row]
                else "put quotation marks around a cell that holds the separator, and name every column"
            )
            if self._layout.may_have_row_names:
                cure = (
                    f"if rows start with a name, as R writes them, set `{self._form.key}.row_names: true`; else {cure}"
                )
            raise InputError(
                f"{self._path}, line {lines[row]}: has {given[row]} cells where the table has {width} columns; {cure}"
            )
        padding = pc.binary_repeat(pa.scalar(separator, TEXT), pa.array(width - filled))
        ends = pa.scalar("\n", TEXT), pa.scalar("", TEXT)
        return pc.binary_join_element_wise(pc.utf8_rtrim(rows, separator + " "), padding, *ends)


@cache  # a file is read several times
def _note_aside(path: Path, line: int, what: str) -> None:
    log.info("%s, line %d: %s, and is passed over", path, line, what)


def _has_loose_quotes(block: bytes) -> bool:
    """Arrow takes a quotation mark after a blank or a `=` for part of the cell."""
    data = np.frombuffer(block, np.uint8)
    return bool(np.any((data[1:] == ord('"')) & ((data[:-1] == ord(" ")) | (data[:-1] == ord("=")))))
