"""The keys of `estimate`."""

from typing import Literal

from rrtdm_cli.model.schema.section import Section


class Estimate(Section):
    method: Literal["reml", "gibbs"] = "reml"
