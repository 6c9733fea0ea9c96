"""Read the data and the pedigree that a BLUPF90 parameter file names."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.exchange.blupf90.keywords import DAM, Parameters
from rrtdm_cli.exchange.blupf90.numbered_columns import NumberedColumns
from rrtdm_cli.exchange.blupf90.pedigree_files import ImportedPedigree, numbered_pedigree, raw_pedigree
from rrtdm_cli.exchange.fixed_width import joined
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import flags, without
from rrtdm_cli.reader.tables import as_text


@dataclass(frozen=True)
class Data:
    lines: np.ndarray
    observed: np.ndarray  # (records, traits)
    weights: np.ndarray
    numbers: dict[int, np.ndarray]  # by column, as the next two
    levels: dict[int, pa.Array]  # null where the record has no level
    animals: dict[int, pa.Array]  # those of `levels` that are genetic, as IDs
    pedigree: ImportedPedigree | None


def read_data(parameters: Parameters, genotyped: pa.Array) -> Data:
    file, terms = NumberedColumns(parameters.data, parameters.skip), parameters.terms
    covariables = {column for term in terms for column in term.covariable} - {0}
    numbers = file.numbers([*parameters.observations, *covariables, *filter(None, [parameters.weight])])
    observed = np.column_stack([numbers[column] != parameters.missing for column in parameters.observations])
    unrecorded = np.count_nonzero(observed, axis=1) == 0
    weights = numbers[parameters.weight] if parameters.weight else np.ones(len(observed))
    file.refuse(~unrecorded & (weights < 0), "the weight is negative", "mend it")
    if count := int(np.sum(unrecorded | (weights == 0))):
        log.info("%s: %s lines have no observation or a weight of 0, and are left out", file.path, f"{count:,}")
    observed &= weights[:, None] > 0

    columns = {column for term in terms for column in term.level} - {0, DAM}
    genetic = {c for group in parameters.groups if group.genetic for term in group.terms for c in terms[term].level}
    if parameters.renumbered:
        levels, animals, pedigree = _numbered(parameters, file, columns, genetic - {0, DAM})
    else:
        dropped = unrecorded & parameters.drops_unrecorded
        levels, animals, pedigree = _raw(parameters, file, columns, genetic - {0, DAM}, dropped, genotyped)
    return Data(file.lines, observed, weights, numbers, levels, animals, pedigree)


_Levels = tuple[dict[int, pa.Array], dict[int, pa.Array], ImportedPedigree | None]


def _numbered(parameters: Parameters, file: NumberedColumns, columns: set[int], genetic: set[int]) -> _Levels:
    levels = file.levels(columns)
    for number, term in enumerate(parameters.terms, 1):
        for column in set(term.level) - {0}:
            cause = f"column {column} is above the {term.levels} levels of effect {number}"
            file.refuse(levels[column] > (term.levels or 0), cause, "mend the line or the number of levels")
    pedigree, animals = numbered_pedigree(parameters.pedigree) if parameters.pedigree else None, {}
    for column in genetic if pedigree else ():
        assert pedigree is not None
        animals[column] = pedigree.ids.take(pa.array(levels[column], mask=levels[column] >= len(pedigree.ids)))
        absent = flags(animals[column].is_null()) & (levels[column] > 0)
        file.refuse(absent, f"the animal in column {column} has no line in the pedigree", "give it one")
    return {column: pa.array(values, mask=values == 0) for column, values in levels.items()}, animals, pedigree


def _raw(
    parameters: Parameters,
    file: NumberedColumns,
    columns: set[int],
    genetic: set[int],
    dropped: np.ndarray,
    genotyped: pa.Array,
) -> _Levels:
    """The `dropped` rows bring no animal into the pedigree."""
    combined = {column: parameters.combined[column] for column in columns & set(parameters.combined)}
    textual = (columns - set(combined)) & (parameters.text_columns | genetic)
    texts = file.texts([*textual, *(source for sources in combined.values() for source in sources)])
    levels = {column: texts[column] for column in textual}
    levels |= {column: joined(*map(texts.get, sources), separator=" ") for column, sources in combined.items()}
    numbers = file.numbers(columns - set(levels))
    levels |= {column: as_text(pa.array(values + 0.0)) for column, values in numbers.items()}
    for column in sorted(columns - genetic):
        if count := pc.equal(levels[column], "0").true_count:
            log.warning("%s: column %d is 0 on %s lines, which is taken as a level", file.path, column, f"{count:,}")
    if parameters.pedigree is None:
        return levels, {}, None
    (column,) = genetic
    levels[column] = without(levels[column], flags(pc.equal(levels[column], "0")) | dropped)
    pedigree = raw_pedigree(parameters.pedigree, levels[column], genotyped)
    animals = {column: levels[column], DAM: pedigree.ids}
    return levels | animals, animals, pedigree
