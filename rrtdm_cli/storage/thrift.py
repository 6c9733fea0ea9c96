"""Write Thrift's compact protocol, as far as Parquet's headers and footer need it."""

from typing import Any

# Values by rising field number: 32-bit integers, `Long`s, bytes, structs, lists of one of these, or None for absent.
Struct = dict[int, Any]


class Long(int):
    """A 64-bit integer."""


_TYPES = {int: 5, Long: 6, bytes: 8, list: 9, dict: 12}


def varint(number: int) -> bytes:
    digits = bytearray()
    while number >= 0x80:
        digits.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*digits, number])


def encoded(value: Any) -> bytes:
    """No number may be negative, and a struct's field numbers may rise by at most 15."""
    if isinstance(value, int):
        return varint(value << 1)
    if isinstance(value, bytes):
        return varint(len(value)) + value
    if isinstance(value, list):
        kind = _TYPES[type(value[0]) if value else dict]
        size = bytes([len(value) << 4 | kind]) if len(value) < 15 else bytes([0xF0 | kind]) + varint(len(value))
        return size + b"".join(map(encoded, value))
    parts, last = [], 0
    for number, item in value.items():
        if item is not None:
            parts += [bytes([(number - last) << 4 | _TYPES[type(item)]]), encoded(item)]
            last = number
    return b"".join(parts) + b"\0"
