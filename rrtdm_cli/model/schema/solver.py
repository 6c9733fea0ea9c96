"""The keys of `solver`."""

from typing import Annotated, Literal

from pydantic import Field

from rrtdm_cli.model.schema.section import Positive, Section


class Solver(Section):
    method: Literal["pcg"] = "pcg"
    max_rounds: Annotated[int, Field(ge=1)] = 2000
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None
    start: str | None = None
    checkpoint_seconds: Positive = 180.0
