"""The keys of a model's `foreign`."""

from typing import Annotated

from pydantic import Field

from rrtdm_cli.model.schema.inputs import TableSource
from rrtdm_cli.model.schema.section import Texts


class Foreign(TableSource):
    value: str  # the published value that the proofs are of
    sent: Annotated[Texts, Field(min_length=1)] | None = None  # the national proofs that went into them
    trait: str | None = None  # its code in Interbull's files
    heritability: Annotated[float, Field(gt=0, le=1)] | None = None  # that the daughters are counted with
