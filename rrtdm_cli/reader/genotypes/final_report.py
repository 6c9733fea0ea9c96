"""Illumina's FinalReport: a row for each sample and marker, in any order.

One pass finds the samples, the markers and their alleles, and a second places the calls.
"""

import re
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, one_array
from rrtdm_cli.reader.genotypes.call_rows import NO_CALL, NONE, ONE, TWO, CallRows
from rrtdm_cli.reader.genotypes.chip_file import ChipFile, marker_table
from rrtdm_cli.reader.genotypes.marker_maps import positions
from rrtdm_cli.reader.table_format import TableFormat
from rrtdm_cli.reader.tables import Rows, Table
from rrtdm_cli.reader.text import text_blocks

_MARKER, _PLACE = "SNP Name", {"chromosome": "Chr", "position": "Position"}
_IDS = ("Sample ID", "Sample Name")
_SAMPLE = (*_IDS, "Sample Index")
_STRANDS = ("AB", "Top", "Forward", "Plus", "Design")  # in order of trust
_LETTERS = "-ABCDGIT"  # D and I are a deletion and an insertion


@dataclass(frozen=True)
class _Batch:
    rows: Rows
    sample: pa.Array  # the cells that tell it from others, joined
    marker: pa.Array
    letters: np.ndarray  # (2, rows): places in _LETTERS


