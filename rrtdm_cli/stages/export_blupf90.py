"""The part of `export` that writes a model, its data and its solutions for BLUPF90."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import yaml

from rrtdm_cli.equations.design import make_design
from rrtdm_cli.equations.packed import Datum
from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange import blupf90_writing as writing
from rrtdm_cli.exchange.fixed_width import fixed_lines, joined, write_lines
from rrtdm_cli.progress import progress
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.publication import count_data
from rrtdm_cli.stages.animals import load_animals, load_birth_years, load_pedigree
from rrtdm_cli.stages.datum import load_datum, load_keys
from rrtdm_cli.stages.params import load_covariances
from rrtdm_cli.stages.solve import group_variance
from rrtdm_cli.stages.stage import Job
from rrtdm_cli.storage.cells import TEXT, one_array
from rrtdm_cli.storage.interbull_layouts import Field
from rrtdm_cli.storage.results import pieces, write_csv

_SOLUTION = {
    "trait": Field(1, 4, 0),
    "effect": Field(5, 4, 0, "use fewer coefficients"),
    "level": Field(9, 10, 0),
    "solution": Field(19, 20, 8, "give the trait in a larger unit"),
}


def write_blupf90(job: Job, folder: Path) -> None:
    """An animal's level is its row of the pedigree, from 1, and the groups follow."""
    where = f"{job.config.file}: export.blupf90 for {job.name}"
    structure, datum, covariances = job.config.structure(str(job.name)), load_datum(job), load_covariances(job)
    for key, factor in covariances.factors.items():
        if factor.shape[1] < len(factor):
            raise InputError(f"{where}: BLUPF90 cannot take `rank.{key}`, as it inverts the matrix; remove that key")
    design = make_design(structure, covariances, datum)
    weights = writing.class_weights(covariances.residual[0, 0], design, datum.records, where)
    spelling, missing = writing.spell(structure, design, datum.records), -999
    while np.any(datum.records.values == missing):
        missing = 10 * missing - 9

    (folder / "levels").mkdir(parents=True)
    lines = writing.parameter_lines(structure, covariances, spelling.terms, "add_an_upginb", missing)
    (folder / writing.PARAMETERS).write_text("\n".join(lines) + "\n", encoding="utf-8")
    (folder / writing.NAMES).write_text(_names(job, spelling), encoding="utf-8")
    files = {
        writing.DATA: _data(job, datum, spelling, weights, missing),
        writing.PEDIGREE: _pedigree(job, datum, where),
        "solutions": _solutions(job, datum, spelling, where),
    }
    for name, parts in files.items():
        with (folder / name).open("wb") as file:
            for part in parts:
                write_lines(file, part)
    for effect in (name for names in structure.level_sets for name in names if job.model.effects[name].by):
        keys = load_keys(job, effect)
        write_csv(folder / "levels" / f"{effect}.csv", keys.add_column(0, "level", [np.arange(len(keys)) + 1]))


def _names(job: Job, spelling: writing.Spelling) -> str:
    structure = job.config.structure(str(job.name))
    published, values = published_values(structure), {}
    starts = dict(zip(structure.genetic, np.cumsum([0, *map(structure.size, structure.genetic)]), strict=False))
    for name, row in zip(published.names, published.weights, strict=True):
        values[name] = [
            {"effect": number, "trait": trait + 1, "weight": float(weight)}
            for number, term in enumerate(spelling.terms, 1)
            if term.effect in starts
            for own in [row[starts[term.effect] :][: structure.size(term.effect)].reshape(structure.shape(term.effect))]
            for trait, weight in enumerate(own[:, term.parity, term.term])
            if weight
        ]
    base = job.model.base.birth_year if job.model.base else None
    effects = {number: term.effect for number, term in enumerate(spelling.terms, 1)}
    names = {"model": job.name, "traits": job.model.traits, "effects": effects, "base": base, "values": values}
    return yaml.safe_dump(names, sort_keys=False, allow_unicode=True, default_flow_style=None)


