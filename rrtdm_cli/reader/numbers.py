"""Numbers as people write them."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.reader.arrow_arrays import TEXT, flags, text_bytes, without

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def number_or_none(text: str) -> float | None:
    return float(text) if re.fullmatch(_NUMBER, text) and np.isfinite(float(text)) else None


def has_mark(texts: pa.Array) -> bool:
    """Whether any text holds a point or a comma."""
    return bool(np.any(text_bytes(texts) | 2 == ord(".")))  # the two differ in that one bit


def decimal_evidence(texts: pa.Array, mark: str) -> tuple[int, int | None]:
    """How many texts need `mark` to be the decimal mark, and the first in which it might as well mark thousands."""
    if not np.any(text_bytes(texts) == ord(mark)):
        return 0, None
    other = "," if mark == "." else "."
    decimal = flags(pc.match_substring_regex(texts, rf"^[+-]?[\d{other}]*\{mark}\d+([eEdD][+-]?\d+)?$"))
    either = flags(pc.match_substring_regex(texts, rf"^[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}$"))
    return int(np.count_nonzero(decimal & ~either)), int(either.argmax()) if either.any() else None


def parse_numbers(texts: pa.Array, decimal: str, thousands: bool) -> pa.Array:
    """Null where a text is not a finite number. With `thousands`, the other mark may group digits in threes."""
    if decimal == "." or not np.any(text_bytes(texts) == ord(".")):
        try:
            return _finite((texts if decimal == "." else pc.replace_substring(texts, ",", ".")).cast(pa.float64()))
        except pa.ArrowInvalid:
            pass
    encoded = texts.dictionary_encode()
    return _parse_carefully(encoded.dictionary, decimal, thousands).take(encoded.indices)


def _parse_carefully(texts: pa.Array, decimal: str, thousands: bool) -> pa.Array:
    other = "," if decimal == "." else "."
    texts = pc.replace_substring(texts, "\N{MINUS SIGN}", "-")
    marks = rf"[ '’\x{{a0}}\x{{202f}}{other if thousands else ''}]"
    grouped = pc.or_(
        pc.match_substring_regex(texts, rf"^[+-]?[1-9]\d{{0,2}}({marks}\d{{3}})+(\{decimal}\d*)?$"),
        pc.match_substring_regex(texts, rf"^[+-]?[1-9]\d{{0,2}}(\{other}\d{{3}})+\{decimal}\d+$"),
    )
    texts = pc.if_else(grouped, pc.replace_substring_regex(texts, rf"{marks}|\{other}", ""), texts)
    texts = without(texts, pc.match_substring(texts, other))
    texts = pc.replace_substring_regex(pc.replace_substring(texts, decimal, "."), "[dD]", "e")  # Fortran's exponent
    return _finite(without(texts, pc.invert(pc.match_substring_regex(texts, _NUMBER))).cast(pa.float64()))


def typed_numbers(values: pa.Array) -> pa.Array:
    """A Parquet column as integers or doubles; null where it is not finite, or not a number at all."""
    if pa.types.is_integer(values.type):
        return values
    if pa.types.is_boolean(values.type):
        return values.cast(pa.int8())
    if pa.types.is_floating(values.type):
        return _finite(values.cast(pa.float64()))
    return parse_numbers(values.cast(TEXT), ".", thousands=False)


def _finite(numbers: pa.Array) -> pa.Array:
    return without(numbers, pc.invert(pc.is_finite(numbers)))
