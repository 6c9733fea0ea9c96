"""The keys of a model's `base`. They belong with those of publication."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from rrtdm_cli.model.schema.section import Section, as_list


def _both_ends(years: Any) -> Any:
    if len(ends := as_list(years)) not in (1, 2):
        raise ValueError("give one number, or the first and the last of a range, as in [4, 6]")
    return ends[0], ends[-1]


Year = Annotated[int, Field(ge=0)]
Years = Annotated[tuple[Year, Year], BeforeValidator(_both_ends)]


class Base(Section):
    birth_year: Years | None = None
    years_before: Years | None = None  # the year of the latest test
    by: str | None = None  # a column of the pedigree
    others: str | None = None  # the class whose base serves those that have none

    @model_validator(mode="after")
    def _check_years(self) -> Self:
        if self.birth_year and self.years_before:
            raise ValueError("`birth_year` fixes the base and `years_before` moves it; remove one, or set it to null")
        if not (self.birth_year or self.years_before or self.by):
            raise ValueError("give `birth_year` or `years_before`, as in `{birth_year: 2015}`")
        if self.others is not None and not self.by:
            raise ValueError("`others` names a class of `by`; add that, or remove `others`")
        return self
