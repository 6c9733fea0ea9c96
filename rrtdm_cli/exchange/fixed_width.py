"""Lines with every field in its own columns. Nothing is ever cut short."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, one_array, text_bytes


@dataclass(frozen=True)
class Field:
    start: int  # from 1
    width: int
    decimals: int | None = None  # None for text, which stands to the left
    cure: str = "shorten it at its source"


def text(value: str) -> pa.Scalar:
    return pa.scalar(value, TEXT)


def joined(*parts: pa.Array | str, separator: str = "") -> pa.Array:
    texts = [text(part) if isinstance(part, str) else part.cast(TEXT) for part in parts]
    return pc.binary_join_element_wise(*texts, text(separator))


def write_lines(file: BinaryIO, lines: pa.Array) -> None:
    file.write(text_bytes(one_array(pa.chunked_array([joined(lines, "\n")]))).data)


def fixed_lines(
    layout: Mapping[str, Field], columns: Mapping[str, Any], names: pa.Array, where: str, in_bytes: bool = False
) -> pa.Array:
    """A column is an array, or one value for all lines. `names` tell the lines apart in messages."""
    parts: list[pa.Array | str] = []
    end = 0
    for key, field in layout.items():
        cells = _spelled(columns[key], field, len(names))
        length = pc.binary_length(cells) if in_bytes else pc.utf8_length(cells)
        unfit = flags(pc.or_(pc.greater(length, field.width), pc.match_substring_regex(cells, r"[\x00-\x1f]")))
        if (unfit := unfit | flags(cells.is_null())).any():
            row, more = int(unfit.argmax()), int(unfit.sum()) - 1
            value = columns[key][row] if isinstance(columns[key], np.ndarray) else cells[row].as_py()
            raise InputError(
                f"{where}: `{key}` of {names[row]} is {str(value)!r}, which does not fit the field's {field.width} "
                f"columns{f', and so for {more:,} more' if more else ''}; {field.cure}"
            )
        blanks = pc.binary_repeat(text(" "), pc.subtract(field.width, length))
        parts += [" " * (field.start - 1 - end), *((cells, blanks) if field.decimals is None else (blanks, cells))]
        end = field.start - 1 + field.width
    return joined(*parts)


def _spelled(values: Any, field: Field, count: int) -> pa.Array:
    """Null for a number that cannot be written."""
    if field.decimals is None:
        return pa.repeat(text(values), count) if isinstance(values, str) else values.cast(TEXT).fill_null("")
    numbers = np.broadcast_to(np.asarray(values, float), count)
    unwritable = ~(np.abs(numbers) < 1e18)
    size = np.abs(np.where(unwritable, 0, numbers))
    carry, fraction = np.divmod(np.rint(size % 1 * 10**field.decimals).astype(np.int64), 10**field.decimals)
    whole = size.astype(np.int64) + carry
    sign = pc.if_else((numbers < 0) & (whole + fraction > 0), text("-"), text(""))
    digits = [".", pc.utf8_lpad(pa.array(fraction).cast(TEXT), field.decimals, "0")] if field.decimals else []
    return joined(sign, pa.array(whole, mask=unwritable), *digits)
