"""What all parts of the parameter file share.

The YAML loader leaves every scalar as text, and each key's type decides what it means. So `007` and `NO` stay as
typed where a name is wanted, and `1e-8` is a number where a number is.
"""

import itertools
import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False)


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _ascending(values: list[float]) -> list[float]:
    if any(later <= earlier for earlier, later in itertools.pairwise(values)):
        raise ValueError("each number must be larger than the one before; sort them and remove repeats")
    return values


def _distinct(names: list[str]) -> list[str]:
    if repeated := [name for place, name in enumerate(names) if name in names[:place]]:
        raise ValueError(f"{repeated[0]!r} is listed twice; remove one")
    return names


def _usable_as_file_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w .-]{0,63}", name) or name.endswith((" ", ".")):
        raise ValueError(
            f"{name!r} cannot name a file or a column; use up to 64 letters, digits, '_', '-', '.' or blanks, "
            "and start with a letter or digit"
        )
    return name


Name = Annotated[str, AfterValidator(_usable_as_file_name)]
Texts = Annotated[list[str], BeforeValidator(as_list)]
Columns = Annotated[list[str], BeforeValidator(as_list), AfterValidator(_distinct)]
Breaks = Annotated[list[float], Field(min_length=1), AfterValidator(_ascending)]
Positive = Annotated[float, Field(gt=0)]
