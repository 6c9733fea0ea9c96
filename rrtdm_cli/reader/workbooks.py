"""A workbook's sheet as tab-separated text, so that one reader finds the header and the cells of both."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader.table_format import TableFormat

_DIGITS = 15  # that a spreadsheet keeps of a number


def sheet_text(path: Path, form: TableFormat) -> bytes:
    """Line n is row n of the sheet."""
    status = path.stat()
    return _sheet_text(path, form.sheet, form.key, (status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=2)  # a table is read several times
def _sheet_text(path: Path, wanted: str | None, key: str, _version: tuple[int, int]) -> bytes:
    import fastexcel

    try:
        book = fastexcel.read_excel(path.read_bytes())
        name = _chosen_sheet(book, path, wanted, key)
        (texts, errors), numbers, flags = (
            _load(book, name, "string").to_arrow_with_errors(),
            _load(book, name, "float").to_arrow(),
            _load(book, name, "boolean").to_arrow(),  # null for text, even where it spells a number
        )
    except fastexcel.FastExcelError as error:
        raise InputError(
            f"{path}: cannot be read as a workbook ({str(error).splitlines()[0]}); remove its password if it has one, "
            "or save the sheet as CSV"
        ) from None
    if not texts.num_columns:
        return b""
    failed = np.zeros((texts.num_columns, len(texts)), bool)
    for cell in errors.errors if errors else ():
        failed[cell.offset_position[::-1]] = True
    columns = map(_cells, texts.columns, numbers.columns, flags.columns, failed)
    return "\n".join(pc.binary_join_element_wise(*columns, "\t", null_handling="replace").to_pylist()).encode()


def _load(book: Any, name: str, kind: str) -> Any:
    return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind)


def _chosen_sheet(book: Any, path: Path, wanted: str | None, key: str) -> str:
    names: list[str] = book.sheet_names
    if wanted is None:
        sheets = [_load(book, name, "string") for name in names] if len(names) > 1 else []
        filled = [sheet.name for sheet in sheets if sheet.width and sheet.visible == "visible"]
        if len(filled) > 1:
            raise InputError(f"{path}: has the sheets {', '.join(filled)}; name one in `{key}.sheet`")
        return str(filled[0]) if filled else names[0]
    for name in (name for name in names if name.casefold() == wanted.casefold()):
        return name
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise InputError(f"{key}.sheet: {path} has no sheet `{wanted}`; its sheets are {', '.join(names)}")


def _cells(texts: pa.Array, numbers: pa.Array, flags: pa.Array, failed: np.ndarray) -> pa.Array:
    """As the spreadsheet itself would write them to a text file."""
    values = pc.if_else(flags.is_valid(), numbers, None).to_numpy(zero_copy_only=False)
    # The library's texts stop at nine decimals, and show digits of a long ID that the workbook has lost.
    with np.errstate(over="ignore"):
        respelled = (np.abs(values.round(9) - values) > 10.0**-_DIGITS * np.abs(values)) | (np.abs(values) >= 1e15)
    spelled = pa.array(np.char.mod(f"%.{_DIGITS}G", values[respelled]), pa.string())
    texts = pc.if_else(failed, "#N/A", pc.replace_with_mask(texts, pa.array(respelled), spelled))
    texts = pc.replace_substring_regex(texts, r"[\t\r\n]", " ")
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring(texts, '"'), quoted, texts)
