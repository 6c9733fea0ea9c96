"""The part of `export` that lists the bulls and the cows, with the values of all the models and the indexes."""

from collections import Counter
from contextlib import ExitStack
from functools import cache, reduce
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels import threads
from rrtdm_cli.model.schema.models import Model
from rrtdm_cli.progress import log, progress
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.nonlinear import nonlinear_names
from rrtdm_cli.proofs.publication import combined_names, supported_decimals
from rrtdm_cli.reader.arrow_arrays import TEXT
from rrtdm_cli.results import publication
from rrtdm_cli.results.animals import describing_columns, load_birth_years, load_males, pedigree_file
from rrtdm_cli.results.genetic_base import base_years
from rrtdm_cli.results.indexes import Index, find_value, load_index, part_name
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.record_calendar import last_herds
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.storage.ranked_csv import Run, sorted_run, write_ranked
from rrtdm_cli.storage.results import parquet_writer, pieces, read_pieces

_COUNTS = {"bulls": ("daughters", "herds"), "cows": ("records",)}
_RELIABILITY_DECIMALS = 2


def inputs(job: Job) -> Inputs:
    models, keys = publication.genetic_models(job.config), job.config.export
    settings: Entries = {"models": models, "export.indexes": keys.indexes, "export.relative": keys.relative}
    settings |= {"export.columns": keys.columns, "export.rank_by": _ranking_name(job)}
    earlier = [(stage, name) for name in models for stage in ("params", "export")]
    return Inputs(settings, stages=["prep", "peddys"], of_models=earlier)


def build(job: Job, folder: Path) -> Entries:
    with log.collecting() as warnings:
        lists = _Lists(job)
    runs, count = {name: list[Run]() for name in _COUNTS}, len(lists.members["bulls"])
    sources = zip(pieces(count), read_pieces(pedigree_file(job), lists.described), strict=True)
    with ExitStack() as stack, progress("export lists", count, "animals") as advance:
        writers: dict[str, pq.ParquetWriter] = {}
        for rows, found in zip(pieces(count), threads.stream(lists.piece, enumerate(sources)), strict=True):
            for name, (table, run) in found.items():
                if name not in writers:
                    writers[name] = stack.enter_context(parquet_writer(folder / f"{name}.parquet", table.schema))
                if len(table):
                    writers[name].write_table(table)
                runs[name].append(run)
            advance(rows.stop - rows.start)
    for name, writer in writers.items():
        write_ranked(folder / f"{name}.csv", writer.schema.names, runs.pop(name))
    indexes = {name: {"genetic_sd": index.sd, "relative": lists.scales[name]} for name, index in lists.indexes.items()}
    counts = {name: int(members.sum()) for name, members in lists.members.items()}
    entries = {"ranking": lists.ranking, "indexes": indexes, "decimals": lists.decimals}
    return entries | {"warnings": warnings, "counts": counts}


def _ranking_name(job: Job) -> str:
    keys, first = job.config.export, publication.genetic_models(job.config)[0]
    return keys.rank_by or next(iter(keys.indexes), f"{first}_{publication.main_value(job.of_model(first))}")


def _flag(job: Job, value: str) -> str:
    """The column that says whether this value is official."""
    published = published_values(job.structure)
    effect = published.effects[published.names.index(value)]
    return f"{effect}_official" if effect in publication.flagged_values(job) else "official"


def _has_classes(model: Model) -> bool:
    return bool(model.base and model.base.by)


