"""The keys of one model."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from rrtdm_cli.model.schema.bases import Basis, Covariates
from rrtdm_cli.model.schema.expressions import Expression
from rrtdm_cli.model.schema.foreign import Foreign
from rrtdm_cli.model.schema.genetic_base import Base
from rrtdm_cli.model.schema.inputs import Records
from rrtdm_cli.model.schema.section import Breaks, Columns, Name, Positive, Section

# A number, a list of rows, a file name, or one of these for each parity. `params` reads it and names its faults.
MatrixSource = Any

LACTATION_EFFECT = "lactation_records"  # the fixed effect that those records have in place of the others


class Effect(Section):
    type: Literal["fixed", "random", "genetic"]
    by: Columns = Field(default_factory=list)
    per_parity: bool = False
    basis: Basis | None = None
    traits: Annotated[Columns, Field(min_length=1)] | None = None  # all of the model's, if None

    @model_validator(mode="before")
    @classmethod
    def _genetic_is_by_animal(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.get("type") == "genetic" and not keys.get("by"):
            return {**keys, "by": ["animal"]}
        return keys

    @model_validator(mode="after")
    def _check_by(self) -> Self:
        if self.type == "genetic" and len(self.by) > 1:
            raise ValueError("a genetic effect is `by` one column of animal IDs; name only that one")
        if self.type == "random" and not self.by:
            raise ValueError("a random effect needs levels; add `by`, such as `by: animal`")
        return self

    @model_serializer(mode="wrap")
    def _without_unset_traits(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Results that were stored before effects had this key stay up to date."""
        return {key: value for key, value in serialize(self).items() if key != "traits" or value}

    @property
    def terms(self) -> int:
        return self.basis.terms if self.basis else 1

    @property
    def covariates(self) -> list[str]:
        return self.basis.columns if isinstance(self.basis, Covariates) else []

    @property
    def is_curve(self) -> bool:
        return self.basis is not None and not isinstance(self.basis, Covariates)


class Residual(Section):
    breaks: Breaks | None = None
    variances: MatrixSource

    @model_validator(mode="before")
    @classmethod
    def _bare_variance(cls, keys: Any) -> Any:
        by_parity = isinstance(keys, dict) and all(str(key).isdigit() for key in keys)
        return keys if isinstance(keys, dict) and not by_parity else {"variances": keys}


class HerdVariance(Section):
    by: Annotated[Columns, Field(min_length=1)]
    herd_degrees: Positive = 100.0  # of freedom that its herd's variance is worth to a stratum
    population_degrees: Positive = 50.0  # and the population's to a herd

    @property
    def herd(self) -> str:
        return "herd" if "herd" in self.by else self.by[0]


class LactationRecords(Records):
    trait: str
    sum: tuple[int, int]
    by: Columns = Field(default_factory=list)
    residual: Positive | dict[int, Positive]

    @property
    def days(self) -> int:
        return self.sum[1] - self.sum[0] + 1


class Model(Section):
    traits: Annotated[Columns, Field(min_length=1)]
    effects: Annotated[dict[Name, Effect], Field(min_length=1)]
    covariances: dict[str, MatrixSource] = Field(default_factory=dict)
    residual: Residual
    weights: dict[str, str] = Field(default_factory=dict)
    expressions: dict[Name, Expression] = Field(default_factory=dict)
    contemporary_group: str | None = None
    base: Base | None = None
    genomic: bool = True  # if the file has `genotypes`
    bend: Columns = Field(default_factory=list)  # keys of `covariances`, or `residual`
    rank: dict[str, Annotated[int, Field(ge=1)]] = Field(default_factory=dict)
    herd_variance: HerdVariance | None = None
    lactation_records: LactationRecords | None = None
    foreign: Foreign | None = None
    max_left_out_share: Annotated[float, Field(ge=0, le=1)] = 0.1  # for an empty class or covariate; more is warned of

    @model_validator(mode="after")
    def _add_lactation_effect(self) -> Self:
        if self.lactation_records:
            effect = Effect(type="fixed", by=self.lactation_records.by)
            if self.effects.setdefault(LACTATION_EFFECT, effect) != effect:
                raise ValueError(f"`{LACTATION_EFFECT}` names those records' own effect; rename yours")
        return self

    @property
    def test_day_effects(self) -> dict[str, Effect]:
        """Those that the parameter file lists."""
        added = LACTATION_EFFECT if self.lactation_records else None
        return {name: effect for name, effect in self.effects.items() if name != added}

    def effects_of(self, *types: str) -> dict[str, Effect]:
        return {name: effect for name, effect in self.effects.items() if effect.type in types}

    def traits_of(self, effect: str) -> list[str]:
        return self.effects[effect].traits or self.traits

    @property
    def needed_columns(self) -> dict[str, list[str]]:
        """The fixed effects' classes and all covariates, each with the traits that cannot be used where it is empty."""
        effects = self.test_day_effects.items()
        uses = [(column, name) for name, effect in effects if effect.type == "fixed" for column in effect.by]
        uses += [(column, name) for name, effect in effects for column in effect.covariates]
        pairs = {(column, trait) for column, name in uses for trait in self.traits_of(name)}
        return {column: [trait for trait in self.traits if (column, trait) in pairs] for column, _ in uses}

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(column for effect in self.effects.values() for column in effect.covariates))

    @property
    def correlated(self) -> dict[str, tuple[str, ...]]:
        """The effects under each key of `covariances`."""
        return {key: tuple(name.strip() for name in key.split("+")) for key in self.covariances}

    @property
    def contemporary_effect(self) -> str | None:
        fixed = (name for name, effect in self.test_day_effects.items() if effect.type == "fixed")
        return self.contemporary_group or next(fixed, None)

    @property
    def uses_time(self) -> bool:
        return self.residual.breaks is not None or any(effect.is_curve for effect in self.effects.values())

    @property
    def uses_parity(self) -> bool:
        per_parity = any(effect.per_parity for effect in self.effects.values())
        return per_parity or isinstance(self.residual.variances, dict)
