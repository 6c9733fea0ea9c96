"""Spread a lifetime over the times at which the animal was, or was not, alive."""

import math

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.config import Time
from rrtdm_cli.model.schema.inputs import Survival
from rrtdm_cli.reader.arrow_arrays import TEXT, flags
from rrtdm_cli.reader.tables import is_among
from rrtdm_cli.records.derived import doubles
from rrtdm_cli.records.verdicts import Verdicts

MAX_TIMES = 10_000

_YES, _NO = ["1", "1.0", "true", "t", "yes", "y"], ["0", "0.0", "false", "f", "no", "n"]


def censored_rows(survival: Survival, time: Time, columns: dict[str, pa.Array], verdicts: Verdicts) -> np.ndarray:
    """Also rejects the lifetimes that cannot be spread."""
    lifetime = doubles(columns[survival.lifetime])
    verdicts.fault(np.isnan(lifetime), f"{survival.lifetime} is empty")
    verdicts.fault(lifetime < 0, f"{survival.lifetime} is negative", survival.lifetime)
    if survival.censored is None:
        return np.zeros(len(lifetime), bool)
    cells = pc.ascii_lower(columns[survival.censored].cast(TEXT))
    verdicts.fault(pc.invert(is_among(cells, _YES + _NO)), f"{survival.censored} is not 0 or 1", survival.censored)
    censored = flags(is_among(cells, _YES))
    verdicts.edit(censored & (lifetime < math.ceil(time.range[0])), "censored before time.range")
    return censored


def spread(
    survival: Survival, time: Time, columns: dict[str, pa.Array], censored: np.ndarray, rows: np.ndarray
) -> tuple[dict[str, pa.Array], np.ndarray]:
    """The records that `rows` stand for, and the row of each."""
    first = math.ceil(time.range[0])
    times = math.floor(time.range[1]) - first + 1
    if times > MAX_TIMES:
        raise InputError(f"time.range: `records.survival` spreads over at most {MAX_TIMES:,} times; use a longer unit")
    lived = np.clip(np.floor(doubles(columns[survival.lifetime])[rows]) - first + 1, 0, times).astype(int)
    counts = np.where(censored[rows], lived, times)
    origin = np.repeat(rows, counts)
    step = np.arange(len(origin)) - np.repeat(np.cumsum(counts) - counts, counts)
    records = {name: values.take(origin) for name, values in columns.items()}
    records[time.column] = pa.array(first + step)
    records[survival.trait] = pa.array((step < np.repeat(lived, counts)).astype(float))
    return records, origin
