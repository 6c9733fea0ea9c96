"""The part of `export` that writes every animal's values under one model."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.progress import log, progress
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.nonlinear import nonlinear_names, nonlinear_values
from rrtdm_cli.proofs.publication import Counts, combined_names, count_data, count_through, official_thresholds
from rrtdm_cli.results import publication
from rrtdm_cli.results.animals import load_males, pedigree_column, pedigree_file
from rrtdm_cli.results.genetic_base import (
    COMMON,
    GeneticBase,
    base_stages,
    genetic_base,
    publication_settings,
    spelled_years,
)
from rrtdm_cli.results.genotypes import load_genotypes
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.model_equations import prior_stages
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.results.solutions import coefficient_batches
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.stages.exporting.blupf90_files import write_blupf90
from rrtdm_cli.storage.results import number_table, pieces, read_pieces, write_both

_STANDING = ("records", "daughters", "herds", "official")
_TURNS = ("reverse", "forward")


def inputs(job: Job) -> Inputs:
    keys, name = job.config.export, str(job.name)
    turned = {key: [one for one in getattr(keys.relative, key) if one not in keys.indexes] for key in _TURNS}
    settings = {
        f"export.main.{name}": keys.main.get(name),
        "export.official": keys.official.of(name),
        "export.relative": keys.relative.model_copy(update=turned),
        "export.blupf90": keys.blupf90,
        "cell scores": publication.cell_scores(job),
    }
    stages = [*base_stages(job), "params", "peddys", "datum", "solve", *prior_stages(job)]
    return Inputs(publication_settings(job) | settings, stages=stages, optional=["reliability"])


def build(job: Job, folder: Path) -> Entries:
    base, relative = genetic_base(job), job.config.export.relative
    if job.config.export.blupf90:
        write_blupf90(job, folder / "blupf90", base)
    scales, undefined = _relative_scales(job, base), Counter[str]()
    write_both(folder / "ebv", _tables(job, base, scales, undefined))
    for name, count in (+undefined).items():
        log.warning("export %s: %s is undefined, and left empty, for %s animals", job.name, name, f"{count:,}")
    warnings = [
        f"{job.config.file}: {name} is a cell score, but ranks with high as good; list it in "
        "`export.relative.reverse`, or if that is meant, in `export.relative.forward`"
        for name in publication.cell_scores(job)
        if name not in (*relative.reverse, *relative.forward)
    ]
    warnings += _classless_warnings(job, base)
    for warning in warnings:
        log.warning("%s", warning)
    entries = {"warnings": warnings, **_base_entries(job, base), "main": publication.main_value(job)}
    return entries | {"relative": scales, "counts": {"animals": len(base.members)}}


def _tables(job: Job, base: GeneticBase, scales: dict[str, Entries], undefined: Counter[str]) -> Iterator[pa.Table]:
    """Counts the nonlinear values that are `undefined`."""
    structure, count, standings = job.structure, len(base.members), _standings(job)
    published = published_values(structure)
    added = {prefix + name for prefix in standings for name in _STANDING} | {f"{name}_rbv" for name in scales}
    added |= {*["genotyped"] * job.is_genomic, *["base"] * bool(base.classes)}
    if taken := added & {*published.names, *nonlinear_names(structure)}:
        raise InputError(
            f"{job.config.file}: models.{job.name}: two published columns would be named {min(taken)!r}; "
            "rename a trait, effect or expression"
        )
    reliabilities = (
        pq.ParquetFile(job.folder("reliability") / "animals.parquet") if "reliability" in job.present else None
    )
    genotyped = np.zeros(count, bool)
    genotyped[load_genotypes(job).animal if job.is_genomic else []] = True
    sources = pieces(count), read_pieces(pedigree_file(job), ["animal"]), coefficient_batches(job, structure.genetic)
    with progress(f"export {job.name}", count, "animals") as advance:
        for piece, (rows, animals, coefficients) in enumerate(zip(*sources, strict=True)):
            coefficients -= base.of(rows)
            values = published.weights @ coefficients
            table = number_table(animals, published.names, values)
            if reliabilities is not None:
                beside = reliabilities.read_row_group(piece, [f"{name}_rel" for name in published.names])
                for place, name in enumerate(beside.column_names):
                    table = table.add_column(2 * place + 2, name, beside[name])
            added_columns = {}
            for name, column in nonlinear_values(structure, coefficients):
                added_columns[name] = pa.array(column, from_pandas=True)
                undefined[name] += added_columns[name].null_count
            for prefix, (value, counts, thresholds) in standings.items():
                reliability = None if reliabilities is None else table[f"{value}_rel"].to_numpy()
                cells = _standing(counts, rows, thresholds[rows], reliability)
                added_columns |= {prefix + name: one for name, one in zip(_STANDING, cells, strict=True)}
            for name, scale in scales.items():
                points = publication.relative_values(job.config, values[published.names.index(name)], scale)
                added_columns[f"{name}_rbv"] = pa.array(points, from_pandas=True)
            added_columns |= {"genotyped": pa.array(genotyped[rows])} if job.is_genomic else {}
            added_columns |= {"base": base.names(rows)} if base.classes else {}
            yield pa.table([*table.columns, *added_columns.values()], [*table.column_names, *added_columns])
            advance(len(table))


def _standings(job: Job) -> dict[str, tuple[str, Counts, np.ndarray]]:
    """By the start of its columns' names: the value whose reliability counts, the data, and the reliability needed."""
    datum, male, rules = load_datum(job), load_males(job), job.config.export.official.of(str(job.name))
    own = count_data(datum)
    found = {"": (publication.main_value(job), own)}
    for effect, value in publication.flagged_values(job).items():
        found[f"{effect}_"] = value, own if effect in job.structure.direct else count_through(datum, effect, male)
    return {key: (value, counts, official_thresholds(rules, counts, male)) for key, (value, counts) in found.items()}


