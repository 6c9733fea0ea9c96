"""What a label's or an ID's spelling suggests: that it stands for nothing, or is another in a different form."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, text_bytes

# What programs write for an empty cell, and what people do.
_NULLS = r"(?i)^(\.|\?+|\\n|#?n/a|<na>|nan|\(?null\)?|<null>|#[a-z0-9/]+[!?])$"
_WORDS = r"(?i)^([-*_/.?#]+|-1|-9+|na|n\.a\.|none|unknown|unk|missing)$"
# A filler, or an international ID with a filler for its number.
_FILLERS = r"(?i)^(u{4,}|x{4,}|z{4,}|n{4,}|[a-z0-9]{6}[mfu](0{12}|9{12}|u{12}|x{12}))$"


def _matching(texts: pa.Array, pattern: str) -> np.ndarray:
    return flags(pc.match_substring_regex(texts, pattern))


def is_null_word(texts: pa.Array) -> np.ndarray:
    return _matching(texts, _NULLS)


def is_filler(texts: pa.Array) -> np.ndarray:
    return _matching(texts, _FILLERS)


def may_mean_nothing(texts: pa.Array) -> np.ndarray:
    return _matching(texts, f"{_NULLS}|{_WORDS}|{_FILLERS}")


def is_lone_nines(texts: pa.Array, among: pa.Array) -> np.ndarray:
    """Runs of three or more nines that no other number `among` comes near, as one would if they were counted up to."""
    nines = _matching(texts, r"^9{3,}$")
    if nines.any():
        numbers = among.filter(_matching(among, r"^\d+$")).cast(pa.float64()).to_numpy()
        for row in np.flatnonzero(nines):
            own = float(texts[row].as_py())
            nines[row] = np.sum((numbers > own / 2) & (numbers < 2 * own)) <= 1
    return nines


def plain_forms(texts: pa.Array) -> pa.Array:
    """Without letter case, leading zeros, a closing `.0` and repeated blanks."""
    plain, characters = pc.utf8_upper(texts), text_bytes(texts)
    if np.any((characters == ord(".")) | (characters == ord(","))):
        plain = pc.replace_substring_regex(plain, r"^(\d+)[.,]0+$", r"\1")
    if np.any(characters == ord(" ")):
        plain = pc.replace_substring_regex(plain, "  +", " ")
    return pc.ascii_ltrim(plain, "0")


def twins(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Among distinct texts, those that differ only in form from an earlier one, and that one."""
    plain = plain_forms(texts.cast(TEXT))
    if plain.equals(texts):
        return np.empty(0, int), np.empty(0, int)
    number = TextIndex().add(plain)
    is_first = np.diff(np.maximum.accumulate(number), prepend=-1) > 0
    later = np.flatnonzero(~is_first)
    return later, np.flatnonzero(is_first)[number[later]]
