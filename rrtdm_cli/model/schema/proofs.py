"""The keys of `reliability`, `dyd` and `deregress`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError, model_validator

from rrtdm_cli.model.schema.inputs import TableSource
from rrtdm_cli.model.schema.models import MatrixSource
from rrtdm_cli.model.schema.section import Columns, Section, Texts, as_list

Count = Annotated[int, Field(ge=0)]


class Switchable(Section):
    """A stage's keys, for which `true` or `false` alone may stand."""

    enabled: bool = True

    @model_validator(mode="before")
    @classmethod
    def _bare_switch(cls, keys: Any) -> Any:
        if isinstance(keys, dict | Section):
            return keys
        try:
            return {"enabled": TypeAdapter(bool).validate_python(keys)}
        except ValidationError:
            raise ValueError(
                f"write `true`, `false`, or keys such as {', '.join(list(cls.model_fields)[1:3])}"
            ) from None


class Reliability(Switchable):
    method: Literal["auto", "adjusted", "mtedc", "exact", "sampling"] = "auto"
    samples: Annotated[int, Field(ge=2)] = 100
    seed: Count = 1
    warn: bool = True


class OfficialBulls(Section):
    daughters: Count = 10
    days: float = 120


class PublishableCows(Section):
    tests: Count = 7
    days: float = 210


class YieldDeviations(Switchable):
    official: OfficialBulls = OfficialBulls()
    publishable: PublishableCows = PublishableCows()


class Deregression(TableSource):
    file: Texts | None = Field(None, alias="proofs")  # type: ignore[assignment]
    traits: Annotated[Columns, Field(min_length=1)] | None = None
    genetic: MatrixSource = None
    heritabilities: Annotated[list[Annotated[float, Field(gt=0, le=1)]], BeforeValidator(as_list)] | None = None
    method: Literal["direct", "broyden", "secant", "bisection", "none"] = "direct"
    max_calls: Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if self.file is None:
            if self.genetic is not None or self.heritabilities is not None:
                raise ValueError("`genetic` and `heritabilities` are for a file; add `proofs`, or remove them")
        elif not self.file or self.traits is None or self.genetic is None or self.heritabilities is None:
            raise ValueError("`proofs` needs a file, `traits`, `genetic` and `heritabilities`; add what is missing")
        elif len(self.heritabilities) != len(self.traits):
            raise ValueError(f"{len(self.heritabilities)} heritabilities for {len(self.traits)} traits; give one each")
        return self
