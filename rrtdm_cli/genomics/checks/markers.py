"""Which markers are used, and in which order."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.model.schema.genotypes import GenotypeLimits
from rrtdm_cli.reader.arrow_arrays import flags, one_array
from rrtdm_cli.records.checks.doubts import Doubt, counted

USED, NO_AUTOSOME, MANY_ALLELES, CALL_RATE, CONSTANT, RARE, LATER_FILE = range(7)
REASONS = (
    None,
    "not on an autosome",
    "more than two alleles",
    "low call rate",
    "does not vary",
    "low minor frequency",
    "not in the first file",
)

_SEX_OR_MITOCHONDRIAL = r"^(X|Y|XY|MT?|PAR[12]?|Z|W)$"


def _plain_chromosomes(markers: pa.Table) -> pa.Array:
    given = pc.utf8_upper(one_array(markers["chromosome"]).fill_null("0"))
    return pc.replace_substring_regex(given, r"^(CHR|BTA)_?|\.0$", "")


def chromosome_numbers(markers: pa.Table, autosomes: int) -> np.ndarray:
    """0 for an unplaced marker, and -1 for one that is not on an autosome."""
    plain = _plain_chromosomes(markers)
    numbers = pc.if_else(pc.match_substring_regex(plain, r"^\d{1,9}$"), plain, "0").cast(pa.int32()).to_numpy()
    return np.where((numbers > autosomes) | flags(pc.match_substring_regex(plain, _SEX_OR_MITOCHONDRIAL)), -1, numbers)


def chromosome_doubts(markers: pa.Table, file: str) -> Iterator[Doubt]:
    known = pc.match_substring_regex(_plain_chromosomes(markers), rf"^(\d{{1,9}}|UN?|UNK|\.)$|{_SEX_OR_MITOCHONDRIAL}")
    if len(odd := markers.filter(pc.invert(known))):
        yield Doubt(
            f"{file}: the chromosome is no number for {counted(len(odd), 'marker')}, such as {odd['chromosome'][0]} "
            f"for {odd['marker'][0]}; they are used as unplaced, so rename it if it is X, Y or an autosome"
        )


def reasons_from_map(markers: pa.Table, chromosome: np.ndarray) -> np.ndarray:
    many = flags(pc.match_substring(one_array(markers["allele"]), ","))
    return np.select([chromosome < 0, many], [NO_AUTOSOME, MANY_ALLELES], USED)


def observed_frequencies(counts: np.ndarray) -> np.ndarray:
    """NaN for a marker without calls."""
    with np.errstate(invalid="ignore"):
        return np.asarray((counts[:, 1] + 2.0 * counts[:, 2]) / (2.0 * counts[:, :3].sum(axis=1)))


def reasons_from_calls(counts: np.ndarray, limits: GenotypeLimits) -> np.ndarray:
    called = counts[:, :3].sum(axis=1)
    # From the counts, since 1 − p is rounded and would judge the two alleles differently at the limit.
    minor = (counts[:, 1] + 2 * np.minimum(counts[:, 0], counts[:, 2])) / np.maximum(2 * called, 1)
    faults = {
        CALL_RATE: called / counts.sum(axis=1) < limits.marker_call_rate,
        CONSTANT: counts[:, :3].max(axis=1) == called,
        RARE: minor < limits.minor_frequency,
    }
    return np.select(list(faults.values()), list(faults), USED)


def genome_order(markers: pa.Table, chromosome: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The `rows` by chromosome and position, and else as they are."""
    position = markers["position"].fill_null(0).to_numpy()
    return rows[np.lexsort((position[rows], chromosome[rows]))]
