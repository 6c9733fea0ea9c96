"""Keep a dataclass of arrays as one .npy file a field."""

import dataclasses
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

Arrays = TypeVar("Arrays")


def save_arrays(folder: Path, arrays: Any) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for field in dataclasses.fields(arrays):
        np.save(folder / f"{field.name}.npy", getattr(arrays, field.name), allow_pickle=False)


def load_arrays(folder: Path, kind: type[Arrays]) -> Arrays:
    """The arrays are mapped, so only what is used becomes resident."""
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    return kind(**{field.name: load_array(folder / f"{field.name}.npy") for field in fields})


def load_array(path: Path) -> np.ndarray:
    # Copy-on-write, since numba would compile every kernel a second time for read-only arrays.
    return np.asarray(np.load(path, mmap_mode="c", allow_pickle=False))
