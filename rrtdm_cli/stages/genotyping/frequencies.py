"""The allele frequencies that the model centres the calls with."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.genomics.checks.alleles import notation
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import flags, one_array
from rrtdm_cli.reader.table_format import TableFormat
from rrtdm_cli.reader.tables import read_table
from rrtdm_cli.records.checks.doubts import counted

_FAR = 0.5  # from the observed frequency; selection moves few markers by as much


def read_frequencies(path: Path) -> pa.Table:
    form = TableFormat(key="genotypes.frequencies")
    table = read_table(path, form, ids=["marker", "allele"], numbers=["frequency"])
    frequency = table["frequency"].to_numpy()
    if (bad := ~((frequency >= 0) & (frequency <= 1))).any():
        row = table.slice(int(bad.argmax()), 1).to_pylist()[0]
        raise InputError(f"{path}, line {row['line']}: the frequency of {row['marker']} must be from 0 to 1; mend it")
    return table


def given_frequencies(path: Path, table: pa.Table, markers: pa.Table, observed: np.ndarray) -> np.ndarray:
    """Of each marker's counted allele. The table may give either allele, or both."""
    marker = pc.index_in(table["marker"], one_array(markers["marker"]))
    table, marker = table.filter(marker.is_valid()), marker.drop_null().to_numpy()
    frequency = table["frequency"].to_numpy()

    def refuse(bad: np.ndarray, fault: str) -> None:
        if bad.any():
            row = table.slice(int(bad.argmax()), 1).to_pylist()[0]
            raise InputError(f"{path}, line {row['line']}: {row['marker']} {fault.format(row['allele'] or 'empty')}")

    if notation(markers) is not None:  # else digits count what they count
        allele, other = pc.utf8_upper(table["allele"]), markers["other_allele"].take(marker)
        is_counted = flags(pc.equal(allele, markers["allele"].take(marker)))
        is_other = flags(pc.equal(allele, other).fill_null(True)) & flags(allele.is_valid())
        refuse(~is_counted & ~is_other, "has no allele {} in the genotypes; name the alleles as they do")
        frequency = np.where(is_counted, frequency, 1 - frequency)
    found = np.full(len(markers), np.nan)
    found[marker] = frequency
    refuse(np.abs(found[marker] - frequency) > 1e-3, "has another frequency further down; remove one")
    if (lacking := np.isnan(found)).any():
        raise InputError(
            f"{path}: lacks {counted(int(lacking.sum()), 'used marker')}, such as "
            f"{markers['marker'][int(lacking.argmax())]}; add them, or set `genotypes.frequencies: observed`"
        )
    if not np.any(found * (1 - found)):
        raise InputError(f"{path}: every frequency is 0 or 1, which leaves the markers no variance; give others")
    if (far := np.abs(found - observed) > _FAR).mean() > 0.02:
        log.warning(
            "%s: is more than %g from the observed frequency at %s, such as %s; check which allele it gives",
            *(path, _FAR, counted(int(far.sum()), "marker"), markers["marker"][int(far.argmax())]),
        )
    return found
