"""What any file of genotypes gives."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, without
from rrtdm_cli.reader.genotypes.call_rows import CallRows

MARKERS = pa.schema({"marker": TEXT, "chromosome": TEXT, "position": pa.int64(), "allele": TEXT, "other_allele": TEXT})


@dataclass(frozen=True)
class ChipFile:
    path: Path
    ids: pa.Array  # one a sample; an animal may have several
    markers: pa.Table  # MARKERS; null for what the file does not say. Further alleles are joined by commas
    calls: CallRows
    named: bool = True  # or else the markers are only numbered
    other_ids: pa.Array | None = None  # if the animal may be in either of two columns

    def __post_init__(self) -> None:
        if not len(self.ids) or not len(self.markers):
            raise InputError(f"{self.path}: has no {'markers' if len(self.ids) else 'animals'}; export it again")


def marker_table(path: Path, marker: Any, **known: Any) -> pa.Table:
    """`known` are other columns of MARKERS. A marker that is called `.` is named after its place."""
    given = known | {"marker": marker}
    columns = {
        field.name: pa.array(given[field.name], field.type)
        if field.name in given
        else pa.nulls(len(marker), field.type)
        for field in MARKERS
    }
    for name in ("allele", "other_allele"):  # PLINK and VCF write these for an allele that no animal has
        columns[name] = without(pc.utf8_upper(columns[name]), pc.is_in(columns[name], pa.array(["0", "."], TEXT)))
    place = pc.binary_join_element_wise(columns["chromosome"], columns["position"].cast(TEXT), pa.scalar(":", TEXT))
    names = columns["marker"] = pc.if_else(pc.equal(columns["marker"], ".").fill_null(True), place, columns["marker"])
    if names.null_count:
        raise InputError(f"{path}: marker {flags(names.is_null()).argmax() + 1} has no name; give it one")
    first = pc.index_in(names, names).to_numpy()
    if len(again := np.flatnonzero(first != np.arange(len(names)))):
        raise InputError(
            f"{path}: markers {first[again[0]] + 1} and {again[0] + 1} are both named {names[again[0]]}, and "
            f"{len(again):,} in all repeat a name; remove or rename them, since markers are matched by name"
        )
    return pa.table(columns, MARKERS)
