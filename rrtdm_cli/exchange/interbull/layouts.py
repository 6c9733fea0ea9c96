"""The columns of Interbull's files, and how the reader is to take files 200 and 300."""

from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange.fixed_width import Field
from rrtdm_cli.reader.arrow_arrays import flags, without
from rrtdm_cli.reader.table_format import Dialect

INTERNATIONAL_ID = "[A-Z0-9]{6}[MF][A-Z0-9]{12}"


def _count(start: int, width: int) -> Field:
    return Field(start, width, 0, "check the data behind it")


_RESCALE = "publish the trait in a larger unit, with an `index` expression"
_TRAIT = {"record": Field(1, 3), "breed": Field(5, 3), "population": Field(9, 3), "trait": Field(13, 3)}
_BULL = _TRAIT | {"animal": Field(17, 19)}

LAYOUTS = {
    "200": {
        "record": Field(1, 3),
        "animal": Field(5, 19),
        "sire": Field(25, 19),
        "dam": Field(45, 19),
        "birth_date": Field(65, 8),
        "status": Field(74, 2),
        "first_daughters": Field(77, 8),
        "name": Field(86, 30),
        "national_id": Field(117, 19),
        "country": Field(137, 3),
    },
    "300": _BULL
    | {
        "type_of_proof": Field(37, 2),
        "official": Field(40, 1),
        "status": Field(42, 2),
        "daughters": _count(44, 8),
        "herds": _count(52, 8),
        "edc": _count(60, 8),
        "reliability": Field(69, 7, 4, "check the model's variances"),
        "proof": Field(76, 10, 3, f"lower `export.interbull.decimals`, or {_RESCALE}"),
    },
    "301": _TRAIT
    | {
        "date": Field(17, 8),
        "heritability": Field(26, 8, 6),
        "base": Field(35, 7),
        "merit": Field(43, 2),
        "publication_rule": Field(46, 1),
    },
    "302": _BULL | {"year": _count(37, 4), "daughters": _count(42, 5), "deviation": Field(48, 10, 4, _RESCALE)},
    "303": _BULL
    | {
        "birth_year": _count(37, 4),
        "type_of_proof": Field(42, 2),
        "daughters": _count(45, 7),
        "proof": Field(53, 9, 3, _RESCALE),
        **{f"added_{year + 1}": _count(63 + 6 * year, 5) for year in range(4)},
        "mean_year": _count(87, 4),
    },
}

_READ = {
    "200": LAYOUTS["200"] | {"birth_year": Field(65, 4), "sex": Field(11, 1), "breed": Field(5, 3)},
    "300": LAYOUTS["300"],
}


def _dialect(kind: str, start: str) -> Dialect:
    spans = {name: (field.start, field.start + field.width - 1) for name, field in _READ[kind].items()}
    return Dialect(start, spans, partial(_cleaned, kind))


def _cleaned(kind: str, path: Path, cells: list[pa.Array], lines: np.ndarray) -> list[pa.Array]:
    """Check all the columns of some lines, and empty those cells that stand for something unknown."""
    columns = dict(zip(_READ[kind], cells, strict=True))
    fits = flags(pc.equal(columns["record"], kind)) & flags(pc.equal(pc.utf8_length(columns["animal"]), 19))
    for name in {"sire", "dam"} & set(columns):
        columns[name] = without(columns[name], pc.match_substring_regex(columns[name], "^(U{6,7}[MF]?[U0]*|0+)$"))
        fits &= ~flags(pc.not_equal(pc.utf8_length(columns[name]), 19))
    if not fits.all():
        raise InputError(
            f"{path}, line {lines[fits.argmin()]}: is not a record {kind} with IDs of 19 characters in their columns, "
            "as the first line is; mend or remove it"
        )
    if "birth_date" in columns:  # of one that is partly known, `birth_year` keeps the year
        columns["birth_date"] = without(columns["birth_date"], pc.ends_with(columns["birth_date"], "00"))
    return list(columns.values())


FILE_200 = _dialect("200", r"200 \w{6}[MF]\S{12} .{19} .{19}( |$)")
FILE_300 = _dialect("300", r"300 \w{3} \w{3} \w{3} \w{6}[MF]\S{12} ")
