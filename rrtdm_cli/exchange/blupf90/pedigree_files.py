"""Turn BLUPF90's pedigrees into ours, if they stand for the same A⁻¹."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange.blupf90.keywords import PedigreeFile
from rrtdm_cli.exchange.blupf90.numbered_columns import NumberedColumns
from rrtdm_cli.exchange.fixed_width import joined
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.pedigree.ancestors import with_ancestors
from rrtdm_cli.pedigree.inbreeding import inbreeding_coefficients, mendelian_variances
from rrtdm_cli.pedigree.order import progeny_first, renumbered
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, without

_ORIGINAL_ID, _BIRTH_YEAR = 10, 5  # as renumf90 writes them
_BOTH_KNOWN, _ONE_KNOWN = 2000, 1333  # the least codes


@dataclass(frozen=True)
class ImportedPedigree:
    table: pa.Table
    keys: dict[str, Any]  # of `pedigree`
    ids: pa.Array  # of a numbered pedigree, by level, null unless it is an animal's; else the dam of each record


def numbered_pedigree(source: PedigreeFile) -> ImportedPedigree:
    file, coded = NumberedColumns(source.path), source.type != "add_animal"
    animal, sire, dam, *codes = file.levels(range(1, 5 if coded else 4)).values()
    parents, levels = np.column_stack([sire, dam]), int(max(animal.max(), sire.max(), dam.max())) + 1
    row = np.full(levels, -1, np.int32)
    row[animal] = np.arange(len(animal))
    file.refuse(
        (animal == 0) | (row[animal] != np.arange(len(animal))), "the animal is 0, or has another line", "mend it"
    )
    is_group = np.zeros(levels, bool)
    is_group[parents] = (row[parents] < 0) & (parents > 0)
    keys: dict[str, Any] = {"inbreeding": False}
    variance: float | str = "fixed"
    if source.type == "add_animal":
        file.refuse(is_group[parents].any(axis=1), "a parent has no line of its own", "give it one")
    elif source.type == "add_an_upg":
        wrong = codes[0] != 3 - np.sum(row[parents] >= 0, axis=1)
        file.refuse(
            wrong, "the code is not 3 less the number of parents that have a line", "mend the code or add lines"
        )
    else:
        if not is_group.any():
            is_group, variance = _random_groups(animal, parents, codes[0], levels)
        animals = ~is_group[animal]
        known = np.where(is_group[parents], -1, row[parents]).astype(np.int32)
        keys["inbreeding"] = _has_inbreeding(file, known, codes[0], animals)

    ids, animals = _level_ids(file, row, is_group), ~is_group[animal]
    table = pa.table({"animal": ids.take(animal), "sire": ids.take(sire), "dam": ids.take(dam)})
    if file.width == _ORIGINAL_ID:
        years = file.levels([_BIRTH_YEAR])[_BIRTH_YEAR]
        table = table.append_column("birth_year", pa.array(years, mask=years == 0))
    if is_group.any():
        keys["groups"] = {"named": ids.filter(is_group).to_pylist(), "variance": variance}
    return ImportedPedigree(table.filter(animals), keys, without(ids, is_group | (row < 0)))


def _random_groups(
    animal: np.ndarray, parents: np.ndarray, code: np.ndarray, levels: int
) -> tuple[np.ndarray, float | str]:
    """The last levels, if they are founders of one variance that all their progeny's codes count as unknown."""
    counted = (code >= _BOTH_KNOWN).astype(int) + (code >= _ONE_KNOWN)
    short = counted < np.sum(parents > 0, axis=1)
    could_be, last_code = np.zeros(levels, bool), int(code[animal.argmax()])
    could_be[parents[short]] = True
    could_be[parents[~short]] = False
    could_be[animal[parents.any(axis=1) | (code != last_code)]] = could_be[0] = False
    return np.logical_and.accumulate(could_be[::-1])[::-1], 1000 / last_code if last_code else "fixed"


