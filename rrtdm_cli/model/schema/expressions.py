"""The keys of an expression."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from rrtdm_cli.model.schema.section import Columns, Section

MeanCurve = Annotated[dict[float, float], Field(min_length=2)]  # the population's mean at some times

_KINDS = ("sum", "mean", "at", "difference", "maturity", "index", "ratio", "age_at")


class Expression(Section):
    sum: tuple[int, int] | None = None
    mean: tuple[int, int] | None = None
    at: float | None = None
    difference: tuple[float, float] | None = None
    maturity: tuple[int, int] | None = None
    index: Annotated[dict[str, float], Field(min_length=1)] | None = None
    ratio: tuple[float, float] | None = None
    age_at: float | None = None
    means: MeanCurve | dict[int, MeanCurve] | None = None
    traits: Annotated[Columns, Field(min_length=1)] | None = None
    parity_weights: list[float] | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if len([kind for kind in _KINDS if getattr(self, kind) is not None]) != 1:
            raise ValueError(f"give exactly one of {', '.join(f'`{kind}`' for kind in _KINDS)}")
        if (days := self.span) and days[0] > days[1]:
            raise ValueError(f"day {days[0]} is after day {days[1]}; put the earlier day first")
        if self.is_linear and self.means is not None:
            raise ValueError("`means` goes with `ratio` and `age_at` only; remove it")
        if not self.is_linear and not self.means:
            raise ValueError("this needs the population's curve; add its values by time, as `means: {60: 35, 260: 26}`")
        if self.index and (self.traits or self.parity_weights):
            raise ValueError("an `index` names its own columns; remove `traits` and `parity_weights`")
        if self.maturity and self.parity_weights:
            raise ValueError("`maturity` sets the parities' weights; remove them, or use `sum` with your own")
        return self

    @property
    def is_linear(self) -> bool:
        return self.ratio is None and self.age_at is None

    @property
    def span(self) -> tuple[int, int] | None:
        """The first and last of the whole days that it adds up."""
        return self.sum or self.mean or self.maturity

    @property
    def days(self) -> tuple[float, ...]:
        """The times that it names."""
        return self.span or self.difference or self.ratio or (() if self.at is None else (self.at,))

    @property
    def means_by_parity(self) -> dict[int, dict[float, float]]:
        """Empty if one curve serves all parities."""
        return {int(key): curve for key, curve in (self.means or {}).items() if isinstance(curve, dict)}

    def mean_curve(self, parity: int) -> dict[float, float]:
        """For a parity from 1."""
        shared = {float(time): mean for time, mean in (self.means or {}).items() if not isinstance(mean, dict)}
        return shared or self.means_by_parity[parity]
