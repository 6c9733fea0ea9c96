"""International IDs of 19 characters: breed, country, sex and twelve digits."""

import numpy as np
import pyarrow as pa

from rrtdm_cli.pedigree.pedigree import UNKNOWN

_PREFIX = b"HOLSIM"
_LENGTH = 19
# Coprime to 10¹², so that numbers stay distinct but say nothing of age or herd.
_SCRAMBLE = 3_141_592_653
_FOUR_DIGITS = (np.arange(10_000)[:, None] // [1000, 100, 10, 1] % 10 + ord("0")).astype(np.uint8)


def animal_ids(animals: np.ndarray, male: np.ndarray) -> pa.Array:
    """Null for UNKNOWN."""
    number = (animals.astype(np.int64) + 1000) * _SCRAMBLE % 10**12
    text = np.empty((len(animals), _LENGTH), np.uint8)
    text[:, :6] = np.frombuffer(_PREFIX, np.uint8)
    text[:, 6] = np.where(male[animals], ord("M"), ord("F"))
    text[:, 7:] = _FOUR_DIGITS[number[:, None] // np.array([10**8, 10**4, 1]) % 10**4].reshape(-1, 12)
    return pa.array(text.view(f"S{_LENGTH}").ravel(), pa.binary(_LENGTH), mask=animals == UNKNOWN).cast(pa.string())
