"""The keys of a model's `base`. They belong with those of publication."""

from rrtdm_cli.model.schema.section import Section


class Base(Section):
    birth_year: int
