"""What a kind of simulation makes."""

from dataclasses import dataclass

import pyarrow as pa


@dataclass(frozen=True)
class Tables:
    records: pa.Table
    pedigree: pa.Table
    truth: pa.Table
