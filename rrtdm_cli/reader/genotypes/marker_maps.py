"""Give names and places to the markers of a file that lacks them."""

from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, one_array, without
from rrtdm_cli.reader.genotypes.chip_file import ChipFile, marker_table
from rrtdm_cli.reader.layout import folded, unnamed
from rrtdm_cli.reader.table_format import TableFormat
from rrtdm_cli.reader.tables import Table, read_table

_SPELLINGS = {
    "marker": ("marker", "snp_id", "snpid", "snp_name", "name", "snp"),
    "chromosome": ("chromosome", "chr", "chrom"),
    "position": ("position", "pos", "bppos", "bp"),
}


def positions(path: Path, texts: pa.Array, markers: pa.Array) -> pa.Array:
    """R writes a round position as 1e+05."""
    if (bad := flags(pc.invert(pc.match_substring_regex(texts, r"^-?\d{1,15}(\.\d*)?([eE]\+?0?\d)?$")))).any():
        row = int(bad.argmax())
        raise InputError(f"{path}: the position of {markers[row]} is '{texts[row]}', which is not a number; mend it")
    return texts.cast(pa.float64()).cast(pa.int64(), safe=False)


def read_map(path: Path) -> pa.Table:
    """Columns by name; or without a header, marker, chromosome and position, or PLINK's order."""
    form = TableFormat(key="genotypes.map")
    spellings = [name for names in _SPELLINGS.values() for name in names]
    columns = Table(path, form, spellings, [unnamed(1)]).columns
    if columns[0] == unnamed(1) and not set(spellings) & set(columns):
        of_plink = len(columns) in (4, 6) and path.suffix.lower() in (".map", ".bim")
        places = ("2", "1", "4") if of_plink else ("1", "2", "3")
        form = replace(form, header=False, columns=dict(zip(_SPELLINGS, places, strict=True)))
    else:
        found = {ours: next((name for name in names if name in columns), "") for ours, names in _SPELLINGS.items()}
        form = replace(form, columns=found)
    if len(columns) < 3 or not all(form.columns.values()):
        raise InputError(f"{path}: a map needs the columns SNP_ID, CHR and POS; it has {', '.join(columns[:10])}")
    # FImpute's map numbers each chip's markers, with 0 for one that it lacks.
    order = [name for name in columns if folded(name).startswith("chip")][:1]
    table = read_table(path, form, ids=["marker", "chromosome"], numbers=["position", *order])
    if order:
        table = table.filter(pc.greater(table[order[0]], 0)).sort_by(order[0])
    elif form.header is False and set(table["marker"].to_pylist()) == {str(k + 1) for k in range(len(table))}:
        table = table.take(pc.sort_indices(table["marker"].cast(pa.int64())))  # BLUPF90's older map numbers the calls
    name, chromosome, position = (one_array(table[name]) for name in _SPELLINGS)
    return marker_table(path, name, chromosome=chromosome, position=position.cast(pa.int64(), safe=False))


def with_map(chip: ChipFile, places: pa.Table, path: Path) -> ChipFile:
    """A file's own places stand."""
    if not chip.named:
        if len(places) != len(chip.markers):
            raise InputError(
                f"{path}: has {len(places):,} markers, but {chip.path} has {len(chip.markers):,} calls an animal; "
                "give the map of that chip, and impute the animals of any other to it"
            )
        return replace(chip, markers=places, named=True)
    markers = chip.markers
    if markers["chromosome"].null_count < len(markers):
        return chip
    row = pc.index_in(markers["marker"], one_array(places["marker"]))
    if row.null_count:
        first = without(markers["marker"].cast(TEXT), flags(row.is_valid())).drop_null()[0]
        if row.null_count == len(row):
            raise InputError(f"{path}: has none of the markers of {chip.path}, such as {first}; give that chip's map")
        log.warning(
            "%s: lacks %s markers of %s, such as %s; they count as unplaced, and are used",
            *(path, f"{row.null_count:,}", chip.path, first),
        )
    for name in ("chromosome", "position"):
        markers = markers.set_column(markers.column_names.index(name), name, places[name].take(row))
    return replace(chip, markers=markers)
