"""The keys of `estimate`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from rrtdm_cli.model.schema.section import Columns, Positive, Section, as_list

Count = Annotated[int, Field(ge=1)]

_LEAST_KEPT = 8  # two halves of four, for split R-hat
_KEYS_OF = {
    "reml": ("traces", "trace_samples", "tolerance", "max_iterations"),
    "gibbs": ("samples", "burn_in", "thin", "max_rhat", "priors"),
}


class Prior(Section):
    """An inverse Wishart distribution."""

    degrees_of_freedom: Positive | None = None  # by default the matrix's size + 2, the fewest that give it a mean
    mean: Any = None  # spelled as the model spells that matrix; by default the model's


class GivenEntry(Section):
    """One variance or covariance, named as in `components.csv`."""

    component: str
    row: str
    column: str
    value: float

    @model_validator(mode="after")
    def _check_variance(self) -> Self:
        if self.row == self.column and self.value <= 0:
            raise ValueError("a variance must be above 0; to do without it, take its term out of the model")
        return self


class Estimate(Section):
    method: Literal["reml", "gibbs"] = "reml"
    seed: Annotated[int, Field(ge=0)] = 1
    herds: Count | None = None
    hold: Columns = Field(default_factory=list)
    hold_at: Annotated[list[GivenEntry], BeforeValidator(as_list)] = Field(default_factory=list)

    traces: Literal["auto", "exact", "monte-carlo"] = "auto"
    trace_samples: Annotated[int, Field(ge=2)] = 20
    tolerance: Positive | None = None  # in standard errors
    max_iterations: Count = 100

    samples: Count = 20_000  # rounds after the burn-in
    burn_in: Annotated[int, Field(ge=0)] = 2_000
    thin: Count = 1
    max_rhat: Annotated[float, Field(gt=1)] = 1.1
    priors: dict[str, Prior] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_samples(self) -> Self:
        if self.samples // self.thin < _LEAST_KEPT:
            raise ValueError(f"fewer than {_LEAST_KEPT} samples would be kept; raise `samples` or lower `thin`")
        return self

    @property
    def other_methods_keys(self) -> set[str]:
        return {key for method, keys in _KEYS_OF.items() if method != self.method for key in keys}
