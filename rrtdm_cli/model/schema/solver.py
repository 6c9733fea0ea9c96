"""The keys of `solver`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rrtdm_cli.model.schema.section import Positive, Section

Share = Annotated[float, Field(gt=0, lt=1)]


class Solver(Section):
    method: Literal["pcg", "gauss-seidel", "two-step"] = "pcg"
    max_rounds: Annotated[int, Field(ge=1)] = 2000
    tolerance: Share | None = None
    criterion: Share | None = None  # Liu's, on the change of every effect in a round
    accelerate: bool | None = None
    updates: dict[str, Annotated[int, Field(ge=1, le=100)]] = Field(default_factory=dict)
    updates_after: Annotated[int, Field(ge=0)] = 0
    verify: bool | None = None  # by default, up to a million equations
    start: str | None = None
    checkpoint_seconds: Positive = 180.0

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        if self.criterion and self.tolerance:
            raise ValueError("`criterion` and `tolerance` are two ways to stop; keep one")
        if self.method == "pcg" and (self.criterion or self.accelerate is not None):
            raise ValueError("`criterion` and `accelerate` go with gauss-seidel and two-step; remove them")
        if self.method != "gauss-seidel" and (self.updates or self.updates_after):
            raise ValueError("`updates` and `updates_after` go with `method: gauss-seidel`; remove them")
        return self

    @property
    def accelerates(self) -> bool:
        """Whoever asks for Liu's criterion gets the papers' own rounds, unless they say otherwise."""
        return self.criterion is None if self.accelerate is None else self.accelerate