class _Lists:
    def __init__(self, job: Job) -> None:
        self._job, models = job, publication.genetic_models(job.config)
        self._paths = {name: job.of_model(name).folder("export") / "ebv.parquet" for name in models}
        self._present = {name: pq.read_schema(path).names for name, path in self._paths.items()}
        self.described = list(dict.fromkeys(["animal", "sire", "dam", "birth_year", *describing_columns(job)]))
        self.indexes = {name: load_index(job, name) for name in job.config.export.indexes}
        self._flags = {
            name: {(model, _flag(job.of_model(model), value)) for model, own in index.weights.items() for value in own}
            for name, index in self.indexes.items()
        }
        self._columns = {name: self._model_columns(counts) for name, counts in _COUNTS.items()}
        recorded, male = {name: self._whole(name, "records") > 0 for name in models}, load_males(job)
        self.members = {"bulls": male, "cows": np.logical_or.reduce(list(recorded.values())) & ~male}
        self.scales = {name: self._scale(name, index, recorded) for name, index in self.indexes.items()}
        self.decimals, self.ranking, self._herds = self._supported_decimals(), self._ranking(), last_herds(job)

    def piece(self, source: tuple[int, tuple[slice, pa.Table]]) -> dict[str, tuple[pa.Table, Run]]:
        """By list, its share of a piece of the pedigree: whole, and as ranked lines of rounded values."""
        piece, (rows, pedigree) = source
        files = {model: pq.ParquetFile(path) for model, path in self._paths.items()}

        @cache
        def cells(model: str, name: str) -> pa.ChunkedArray:
            return files[model].read_row_group(piece, [name], use_threads=False)[0]

        def numbers(model: str, name: str) -> np.ndarray:
            return np.asarray(cells(model, name).to_numpy())

        indexes = {}
        for name, index in self.indexes.items():
            values = index.values(numbers)
            indexes[name] = pa.array(values)
            if all(f"{part}_rel" in self._present[model] for model, part in index.parts.items()):
                indexes[f"{name}_rel"] = pa.array(index.reliabilities(numbers))
            points = publication.relative_values(self._job.config, values, self.scales[name])
            indexes[f"{name}_rbv"] = pa.array(points, from_pandas=True)
            indexes[f"{name}_official"] = reduce(pc.and_kleene, (cells(*flag) for flag in self._flags[name]))
        found = {}
        for name, members in self.members.items():
            columns = dict(zip(pedigree.column_names, pedigree.columns, strict=True))
            if name == "cows" and self._herds is not None:
                columns = {"herd_in_pedigree" if key == "herd" else key: one for key, one in columns.items()}
                columns["herd"] = self._herds[rows].cast(TEXT)
            columns |= indexes | {listed: cells(*own) for listed, own in self._columns[name].items()}
            table = pa.table(columns).filter(members[rows])
            keys = table[self.ranking["column"]].to_numpy() * (1 if self.ranking["reverse"] else -1)
            found[name] = table, sorted_run(publication.rounded(table, self.decimals), keys)
        return found

    def _whole(self, model: str, name: str) -> np.ndarray:
        return np.asarray(pq.read_table(self._paths[model], columns=[name])[0].to_numpy())

    def _model_columns(self, counts: tuple[str, ...]) -> dict[str, tuple[str, str]]:
        """By its name in the list, each column's model and name there. One that several have gets its model's too."""
        config, chosen, prefixed = self._job.config, [], set()
        for model, present in self._present.items():
            structure, parts = config.structure(model), [part_name(index, model) for index in self.indexes]
            values = [name for name in combined_names(published_values(structure)) if name not in parts]
            nonlinear = nonlinear_names(structure)
            names = [name + end for name in values for end in ("", "_rel", "_rbv")]
            names += [name for name in nonlinear if name.rpartition("_p")[0] not in nonlinear]
            starts = ["", *(f"{effect}_" for effect in publication.flagged_values(self._job.of_model(model)))]
            standing = [start + name for start in starts for name in (*counts, "official")]
            standing += ["base"] * _has_classes(structure.model)
            chosen += [(model, name) for name in (*names, *standing, "genotyped") if name in present]
            prefixed |= {(model, name) for name in standing}
        uses = Counter(name for _, name in chosen)
        listed = [f"{model}_{name}" if uses[name] > 1 or (model, name) in prefixed else name for model, name in chosen]
        indexes = [name + end for name in self.indexes for end in ("", "_rel", "_rbv", "_official")]
        every = Counter([*{*self.described, "herd"}, *indexes, *listed])
        if repeated := [name for name, count in every.items() if count > 1]:
            raise InputError(
                f"{config.file}: export.lists: two columns would be named {repeated[0]!r}; "
                "rename a model, a trait or an index, or take it out of `export.columns`"
            )
        return dict(zip(listed, chosen, strict=True))

    def _ranking(self) -> Entries:
        """The column that ranks, whether less is better, and the columns with its flag and its base."""
        config, name = self._job.config, _ranking_name(self._job)
        listed = {own: column for column, own in self._columns["bulls"].items()}
        if name in self.indexes:
            models, column, official = list(self.indexes[name].parts), name, f"{name}_official"
        else:
            model, name = find_value(config, "export.rank_by", name)
            if (model, name) not in listed:
                raise InputError(f"{config.file}: export.rank_by: the lists have no `{name}`; name a combined value")
            flag = _flag(self._job.of_model(model), name)
            models, column, official = [model], listed[model, name], listed[model, flag]
        base = next((listed[model, "base"] for model in models if _has_classes(config.models[model])), None)
        return {"column": column, "reverse": name in config.export.relative.reverse, "official": official, "base": base}

    def _scale(self, name: str, index: Index, recorded: dict[str, np.ndarray]) -> Entries:
        """The index's base is every animal that is in the base of one of its models."""
        job, born = self._job, load_birth_years(self._job)
        members = np.zeros(len(born), bool)
        based = [model for model in index.parts if job.config.models[model].base]
        for model in based or index.parts:
            years = base_years(job.of_model(model))
            members |= recorded[model] & (True if years is None else (born >= years[0]) & (born <= years[1]))
        values = index.values(lambda model, value: self._whole(model, value)[members])
        return publication.relative_scale(job.config, name, values, index.sd, len(based) == len(index.parts))

    def _supported_decimals(self) -> dict[str, int]:
        """By column of the lists. A value that is not linear has no genetic SD, and goes by that of its estimates."""
        points, found = supported_decimals(self._job.config.export.relative.sd), dict[str, int]()
        for name, index in self.indexes.items():
            found |= {name: supported_decimals(index.sd), f"{name}_rel": _RELIABILITY_DECIMALS, f"{name}_rbv": points}
        for listed, (model, name) in self._columns["bulls"].items():
            job = self._job.of_model(model)
            if name in published_values(job.structure).names:
                found[listed] = supported_decimals(float(publication.genetic_deviations(job, [name])[0]))
            elif name in nonlinear_names(job.structure):
                spread = pc.stddev(pq.read_table(self._paths[model], columns=[name])[0]).as_py()
                found[listed] = supported_decimals(spread or 0)
            elif name.endswith(("_rel", "_rbv")):
                found[listed] = _RELIABILITY_DECIMALS if name.endswith("_rel") else points
        return found
