"""The tables of a genomic solution, beside those of its effects."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.model.structure import Structure

MARKER_EFFECTS = "marker_effects.parquet"
LEVEL = "genomic/level.parquet"
BY_MARKERS = "genomic/animals.parquet"  # Zα + μ of the genotyped
POLYGENIC = "genomic/polygenic.parquet"  # Pa of the genotyped and their ancestors, by `row` of the pedigree or `group`


def genetic_columns(structure: Structure) -> list[str]:
    """Those of a second genetic effect start with its name."""
    return [
        f"{effect}_{name}" if place else name
        for place, effect in enumerate(structure.genetic)
        for name in structure.coefficient_names(effect)
    ]


def read_coefficients(path: Path, structure: Structure) -> tuple[pa.Table, np.ndarray]:
    """One of these tables: its keys, and (rows, genetic coefficients)."""
    table, names = pq.read_table(path), genetic_columns(structure)
    own = np.column_stack([table[name].to_numpy() for name in names])
    return table.drop_columns(names), structure.padded(structure.genetic, own)
