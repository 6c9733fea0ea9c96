"""The keys of `export`."""

import datetime
import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from rrtdm_cli.model.schema.proofs import Count
from rrtdm_cli.model.schema.section import Columns, Name, Positive, Section

# Folders of `export` beside the models' own.
LISTS, INTERBULL, CHANGES, YIELDS = "lists", "interbull", "changes", "yields"

Share = Annotated[float, Field(ge=0, le=1)]


def _code(pattern: str, wanted: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"{text!r} is not such a code; give {wanted}")
        return text

    return AfterValidator(check)


Capitals = Annotated[str, _code("[A-Z0-9]{3}", "three capitals or digits, such as HOL or DEU")]
TraitCode = Annotated[str, _code("[a-z0-9]{3}", "three small letters or digits, such as mil")]
TwoDigits = Annotated[str, _code("[0-9]{2}", "two digits, such as 00 or 11")]
BaseCode = Annotated[str, _code(r"[A-Z]\d\d[BC][BCE]\d\d", "seven characters, such as H20CB15")]


class BullRule(Section):
    daughters: Count = 10
    herds: Count = 5
    reliability: Share = 0.5


class CowRule(Section):
    records: Count = 1
    reliability: Share = 0.3


class Rules(Section):
    bulls: BullRule = BullRule()
    cows: CowRule = CowRule()


class Official(Rules):
    models: dict[str, Rules] = Field(default_factory=dict)  # what differs for a model

    def of(self, model: str) -> Rules:
        own = self.models.get(model, Rules())
        return Rules(
            bulls=self.bulls.model_copy(update=own.bulls.model_dump(exclude_unset=True)),
            cows=self.cows.model_copy(update=own.cows.model_dump(exclude_unset=True)),
        )


class Relative(Section):
    mean: float = 100.0
    sd: Positive = 12.0
    sd_of: Literal["estimates", "genetic"] = "estimates"
    reverse: Columns = Field(default_factory=list)  # published values of which less is better
    forward: Columns = Field(default_factory=list)  # cell scores that are meant to rank with high as good


class MeritIndex(Section):
    weights: Annotated[dict[str, float], Field(min_length=1)]  # by published value
    correlations: list[list[Annotated[float, Field(ge=-1, le=1)]]] | None = None  # genetic

    @model_validator(mode="after")
    def _check_correlations(self) -> Self:
        if (rows := self.correlations) is None:
            return self
        if not rows or any(len(row) != len(rows) or row[place] != 1 for place, row in enumerate(rows)):
            raise ValueError("`correlations` must be a square with 1 on its diagonal, as in [[1, 0.2], [0.2, 1]]")
        if rows != [list(column) for column in zip(*rows, strict=True)]:
            raise ValueError("`correlations` must be the same above and below the diagonal; mend one side")
        return self


class InterbullTrait(Section):
    model: str
    value: str | None = None
    merit: Literal["B+", "B-", "T+", "T-"] = "B+"
    heritability: Annotated[float, Field(gt=0, le=1)] | None = None
    base: BaseCode | None = None

    @property
    def scale(self) -> float:
        """Of the files' values: a transmitting ability is half a breeding value."""
        return 0.5 if self.merit.startswith("T") else 1.0


class InterbullColumns(Section):
    """Of the pedigree."""

    id: str | None = None
    breed: str | None = None
    country: str | None = None
    name: str | None = None
    status: str | None = None
    type_of_proof: str | None = None


class Interbull(Section):
    breed: Capitals
    country: Capitals
    population: Capitals | None = None
    date: datetime.date
    base: BaseCode
    traits: Annotated[dict[TraitCode, InterbullTrait], Field(min_length=1)]
    files: Annotated[list[Annotated[str, _code("200|30[0-3]", "200, 300, 301, 302 or 303")]], Field(min_length=1)] = (
        Field(default_factory=lambda: ["200", "300", "301", "302", "303"])
    )
    columns: InterbullColumns = InterbullColumns()
    national_prefix: str = ""
    daughters: Annotated[int, Field(ge=1)] = 1
    herds: Count = 1
    status: TwoDigits = "00"
    type_of_proof: TwoDigits = "00"
    publication_rule: Literal["Y", "N"] = "Y"
    decimals: Annotated[int, Field(ge=0, le=8)] = 3
    unknown_parent: Annotated[str, Field(max_length=19)] = "U" * 19
    unknown_date: Annotated[str, Field(max_length=8)] = "0" * 8
    widths: Literal["characters", "bytes"] = "characters"


class Export(Section):
    main: dict[str, str] = Field(default_factory=dict)  # by model, the published value that stands for it
    official: Official = Official()
    relative: Relative = Relative()
    lists: bool = True
    indexes: dict[Name, MeritIndex] = Field(default_factory=dict)
    rank_by: str | None = None  # an index or a value
    columns: Columns | None = None  # of the pedigree
    units: dict[str, str] = Field(default_factory=dict)  # by trait, value or index
    previous: str | None = None  # the last evaluation's output folder
    yields: bool = False
    blupf90: bool = False
    interbull: Interbull | None = None

    def faults(self, models: list[str]) -> list[str]:
        """Those that lie between these keys and the `models`."""
        named = {f"export.main.{name}": name for name in self.main}
        named |= {f"export.official.models.{name}": name for name in self.official.models}
        traits = self.interbull.traits if self.interbull else {}
        named |= {f"export.interbull.traits.{code}.model": trait.model for code, trait in traits.items()}
        cure = f"the models are: {', '.join(models) or 'none'}"
        faults = [f"{key}: there is no model {name!r}; {cure}" for key, name in named.items() if name not in models]
        if self.indexes and not self.lists:
            faults.append("export.indexes: these are published in the lists; remove `export.lists: false`")
        folders = [LISTS, INTERBULL, *[CHANGES] * bool(self.previous), *[YIELDS] * self.yields]
        taken = [name for name in models if name.lower() in folders]
        return faults + [f"models.{name}: `export` has a folder of this name; rename the model" for name in taken]