def _standing(counts: Counts, rows: slice, thresholds: np.ndarray, reliability: np.ndarray | None) -> list[pa.Array]:
    """`official` is null where only the reliability could tell, and there is none."""
    if reliability is None:
        official = pa.array(thresholds == 0, mask=np.isfinite(thresholds) & (thresholds > 0))
    else:
        official = pa.array(reliability >= thresholds)
    herds = pa.nulls(len(thresholds), pa.int32()) if counts.herds is None else pa.array(counts.herds[rows])
    return [pa.array(counts.records[rows]), pa.array(counts.daughters[rows]), herds, official]


def _relative_scales(job: Job, base: GeneticBase) -> dict[str, Entries]:
    """Of each combined value."""
    config = job.config
    models = publication.genetic_models(config)
    by_model = {name: combined_names(published_values(config.structure(name))) for name in models}
    for key in _TURNS:
        known = [*chain(*by_model.values()), *config.export.indexes]
        publication.check_values(config, f"export.relative.{key}", getattr(config.export.relative, key), known)
    names = by_model[str(job.name)]
    values = publication.load_values(job, names, base.members)
    values -= publication.value_weights(job, names) @ base.of(base.members)
    return {
        name: publication.relative_scale(config, name, own, sd, base.is_shifted)
        for name, own, sd in zip(names, values, publication.genetic_deviations(job, names), strict=True)
    }


def _base_entries(job: Job, base: GeneticBase) -> Entries:
    published, size = published_values(job.structure), int(base.members.sum())
    *shifts, common = (
        dict(zip(published.names, (published.weights @ row).tolist(), strict=True)) for row in base.coefficients
    )
    by_class = zip(base.classes, base.sizes, shifts, strict=True)
    if base.years:
        log.info(
            "export %s: the base is %s recorded animals born in %s", job.name, f"{size:,}", spelled_years(base.years)
        )
    return {
        "base": common,
        "base_years": base.years,
        "base_animals": size if base.is_shifted else None,
        "base_classes": {name: {"animals": animals, "base": shift} for name, animals, shift in by_class},
        "base_coefficients": base.coefficients,
    }


def _classless_warnings(job: Job, base: GeneticBase) -> list[str]:
    """An ancestor without a class is usual, and only noted."""
    keys, classless = job.model.base, base.of_animal == COMMON
    if not (keys and keys.by and classless.any()):
        return []
    labels = pedigree_column(job, keys.by).filter(classless).unique().drop_null().to_pylist()
    datum = load_datum(job)
    recorded = int(np.isin(datum.families.node[classless], datum.records.cow_node).sum())
    said = f"{classless.sum():,} animals are published against all classes' base together, with an empty `base`"
    causes = [f"{recorded:,} have records but no `{keys.by}`"] * bool(recorded)
    causes += [f"the {keys.by} {', '.join(map(str, labels[:10]))} has no recorded animal"] * bool(labels)
    if not causes:
        log.info("export %s: %s, as they have no `%s`", job.name, said, keys.by)
        return []
    return [
        f"{job.config.file}: models.{job.name}.base: {said}: {' and '.join(causes)}; mend the pedigree, or lend them "
        f"a base, as in `others: {base.classes[0]}`"
    ]