def _has_inbreeding(file: NumberedColumns, parents: np.ndarray, code: np.ndarray, animals: np.ndarray) -> bool:
    order = progeny_first(parents)[::-1]
    looped = np.bincount(order, minlength=len(parents)) == 0
    file.refuse(looped, "the animal is in a loop of the pedigree, or an ancestor of one", "mend the parents")
    ordered, expected = renumbered(parents, order), np.empty((2, len(order)))
    for codes, inbreeding in zip(expected, (inbreeding_coefficients(ordered), np.zeros(len(order))), strict=True):
        codes[order] = 1000 / mendelian_variances(ordered, inbreeding)
    with_it, without_it = animals & (np.abs(expected - code) > 1)
    if without_it.any():
        file.refuse(
            with_it,
            f"the code is {code[with_it.argmax()]}, but this pedigree gives {expected[0, with_it.argmax()]:.0f}",
            "inbreeding from elsewhere cannot be carried over, so work the codes out from this file",
        )
    return not with_it.any()


def _level_ids(file: NumberedColumns, row: np.ndarray, is_group: np.ndarray) -> pa.Array:
    """Null for level 0."""
    numbers = pa.array(np.arange(len(row)), mask=np.arange(len(row)) == 0).cast(TEXT)
    if file.width != _ORIGINAL_ID:
        return numbers
    original = file.texts([_ORIGINAL_ID])[_ORIGINAL_ID].take(pa.array(row, mask=row < 0))
    ids = pc.if_else(is_group & (row < 0), joined("group_", numbers), original)
    if pc.count_distinct(ids).as_py() == len(ids) - ids.null_count and not pc.equal(ids, "0").true_count:
        return ids
    log.warning("%s: column %d does not hold distinct IDs, so the levels' numbers are the IDs", file.path, _ORIGINAL_ID)
    return numbers


def raw_pedigree(source: PedigreeFile, recorded: pa.Array, genotyped: pa.Array) -> ImportedPedigree:
    """As renumf90 reads it. `recorded` is the animal of each record. The `genotyped` are kept as those are."""
    file = NumberedColumns(source.path, source.skip)
    cells = file.texts(column for column in source.columns if column)
    animal, sire, dam, foster = (
        without(cells[column], pc.equal(cells[column], "0")) if column else pa.nulls(len(file.lines), TEXT)
        for column in source.columns
    )
    index = TextIndex()
    file.refuse(index.add(animal) != np.arange(len(animal)), "the animal is 0, or has an earlier line", "mend it")
    negative = [flags(pc.starts_with(ids, "-")) for ids in (sire, dam)]
    if not source.groups:
        file.refuse(negative[0] | negative[1], "a parent is negative", "add UPG_TYPE in_pedigrees, or write 0")
    mother = pc.coalesce(foster, without(dam, negative[1]))
    own = index.find(recorded)
    mothers = mother.take(pa.array(own, mask=own < 0))

    table = pa.table({"animal": animal, "sire": sire, "dam": dam})
    if source.depth:
        parents = [index.add(without(ids, unwanted)) for ids, unwanted in zip((sire, dam), negative, strict=True)]
        start = index.add(pa.concat_arrays([recorded, genotyped, mothers if source.columns[3] else mothers[:0]]))
        chosen = np.zeros(len(index), bool)
        chosen[start[start >= 0]] = True
        padded = [np.pad(rows, (0, len(index) - len(rows)), constant_values=-1) for rows in parents]
        kept = with_ancestors(padded[0], padded[1], chosen, source.depth)
        for place, (ids, rows) in enumerate(zip((sire, dam), parents, strict=True), 1):
            table = table.set_column(place, table.column_names[place], without(ids, (rows >= 0) & ~kept[rows]))
        table = table.filter(kept[: len(animal)])
        log.info(
            "%s: PED_DEPTH %d keeps %s of %s lines", file.path, source.depth, f"{len(table):,}", f"{len(animal):,}"
        )
    if not len(table):
        raise InputError(f"{file.path}: has no line for any recorded animal; check FILE_POS")
    keys: dict[str, Any] = {"inbreeding": source.inbreeding}
    listed = pc.unique(pa.chunked_array([*table["sire"].chunks, *table["dam"].chunks])).drop_null()
    if groups := sorted(listed.filter(pc.starts_with(listed, "-")).to_pylist()):
        keys["groups"] = {"named": groups, "variance": "fixed"}
    return ImportedPedigree(table, keys, mothers)
