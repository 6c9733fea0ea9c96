"""The rules that a record must meet, once all its columns are there."""

from collections.abc import Iterator
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.inputs import Edit
from rrtdm_cli.reader.arrow_arrays import flags, without
from rrtdm_cli.reader.tables import is_among
from rrtdm_cli.records import needs
from rrtdm_cli.records.derived import doubles
from rrtdm_cli.records.verdicts import Verdicts


def weighted_traits(config: Config) -> list[tuple[str, str]]:
    return sorted({pair for model in config.models.values() for pair in model.weights.items()})


def apply_edits(config: Config, keep: dict[str, Edit], columns: dict[str, pa.Array], verdicts: Verdicts) -> None:
    """Faults come first, so that a wrong row is reported as such even if an edit would have removed it."""
    useless = {}
    for name in needs.weight_columns(config):
        useless[name] = doubles(columns[name]) <= 0
        verdicts.fault(useless[name], f"the weight {name} is 0 or less", name)
    if config.parities:
        parity = doubles(columns["parity"])
        verdicts.fault((parity < 1) | (parity > np.floor(parity)), "parity is not a whole number from 1", "parity")
        verdicts.edit(np.isnan(parity), "parity is empty")
        if config.later_parities == "reject":
            verdicts.edit(parity > config.parities, f"parity is above {config.parities}")
    if config.time:
        name, (first, last) = config.time.column, config.time.range
        time = doubles(columns[name])
        verdicts.edit(np.isnan(time), f"{name} is empty")
        verdicts.edit((time < first) | (time > last), f"{name} is outside {first:g} to {last:g}")
    for name, edit in keep.items():
        for rows, text in _failures("keep", name, edit, columns[name]):
            verdicts.edit(rows, text)
    # Last, since a lookup may well give no weight to rows that `keep` removes.
    for trait, weight in weighted_traits(config):
        unweighted = flags(pc.and_(columns[trait].is_valid(), columns[weight].is_null()))
        verdicts.fault(unweighted, f"the weight {weight} is empty beside {trait}", trait)
        columns[trait] = without(columns[trait], unweighted | useless[weight])
    for name, rows in useless.items():
        columns[name] = without(columns[name], rows)


def emptied(name: str, edit: Edit | None, values: pa.Array, verdicts: Verdicts) -> pa.Array:
    """A column after its entry in `empty_unless`."""
    for rows, text in _failures("empty_unless", name, edit, values) if edit else ():
        verdicts.empty(rows, text, name)
        values = without(values, rows)
    return values


def final_parities(parity: pa.Array, parities: int) -> pa.Array:
    """Of accepted rows."""
    return pa.array(np.minimum(doubles(parity), parities).astype(np.int32))


def require_numbers(name: str, values: pa.Array) -> None:
    if not (pa.types.is_integer(values.type) or pa.types.is_floating(values.type)):
        raise InputError(f"`{name}` is used as a number but does not hold numbers; check how it is derived or read")


def _failures(key: str, name: str, edit: Edit, values: pa.Array) -> Iterator[tuple[np.ndarray, str]]:
    if edit.values:
        yield flags(values.is_valid()) & ~flags(is_among(values, edit.values)), f"{name} is not a value to keep"
        return
    if not edit.on_dates:
        require_numbers(name, values)
        values = values.cast(pa.float64(), safe=False)
    elif values.type != pa.date32():
        raise InputError(f"records.{key}.{name}: the column does not hold dates; give its limits as numbers")
    for limit, beyond, word in ((edit.min, pc.less, "below"), (edit.max, pc.greater, "above")):
        if limit is not None:
            shown = limit if isinstance(limit, date) else f"{limit:.10g}"
            yield flags(beyond(values, limit)), f"{name} is {word} {shown}"
