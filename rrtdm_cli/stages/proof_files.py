"""Read and check a file of outside proofs."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange.interbull.layouts import FILE_300
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.model.schema.inputs import TableSource
from rrtdm_cli.progress import log
from rrtdm_cli.reader.table_format import TableFormat
from rrtdm_cli.reader.tables import Table, find_files, read_table
from rrtdm_cli.records.checks.doubts import settle
from rrtdm_cli.records.checks.outlying_values import Histogram, value_doubts
from rrtdm_cli.results.job import Job


def is_file_300(job: Job, entry: TableSource, key: str, traits: list[str]) -> bool:
    paths, columns = find_files(job.config.file.parent, entry.file), [*traits, *(f"{trait}_edc" for trait in traits)]
    return bool(Table(paths, entry.table_format(key, FILE_300), ["animal", *columns]).dialect)


def read_proofs(
    job: Job, entry: TableSource, key: str, traits: list[str], *spellings: pa.ChunkedArray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bull's row of the pedigree, and his proofs and daughter contributions (bulls, traits), NaN for none.

    `key` is the entry's. Each of the `spellings` has an ID for every row of the pedigree.
    """
    paths, weights = find_files(job.config.file.parent, entry.file), [f"{trait}_edc" for trait in traits]
    form = entry.table_format(key, FILE_300)
    if whole_daughters := is_file_300(job, entry, key, traits):
        table = _one_line_a_bull(paths, form, traits)
    else:
        table = read_table(paths, form, ids=["animal"], numbers=traits + weights)
    values, contributions = (np.column_stack([table[name].to_numpy() for name in names]) for names in (traits, weights))

    def place(line: int) -> str:
        return f"{', '.join(map(str, paths))}, line {line}"

    def refuse(faulty: np.ndarray, cause: str, cure: str) -> None:
        if faulty.any():
            row, more = int(faulty.argmax()), int(faulty.sum()) - 1
            others = f", and so for {more:,} more" if more else ""
            bull = table["animal"][row].as_py() or "the line"
            raise InputError(f"{place(table['line'][row].as_py())}: {bull} {cause}{others}; {cure}")

    refuse(np.asarray(table["animal"].is_null()), "has no animal", "give the bull's ID, or remove the line")
    bulls = TextIndex(spellings[0]).find(table["animal"])
    for ids in spellings[1:]:
        bulls = np.where(bulls < 0, np.array(pc.index_in(table["animal"].cast(ids.type), ids).fill_null(-1)), bulls)
    refuse(bulls < 0, "is not in the pedigree", "give him a line there, with unknown parents if need be")
    repeated = np.ones(len(bulls), bool)
    repeated[np.unique(bulls, return_index=True)[1]] = False
    refuse(repeated, "has a line already", "keep one line a bull")
    for trait, value, weight in zip(traits, values.T, contributions.T, strict=True):
        refuse(
            ~np.isnan(value) & ~(weight >= 0), f"has a proof of {trait}, but no {trait}_edc of 0 or more", "give both"
        )
        unproven = np.isnan(value) & (weight > 0)
        if trait not in entry.missing:
            refuse(unproven, f"has {trait}_edc, but no proof of {trait}", "give both, or neither")
        elif unproven.any():
            log.info("%s: %s bulls have daughters, but no proof of %s", key, f"{unproven.sum():,}", trait)
            weight[unproven] = np.nan
        if count := int(np.sum(~np.isnan(value) & (weight == 0))):
            (log.info if whole_daughters else log.warning)(
                "%s: %s proofs of %s have no daughters, and count as none", key, f"{count:,}", trait
            )
        if trait not in entry.allow.outliers:
            histogram, meant = Histogram(), entry.allow.values.get(trait, [])
            histogram.add(value, weight > 0, np.array(table["line"]))
            settle(value_doubts(histogram.filled(), "trait", trait, meant, place, form.key))
    return bulls, np.where(contributions > 0, values, np.nan), contributions


def _one_line_a_bull(paths: list[Path], form: TableFormat, traits: list[str]) -> pa.Table:
    """Interbull's file 300 has a line for each bull and trait."""
    lines = read_table(paths, form, ids=["animal", "trait"], numbers=["proof", "edc"])
    codes, place = pc.unique(lines["trait"]).drop_null().to_pylist(), ", ".join(map(str, paths))
    if absent := [trait for trait in traits if trait not in codes]:
        raise InputError(f"{place}: has no trait `{absent[0]}`; under `{form.key}`, name one of {', '.join(codes)}")
    if others := [code for code in codes if code not in traits]:
        log.info("%s: the lines of %s are not used", place, ", ".join(others))
    lines = lines.filter(pc.field("trait").isin(traits))
    index = TextIndex()
    bull = index.add(lines["animal"])
    columns = {"animal": index.keys(), "line": lines["line"].take(np.unique(bull, return_index=True)[1])}
    for trait in traits:
        rows = np.flatnonzero(pc.equal(lines["trait"], trait).to_numpy())
        row_of_bull = np.full(len(index), -1)
        row_of_bull[bull[rows]] = rows
        if len(repeated := rows[row_of_bull[bull[rows]] != rows]):
            line, animal = (lines[name][int(repeated[0])] for name in ("line", "animal"))
            raise InputError(f"{place}, line {line}: {animal} has another proof of {trait}; keep one population's")
        own = lines.take(pa.array(row_of_bull, mask=row_of_bull < 0))
        columns |= {trait: own["proof"], f"{trait}_edc": own["edc"]}
    return pa.table(columns)
