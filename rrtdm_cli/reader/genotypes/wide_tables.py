"""Tables with a row for each sample and a column of allele counts for each marker: a user's own, and PLINK's .raw.

The one reader finds their encoding, separator and header. It handles cells column by column, which is too slow for
50,000 columns of text, so here a block's cells are all looked up at once.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels import threads
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, one_array
from rrtdm_cli.reader.genotypes.call_rows import BAD, NO_CALL, NONE, ONE, TWO, CallRows, write_markers, write_samples
from rrtdm_cli.reader.genotypes.chip_file import ChipFile, marker_table
from rrtdm_cli.reader.genotypes.text_lines import WIDE, Lines, line_blocks, split_cells
from rrtdm_cli.reader.layout import Layout, find_layout, folded, unnamed
from rrtdm_cli.reader.table_files import nearest_column
from rrtdm_cli.reader.table_format import TableFormat
from rrtdm_cli.reader.tables import Rows, Table, as_text, read_table, refuse_spoilt_ids
from rrtdm_cli.reader.text import first_bytes, is_workbook

_CODES = {"0": NONE, "1": ONE, "2": TWO} | dict.fromkeys(["", "NA", "NAN", ".", "5", "9"], NO_CALL)
_CELLS_AT_ONCE = 1 << 23


def read_raw(path: Path, scratch: Path, header_line: int) -> ChipFile:
    layout = find_layout(path, replace(WIDE, skip=header_line - 1), ["FID", "IID", "PAT", "MAT"], False)
    found = [re.fullmatch(r"(.+)_([^_(]+)(?:\(/(.+)\))?", name) for name in layout.names[6:]]
    for name, match in zip(layout.names[6:], found, strict=True):
        if match is None or match[2] == "HET":
            raise InputError(f"{path}: the column `{name}` counts no allele; write the file with `plink --recode A`")
    names, alleles, others = ([match[part] for match in found if match] for part in (1, 2, 3))
    markers = marker_table(path, names, allele=alleles, other_allele=others)
    ids, calls = _read_text(path, scratch, WIDE, layout, 1, np.arange(6, len(layout.names)))
    return ChipFile(path, ids, markers, calls)


def read_wide_table(path: Path, scratch: Path) -> ChipFile:
    if not is_workbook(path) and first_bytes(path, 4) == b"PAR1":
        return _read_parquet(path, scratch)
    form = replace(WIDE, separator="\t") if is_workbook(path) else WIDE
    layout = find_layout(path, form, ["animal"], False)
    names = [folded(name) for name in layout.names]
    if "animal" not in names:
        raise InputError(f"{path} has no column `animal`; name it so; {nearest_column('animal', layout.names[:40])}")
    animal = names.index("animal")
    # R and pandas put the rows' numbers first.
    columns = [k for k, name in enumerate(names) if k != animal and (k or name not in ("row_name", unnamed(1)))]
    if nameless := [k for k in columns if names[k] == unnamed(k + 1)]:
        raise InputError(f"{path}: column {nameless[0] + 1} has no name; give it its marker's")
    markers = marker_table(path, [layout.names[k] for k in columns])
    ids, calls = _read_text(path, scratch, form, layout, animal, np.array(columns, int))
    return ChipFile(path, ids, markers, calls)


def _codes(cells: pa.Array) -> np.ndarray:
    """BAD for an unknown code."""
    encoded = cells.dictionary_encode(null_encoding="encode")
    texts = pc.ascii_upper(pc.ascii_trim(as_text(encoded.dictionary).fill_null(""), ' \t"'))
    known = pc.index_in(
        pc.replace_substring_regex(texts, r"^(\d)([.,]0*)?(E\+0+)?$", r"\1"), pa.array(list(_CODES), TEXT)
    )
    return np.array([*_CODES.values(), BAD], np.uint8)[known.fill_null(-1).to_numpy()][encoded.indices.to_numpy()]


def _unknown_code(place: str, animal: object, code: object, marker: str) -> InputError:
    return InputError(
        f"{place}: {animal} has '{code}' for marker {marker}; give every column but the animal's as 0, 1 or 2 copies "
        "of an allele, or empty, NA, 5 or 9 for missing"
    )


def _read_text(
    path: Path, scratch: Path, form: TableFormat, layout: Layout, animal: int, columns: np.ndarray
) -> tuple[pa.Array, CallRows]:
    width, ids = layout.width, [pa.array([], TEXT)]

    def parse(lines: Lines) -> tuple[pa.Array, np.ndarray]:
        texts, numbers = lines
        is_row = flags(pc.not_equal(texts, layout.header_text.strip(" ")))  # joined files repeat it
        numbers = numbers[is_row]
        cells = split_cells(path, (texts.filter(is_row), numbers), layout.separator, width)
        animals = pc.ascii_trim(cells.take(np.arange(animal, len(cells), width)), ' \t"')
        if (nobody := flags(pc.equal(animals, ""))).any():
            raise InputError(f"{path}, line {numbers[nobody.argmax()]}: has no animal; give its ID, or remove the line")
        refuse_spoilt_ids(animals, lambda row: f"{path}, line {numbers[row]}: `animal`")
        everything = _codes(cells).reshape(-1, width)
        if (spare := (everything[:, len(layout.names) :] != NO_CALL).any(axis=1)).any():
            raise InputError(f"{path}, line {numbers[spare.argmax()]}: has more cells than the header; name them all")
        codes = everything.take(columns, axis=1)
        if codes.max(initial=0) == BAD:
            row, marker = divmod(int(codes.argmax()), len(columns))
            cell, name = cells[row * width + columns[marker]], layout.names[columns[marker]]
            raise _unknown_code(f"{path}, line {numbers[row]}", animals[row], cell, name)
        return animals, codes

    def blocks() -> Iterator[np.ndarray]:
        for animals, codes in threads.stream(parse, line_blocks(path, layout.first_line, form)):
            ids.append(animals)
            yield codes

    calls = write_samples(scratch, blocks())
    return pa.concat_arrays(ids), calls


def _read_parquet(path: Path, scratch: Path) -> ChipFile:
    ids = one_array(read_table(path, WIDE, ids=["animal"])["animal"])
    if ids.null_count:
        raise InputError(f"{path}, row {flags(ids.is_null()).argmax() + 1}: has no animal; give its ID, or remove it")
    table = Table(path, WIDE, ["animal"])
    names = [name for name in table.columns if name not in ("animal", "__index_level_0__")]

    def parse(rows: Rows) -> np.ndarray:
        columns = list(rows.cells.values())
        if len({column.type for column in columns}) > 1:
            columns = [as_text(column) for column in columns]
        cells = pa.concat_arrays(columns)
        codes = _codes(cells).reshape(len(columns), -1)
        if codes.max(initial=0) == BAD:
            marker, row = divmod(bad := int(codes.argmax()), len(rows))
            raise _unknown_code(rows.place(row), ids[rows.lines[row] - 1], cells[bad], list(rows.cells)[marker])
        return codes

    step = max(1, _CELLS_AT_ONCE // max(len(ids), 1))
    starts = range(0, len(names) if len(ids) else 0, step)
    blocks = (np.hstack(list(table.stream(parse, names[start : start + step]))) for start in starts)
    return ChipFile(path, ids, marker_table(path, names), write_markers(scratch, blocks, len(ids)))
