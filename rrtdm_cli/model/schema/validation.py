"""The keys of `validation`."""

from typing import Annotated

from pydantic import Field

from rrtdm_cli.model.schema.proofs import Count
from rrtdm_cli.model.schema.section import Columns, Positive, Section


class Limits(Section):
    """In genetic standard deviations, but for `variance` (a share of the mean) and the two slopes (from 1)."""

    first_lactation: Positive = 0.02
    daughter_deviations: Positive = 0.01
    added_daughters: Positive = 0.02
    variance: Positive = 0.02
    bias: Positive = 0.25
    dispersion: Positive = 0.15
    genomic_slope: Positive = 0.15
    genomic_bias: Positive = 0.25


class Validation(Section):
    values: Columns = Field(default_factory=list)
    years_back: Annotated[int, Field(ge=1)] = 4
    birth_years: Annotated[int, Field(ge=3)] = 12  # the latest ones, which tests I and IV look at
    daughters: Annotated[int, Field(ge=1)] = 10
    herds: Count = 5
    least_bulls: Annotated[int, Field(ge=5)] = 20
    least_cows: Annotated[int, Field(ge=5)] = 100
    least_a_year: Annotated[int, Field(ge=2)] = 10
    outlier_tolerance: Positive = 0.1
    significance: Annotated[float, Field(gt=0, le=0.05)] = 0.01  # of a failure; ten tests at 5% would often raise one
    samples: Annotated[int, Field(ge=100)] = 1000
    seed: Count = 1
    limits: Limits = Limits()
