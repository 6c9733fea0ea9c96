"""Read the pedigree's lines and check each on its own."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.model.schema.inputs import PedigreeSource
from rrtdm_cli.pedigree.order import ROLES
from rrtdm_cli.progress import log, progress
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, one_array, without
from rrtdm_cli.reader.tables import Rows, Table, is_among
from rrtdm_cli.records.pedigree_faults import PedigreeFaults, Places, sentence

LINKS = ("animal", *ROLES)
FACTS = ("birth_date", "birth_year", "sex")

_SEXES = {
    **dict.fromkeys(["m", "male", "bull", "1"], "M"),
    **dict.fromkeys(["f", "female", "cow", "heifer", "w", "2"], "F"),
    **dict.fromkeys(["u", "unknown", "0"]),
}
_NO_BIRTH = ["0", "00000000", "0000-00-00", "00.00.0000", "00/00/0000"]


@dataclass(frozen=True)
class Lines:
    """One entry for each line that names an animal."""

    index: TextIndex  # of the animals
    animal: np.ndarray
    parents: list[list[pa.Array]]  # IDs, by role and batch
    details: dict[str, pa.Array]
    places: Places


def offered_columns(table: Table) -> list[str]:
    """What the records may take from the pedigree."""
    return list(dict.fromkeys([*ROLES, *table.columns, *(["birth_year"] if "birth_date" in table.types else [])]))


def read_lines(
    table: Table, source: PedigreeSource, numbers: Collection[str], dates: Collection[str], faults: PedigreeFaults
) -> Lines:
    """The columns among `numbers` and `dates` are read as such."""
    index, animals, batches, files, lines, passed_over = TextIndex(), [], [], [], [], 0
    with progress("pedigree", table.rows, "lines") as advance:
        for columns, places, found, count in table.stream(partial(_checked, table.paths, source, numbers, dates)):
            animals.append(index.add(columns.pop("animal")))
            batches.append(columns)
            files.append(places.file)
            lines.append(places.line)
            faults.found += found.found
            passed_over += count - len(places.line)
            advance(count)
    if len(index) == 0:
        raise InputError(f"{table.paths[0]}: has no line that names an animal; export it again")
    if passed_over:
        log.info("pedigree: passed over %s lines whose animal is unknown or a group", f"{passed_over:,}")
    parents = [[batch.pop(role) for batch in batches] for role in ROLES]
    details = {name: one_array(pa.chunked_array([batch.pop(name) for batch in batches])) for name in list(batches[0])}
    places = Places(table.paths, np.concatenate(files), np.concatenate(lines))
    return Lines(index, np.concatenate(animals), parents, details, places)


def _checked(
    paths: list[Path], source: PedigreeSource, numbers: Collection[str], dates: Collection[str], rows: Rows
) -> tuple[dict[str, pa.Array], Places, PedigreeFaults, int]:
    faults = PedigreeFaults()
    places = Places(paths, np.full(len(rows), paths.index(rows.path), np.int32), rows.lines)
    columns = {name: rows.ids(name) if name in rows.cells else pa.nulls(len(rows), TEXT) for name in LINKS}
    for name, ids in columns.items():
        rows.check_ids(name, ids)
        columns[name] = without(ids, is_among(ids, ["0", *source.unknown, *source.missing.get(name, [])]))
    animal = columns["animal"]
    for role in ROLES:
        orphans = np.flatnonzero(flags(pc.and_(rows.cells["animal"].is_null(), columns[role].is_valid())))
        parent = columns[role].take(orphans)
        detail = sentence(f"the {role} ", parent, " is given for no animal")
        faults.add("a line has no animal", places.take(orphans), animal.take(orphans), role, parent, detail)
    for name in (name for name in rows.cells if name not in LINKS):
        columns[name], bad, kind = _detail(rows, name, source.missing.get(name, []), numbers, dates)
        if len(wrong := np.flatnonzero(bad)):
            cell = rows.cells[name].take(wrong)
            detail = sentence(animal.take(wrong), f" has the {name} '", cell, "'")
            fault = f"`{name}` is not {kind}, nor listed in `pedigree.missing`"
            faults.add(fault, places.take(wrong), animal.take(wrong), name, cell, detail)
    named = flags(animal.is_valid()) & ~flags(is_among(animal, source.named_groups))
    if not named.all():
        columns, places = {name: values.filter(named) for name, values in columns.items()}, places.take(named)
    return columns, places, faults, len(rows)


def _detail(
    rows: Rows, name: str, missing: list[str], numbers: Collection[str], dates: Collection[str]
) -> tuple[pa.Array, np.ndarray, str]:
    """The column, its bad cells and what they should have been."""
    if name == "sex":
        cells = rows.labels(name, missing).cast(TEXT).dictionary_encode()
        code = pc.index_in(pc.utf8_lower(cells.dictionary), pa.array(_SEXES, TEXT)).take(cells.indices)
        bad = flags(pc.and_(cells.is_valid(), code.is_null()))
        return pa.array(_SEXES.values(), TEXT).take(code), bad, "M or F"
    if name == "birth_year":
        years, bad = rows.numbers(name, [*missing, "0"])
        years = years.cast(pa.float64(), safe=False)
        odd = flags(pc.or_(pc.not_equal(pc.floor(years), years), pc.or_(pc.less(years, 1), pc.greater(years, 2200))))
        return without(years, odd).cast(pa.int32()), bad | odd, "a year"
    if name == "birth_date" or name in dates:
        return *rows.dates(name, [*missing, *_NO_BIRTH]), "a date"
    if name in numbers:
        return *rows.numbers(name, missing), "a number"
    return rows.labels(name, missing), np.zeros(0, bool), ""
