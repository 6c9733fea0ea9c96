"""The lines of BLUPF90's files. An animal's level is its row of the pedigree, from 1, and the groups follow."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import yaml

from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange.blupf90.model_spelling import Spelling
from rrtdm_cli.exchange.fixed_width import Field, fixed_lines, joined
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.pedigree.pedigree import Pedigree
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.reader.arrow_arrays import TEXT, one_array
from rrtdm_cli.storage.results import pieces

_SOLUTION = {
    "trait": Field(1, 4, 0),
    "effect": Field(5, 4, 0, "use fewer coefficients"),
    "level": Field(9, 10, 0),
    "solution": Field(19, 20, 8, "give the trait in a larger unit"),
}
SOLUTIONS_HEADER = "trait/effect level  solution"


@dataclass(frozen=True)
class Animals:
    pedigree: Pedigree
    ids: pa.ChunkedArray
    groups: pa.ChunkedArray
    birth_year: np.ndarray
    records: np.ndarray


def names_text(name: str, structure: Structure, spelling: Spelling) -> str:
    published, values, model = published_values(structure), {}, structure.model
    starts = dict(zip(structure.genetic, np.cumsum([0, *map(structure.size, structure.genetic)]), strict=False))
    for value, row in zip(published.names, published.weights, strict=True):
        values[value] = [
            {"effect": number, "trait": trait + 1, "weight": float(weight)}
            for number, term in enumerate(spelling.terms, 1)
            if term.effect in starts
            for own in [row[starts[term.effect] :][: structure.size(term.effect)].reshape(structure.shape(term.effect))]
            for trait, weight in enumerate(own[:, term.parity, term.term])
            if weight
        ]
    years = model.base.birth_year if model.base else None
    base = years[0] if years and years[0] == years[1] else years
    effects = {number: term.effect for number, term in enumerate(spelling.terms, 1)}
    names = {"model": name, "traits": model.traits, "effects": effects, "base": base, "values": values}
    return yaml.safe_dump(names, sort_keys=False, allow_unicode=True, default_flow_style=None)


def data_lines(
    structure: Structure, datum: Datum, spelling: Spelling, weights: np.ndarray, missing: int
) -> Iterator[pa.Array]:
    records, node = datum.records, datum.families.node
    level_of_node = np.zeros(len(datum.families) + 1, np.int32)  # the last is for no animal
    level_of_node[node] = np.arange(len(node)) + 1
    covariables = [pa.array(table.ravel()).cast(TEXT) for table in spelling.covariables]
    genetic = structure.model.effects_of("genetic")

    def levels(effect: str | None, part: int) -> np.ndarray:
        if effect is None:
            first, last = records.cows_of(part)
            counts = np.diff(records.run_record[records.cow_run[first : last + 1]])
            return np.repeat(level_of_node[records.cow_node[first:last]], counts)
        level = datum.record_levels(effect, part)
        return level_of_node[level] if effect in genetic else level + 1

    for part in records.parts:
        own, by_effect = records.records_of(part), [levels(effect, part) for effect in spelling.level_effects]
        for piece in pieces(own.stop - own.start):
            point, kind = records.cell[own][piece].T
            values = np.where(records.class_weights[kind] > 0, records.values[own][piece], missing)
            numbers = [*values.T, weights[kind], *(level[piece] for level in by_effect)]
            cell = records.class_parity[kind] * len(records.point_time) + point
            yield joined(*map(pa.array, numbers), *(one.take(cell) for one in covariables), separator=" ")


def pedigree_lines(animals: Animals, variance: float, where: str) -> Iterator[pa.Array]:
    """The ten columns of renumf90. A random group is a base animal that its progeny's codes count as unknown."""
    pedigree, ids = animals.pedigree, animals.ids
    count, groups = len(pedigree), pedigree.groups if np.isfinite(variance) else 0
    if groups and abs(1000 / variance - round(1000 / variance)) > 1 / variance:
        raise InputError(
            f"{where}: BLUPF90's pedigree holds 1000 / `pedigree.groups.variance` as a whole number; "
            "choose a variance that gives one, or `fixed`"
        )
    sides = ((pedigree.sire, pedigree.sire_group), (pedigree.dam, pedigree.dam_group))
    columns = [
        *(np.where(group >= 0, count + group, parent) + 1 for parent, group in sides),
        np.rint(1000 / pedigree.mendelian_variance).astype(np.int64),
        np.maximum(animals.birth_year, 0),
        (pedigree.sire >= 0).astype(np.int8) + (pedigree.dam >= 0),
        animals.records,
        *(np.bincount(parent + 1, minlength=count + 1)[1:] for parent, _ in sides),
    ]
    for piece in pieces(count):
        numbers = [np.arange(piece.start, piece.stop) + 1, *(column[piece] for column in columns)]
        yield joined(*map(pa.array, numbers), _quoted(one_array(ids[piece]), where), separator=" ")
    if groups:
        names = one_array(animals.groups)
        rest = f"0 0 {round(1000 / variance)} 0 0 0 0 0"
        yield joined(pa.array(count + 1 + np.arange(groups)), rest, _quoted(names, where), separator=" ")


def _quoted(ids: pa.Array, where: str) -> pa.Array:
    if (broken := pc.match_substring_regex(ids, r"[\x00-\x1f]")).true_count:
        raise InputError(f"{where}: the ID {ids.filter(broken)[0].as_py()!r} holds a line break or a tab; rename it")
    quoted = joined('"', pc.replace_substring(ids, '"', '""'), '"')
    return pc.if_else(pc.match_substring_regex(ids, '[ "]'), quoted, ids.cast(TEXT))


def solution_lines(number: int, values: np.ndarray, where: str) -> Iterator[pa.Array]:
    """`values` are (levels, traits), of BLUPF90's effect of this `number`."""
    for piece in pieces(values.size):
        level, trait = np.divmod(np.arange(piece.start, piece.stop), values.shape[1])
        cells = {"trait": trait + 1, "effect": number, "level": level + 1, "solution": values.ravel()[piece]}
        yield fixed_lines(_SOLUTION, cells, pa.array(level + 1), where)
