"""The keys of `genotypes`."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from rrtdm_cli.model.schema.section import Section, Texts

Share = Annotated[float, Field(ge=0, le=1)]


class GenotypeLimits(Section):
    animal_call_rate: Share = 0.9
    marker_call_rate: Share = 0.9
    minor_frequency: Annotated[float, Field(ge=0, le=0.5)] = 0.01
    conflicts: Share = 0.01


class GenotypeSource(Section):
    file: Annotated[Texts, Field(min_length=1)]
    map: str | None = None  # names and places, for files that lack them
    polygenic: Annotated[float, Field(ge=0.01, le=1)] = 0.2
    level: Literal["estimated", "tuned", "none"] = "estimated"
    frequencies: str = "observed"  # or one number, or a table's file
    autosomes: Annotated[int, Field(ge=1, le=1000)] = 29
    keep: GenotypeLimits = GenotypeLimits()

    @field_validator("frequencies")
    @classmethod
    def _check_frequencies(cls, text: str) -> str:
        if not text or (_is_number(text) and not 0 < float(text) < 1):
            raise ValueError("give `observed`, a number between 0 and 1, or the file of a table")
        return text

    @property
    def frequency_file(self) -> str | None:
        return None if self.frequencies == "observed" or _is_number(self.frequencies) else self.frequencies


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