def _data(job: Job, datum: Datum, spelling: writing.Spelling, weights: np.ndarray, missing: int) -> Iterator[pa.Array]:
    records, node = datum.records, datum.families.node
    level_of_node = np.zeros(len(datum.families) + 1, np.int32)  # the last is for no animal
    level_of_node[node] = np.arange(len(node)) + 1
    covariables = [pa.array(table.ravel()).cast(TEXT) for table in spelling.covariables]
    genetic = job.model.effects_of("genetic")

    def levels(effect: str | None, part: int) -> np.ndarray:
        if effect is None:
            first, last = records.cows_of(part)
            counts = np.diff(records.run_record[records.cow_run[first : last + 1]])
            return np.repeat(level_of_node[records.cow_node[first:last]], counts)
        level = datum.record_levels(effect, part)
        return level_of_node[level] if effect in genetic else level + 1

    with progress(f"export {job.name} for BLUPF90", len(records.values), "records") as advance:
        for part in records.parts:
            own, by_effect = records.records_of(part), [levels(effect, part) for effect in spelling.level_effects]
            for piece in pieces(own.stop - own.start):
                point, kind = records.cell[own][piece].T
                values = np.where(records.class_weights[kind] > 0, records.values[own][piece], missing)
                numbers = [*values.T, weights[kind], *(level[piece] for level in by_effect)]
                cell = records.class_parity[kind] * len(records.point_time) + point
                yield joined(*map(pa.array, numbers), *(one.take(cell) for one in covariables), separator=" ")
                advance(len(point))


def _pedigree(job: Job, datum: Datum, where: str) -> Iterator[pa.Array]:
    """The ten columns of renumf90. A random group is a base animal that its progeny's codes count as unknown."""
    pedigree, ids, variance = load_pedigree(job), load_animals(job), group_variance(job.config)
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
        np.maximum(load_birth_years(job), 0),
        (pedigree.sire >= 0).astype(np.int8) + (pedigree.dam >= 0),
        count_data(datum).records,
        *(np.bincount(parent + 1, minlength=count + 1)[1:] for parent, _ in sides),
    ]
    for piece in pieces(count):
        numbers = [np.arange(piece.start, piece.stop) + 1, *(column[piece] for column in columns)]
        yield joined(*map(pa.array, numbers), _quoted(one_array(ids[piece]), where), separator=" ")
    if groups:
        names = one_array(pq.read_table(job.folder("peddys") / "groups.parquet")["group"])
        rest = f"0 0 {round(1000 / variance)} 0 0 0 0 0"
        yield joined(pa.array(count + 1 + np.arange(groups)), rest, _quoted(names, where), separator=" ")


def _quoted(ids: pa.Array, where: str) -> pa.Array:
    if (broken := pc.match_substring_regex(ids, r"[\x00-\x1f]")).true_count:
        raise InputError(f"{where}: the ID {ids.filter(broken)[0].as_py()!r} holds a line break or a tab; rename it")
    quoted = joined('"', pc.replace_substring(ids, '"', '""'), '"')
    return pc.if_else(pc.match_substring_regex(ids, '[ "]'), quoted, ids.cast(TEXT))


def _solutions(job: Job, datum: Datum, spelling: writing.Spelling, where: str) -> Iterator[pa.Array]:
    structure, solved = job.config.structure(str(job.name)), job.folder("solve")
    recorded = np.flatnonzero(count_data(datum).records)
    yield pa.array(["trait/effect level  solution"], TEXT)
    for number, term in enumerate(spelling.terms, 1):
        names = np.reshape(structure.coefficient_names(term.effect), structure.shape(term.effect))
        columns = names[:, term.parity, term.term].tolist()
        paths = (folder / f"{term.effect}.parquet" for folder in (solved, solved / "groups"))
        table = pa.concat_tables(pq.read_table(path, columns=columns) for path in paths if path.exists())
        values = np.zeros((term.levels, structure.traits))
        rows = recorded if term.effect in structure.absorbed else slice(None)
        values[rows] = np.column_stack([table[name].to_numpy() for name in columns])
        for piece in pieces(values.size):
            level, trait = np.divmod(np.arange(piece.start, piece.stop), structure.traits)
            cells = {"trait": trait + 1, "effect": number, "level": level + 1, "solution": values.ravel()[piece]}
            yield fixed_lines(_SOLUTION, cells, pa.array(level + 1), f"{where}, effect {term.effect}")
