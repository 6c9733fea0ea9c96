"""The keys of a model's `foreign`."""

from rrtdm_cli.model.schema.section import Section


class Foreign(Section):
    file: str
    value: str  # the published value that the proofs are of
    sent: str | None = None  # the national proofs that went into them
