"""The keys of `genotypes`."""

from typing import Annotated, Literal

from pydantic import Field

from rrtdm_cli.model.schema.section import Section, Texts

Share = Annotated[float, Field(ge=0, le=1)]


class GenotypeLimits(Section):
    animal_call_rate: Share = 0.9
    marker_call_rate: Share = 0.9
    minor_frequency: Annotated[float, Field(ge=0, le=0.5)] = 0.01
    conflicts: Share = 0.01


class GenotypeSource(Section):
    file: Annotated[Texts, Field(min_length=1)]
    polygenic: Annotated[float, Field(ge=0.01, le=1)] = 0.2
    level: Literal["estimated", "tuned", "none"] = "estimated"
    frequencies: str = "observed"  # or one number, or a table's file
    autosomes: Annotated[int, Field(ge=1, le=1000)] = 29
    keep: GenotypeLimits = GenotypeLimits()