def read_final_report(path: Path, scratch: Path) -> ChipFile:
    skip, promised = _header(path)
    pairs = [[f"Allele{k} - {strand}" for k in (1, 2)] for strand in _STRANDS]
    expected = [_MARKER, *_PLACE.values(), *_SAMPLE, *(name for pair in pairs for name in pair)]
    table = Table(path, TableFormat(key="genotypes", skip=skip), expected)
    alleles = next((pair for pair in pairs if set(pair) <= set(table.columns)), None)
    if alleles is None or _MARKER not in table.columns or not set(_IDS) & set(table.columns):
        raise InputError(
            f"{path}: a FinalReport needs the columns `SNP Name`, `Sample ID`, `Allele1 - AB` and `Allele2 - AB`; "
            "export it in the standard form, not as a matrix"
        )
    keys, places = ([name for name in names if name in table.columns] for names in (_SAMPLE, _PLACE.values()))
    batches = partial(table.stream, partial(_batch, keys, alleles), [_MARKER, *keys, *alleles, *places])

    samples, markers = TextIndex(), TextIndex()
    of_samples, of_markers, seen = [], [], np.zeros((0, len(_LETTERS)), bool)
    for batch in batches():
        of_samples.append(_new_rows(samples, batch.sample, batch.rows, keys)[1])
        marker, new = _new_rows(markers, batch.marker, batch.rows, [_MARKER, *places])
        of_markers.append(new)
        seen = np.pad(seen, ((0, len(new)), (0, 0)))
        seen[marker, batch.letters] = True
    if not len(seen):
        raise InputError(f"{path}: has no calls; export it again")
    named, listed = pa.concat_tables(of_samples), pa.concat_tables(of_markers)
    ids = [one_array(named[name]) for name in _IDS if name in keys and not named[name].null_count]
    if not ids:
        raise InputError(f"{path}: a sample has no `{keys[0]}`; give every row its animal")
    names = one_array(listed[_MARKER])
    counted, other = _alleles(path, seen, names, alleles[0].endswith("AB"))

    calls = CallRows(scratch, len(named))
    stored = np.asarray(np.memmap(scratch, np.uint8, "w+", shape=(len(names), calls.width)))
    placed, rows = np.zeros((len(names), -(-len(named) // 8)), np.uint8), 0
    for batch in batches():
        sample, marker = samples.find(batch.sample), markers.find(batch.marker)
        codes = np.array([NONE, ONE, TWO], np.uint8)[(batch.letters == counted[marker]).sum(axis=0)]
        codes[(batch.letters == 0).any(axis=0)] = NO_CALL
        if (row := _place(sample, marker, codes, stored, placed)) >= 0:
            raise InputError(
                f"{batch.rows.place(row)}: {ids[0][sample[row]]} has a second, unlike call for {batch.marker[row]}; "
                "remove the wrong sample, or export the column `Sample Index`, which tells two samples apart"
            )
        rows += len(sample)
    _check_whole(path, placed, ids[0], names, rows, promised)

    known = {ours: one_array(listed[theirs]) for ours, theirs in _PLACE.items() if theirs in places}
    if "position" in known:
        known["position"] = positions(path, known["position"], names)
    letters = pa.array([None, *_LETTERS[1:]], TEXT)
    found = marker_table(path, names, allele=letters.take(counted), other_allele=letters.take(other), **known)
    return ChipFile(path, ids[0], found, calls, other_ids=ids[1] if len(ids) > 1 else None)


def _header(path: Path) -> tuple[int, dict[str, int]]:
    """The lines down to [Data], and the counts of `SNPs` and `Samples` that they promise."""
    with closing(text_blocks(path)) as blocks:
        text = next(blocks)[1].decode()
    data = re.search(r'(?im)^"?\[Data\].*\n', text)
    header = text[: data.end()] if data else ""
    counts = {what: int(count) for what, count in re.findall(r"Num (SNPs|Samples)\W+(\d+)", header)}
    if re.search(r"File\W+\d+ of \d+", header):  # the samples are those of all the parts
        counts.pop("Samples", None)
    return header.count("\n"), counts


def _batch(keys: list[str], alleles: list[str], rows: Rows) -> _Batch:
    marker = rows.ids(_MARKER)
    if marker.null_count:
        raise InputError(f"{rows.place(int(flags(marker.is_null()).argmax()))}: has no `{_MARKER}`; export it again")
    for name in set(keys) & set(_IDS):
        rows.check_ids(name, rows.ids(name))
    sample = pc.binary_join_element_wise(*(rows.ids(name).fill_null("") for name in keys), pa.scalar("\t", TEXT))
    known = pa.array(list("-AB" if alleles[0].endswith("AB") else _LETTERS), TEXT)
    letters = np.stack([pc.index_in(rows.ids(name), known).fill_null(-1).to_numpy() for name in alleles])
    if letters.min(initial=0) < 0:
        row, which = divmod(int(letters.T.argmin()), 2)
        raise InputError(
            f"{rows.place(row)}: `{alleles[which]}` of {marker[row]} is '{rows.ids(alleles[which])[row].as_py() or ''}'"
            ", which is no allele; mend it, with - for missing, or copy the file again if it is cut short"
        )
    return _Batch(rows, sample, marker, letters)


def _new_rows(index: TextIndex, keys: pa.Array, rows: Rows, columns: list[str]) -> tuple[np.ndarray, pa.Table]:
    """The keys' numbers, and these columns of the rows where a key is first seen."""
    before = len(index)
    numbers = index.add(keys)
    first = np.flatnonzero(np.diff(np.maximum.accumulate(np.append(before - 1, numbers))))
    return numbers, pa.table({name: rows.ids(name).take(first) for name in columns})


def _alleles(path: Path, seen: np.ndarray, names: pa.Array, are_ab: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each marker's counted and other allele, in alphabetical order; 0 for one that no sample has."""
    if are_ab:
        return np.full(len(seen), 1), np.full(len(seen), 2)
    rank = np.cumsum(seen[:, 1:], axis=1)
    if (many := rank[:, -1] > 2).any():
        raise InputError(f"{path}: marker {names[int(many.argmax())]} has more than two alleles; export the AB alleles")
    counted, other = (np.where(rank[:, -1] >= k, 1 + (rank == k).argmax(axis=1), 0) for k in (1, 2))
    return counted, other


@hot_kernel
def _place(sample: np.ndarray, marker: np.ndarray, codes: np.ndarray, stored: np.ndarray, placed: np.ndarray) -> int:
    """`placed` has a bit a call. Returns the first row that contradicts an earlier one, or -1."""
    for row in range(len(codes)):
        i, j = sample[row], marker[row]
        if placed[j, i >> 3] >> (i & 7) & 1 and stored[j, i >> 2] >> 2 * (i & 3) & 3 != codes[row]:
            return row
        placed[j, i >> 3] |= 1 << (i & 7)
        stored[j, i >> 2] |= codes[row] << 2 * (i & 3)
    return -1


def _check_whole(
    path: Path, placed: np.ndarray, ids: pa.Array, names: pa.Array, rows: int, promised: dict[str, int]
) -> None:
    lacking = len(ids) - np.bitwise_count(placed).sum(axis=1, dtype=np.int64)
    if lacking.any():
        marker = int((lacking > 0).argmax())
        sample = int(np.unpackbits(placed[marker], bitorder="little").argmin())
        raise InputError(
            f"{path}: {ids[sample]} has no row for {names[marker]}, and {lacking.sum():,} rows are lacking in all; "
            "copy the file again if it is cut short, or give each chip a file of its own"
        )
    if repeats := rows - len(ids) * len(names):
        log.warning("%s: %s rows repeat an earlier call, and count once", path, f"{repeats:,}")
    for what, count in (("SNPs", len(names)), ("Samples", len(ids))):
        if count < promised.get(what, 0):
            log.warning(
                "%s: has %s of the %s %s that its header promises; copy it again if it is cut short",
                *(path, f"{count:,}", f"{promised[what]:,}", what.replace("Samples", "samples")),
            )
