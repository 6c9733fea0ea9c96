"""The keys of a basis."""

from typing import Annotated, Literal

from pydantic import Field

from rrtdm_cli.model.schema.section import Breaks, Columns, Positive, Section

Terms = Annotated[int, Field(ge=1, le=50)]


class Legendre(Section):
    type: Literal["legendre"]
    terms: Terms
    scaling: Literal["standard", "orthonormal"] = "standard"


class Polynomial(Section):
    type: Literal["polynomial"]
    terms: Terms
    scale: Positive = 1.0


class Wilmink(Section):
    type: Literal["wilmink"]
    decay: Positive = 0.05

    @property
    def terms(self) -> int:
        return 3


class AliSchaeffer(Section):
    type: Literal["ali_schaeffer"]

    @property
    def terms(self) -> int:
        return 5


class Spline(Section):
    type: Literal["spline"]
    knots: Annotated[Breaks, Field(min_length=2)]
    degree: Annotated[int, Field(ge=0, le=5)] = 1

    @property
    def terms(self) -> int:
        return len(self.knots) + self.degree - 1


class Covariates(Section):
    type: Literal["columns"]
    columns: Annotated[Columns, Field(min_length=1)]

    @property
    def terms(self) -> int:
        return len(self.columns)


Curve = Legendre | Polynomial | Wilmink | AliSchaeffer | Spline
Basis = Annotated[Curve | Covariates, Field(discriminator="type")]
