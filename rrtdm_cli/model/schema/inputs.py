"""The keys that describe the user's records and pedigree."""

from typing import Literal

from rrtdm_cli.model.schema.section import Breaks, Positive, Section, Texts


class Records(Section):
    file: Texts


class Groups(Section):
    years: Breaks | None = None
    named: Texts | None = None
    variance: Positive | Literal["fixed"] = 1.0


class PedigreeSource(Section):
    file: Texts
    groups: Groups | None = None
