"""The part of `export` that writes Interbull's files 200 and 300 to 303. MACE takes no genomic or blended proofs."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.equations.design import make_design
from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange.fixed_width import fixed_lines, joined, text, write_lines
from rrtdm_cli.exchange.interbull.international_ids import international_ids
from rrtdm_cli.exchange.interbull.layouts import LAYOUTS
from rrtdm_cli.model.schema.publication import Interbull
from rrtdm_cli.pedigree.ancestors import with_ancestors
from rrtdm_cli.progress import log
from rrtdm_cli.proofs.daughter_equivalents import daughter_contributions, heritabilities
from rrtdm_cli.proofs.diagnostics.daughter_years import added_daughters, bull_years, cow_deviations
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.publication import count_data, official_thresholds
from rrtdm_cli.proofs.reliability.approximation import unit_functions
from rrtdm_cli.proofs.reliability.pedigree_passes import left_unknown
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, one_array
from rrtdm_cli.results import publication
from rrtdm_cli.results.animals import (
    load_birth_years,
    load_males,
    load_pedigree,
    named_column,
    pedigree_column,
    pedigree_file,
)
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.genetic_base import genetic_base
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.model_equations import load_equations
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.results.reliabilities import load_daughter_information
from rrtdm_cli.results.solutions import load_solution
from rrtdm_cli.stages import partial_evaluations
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.stages.conventional_evaluation import conventional_job, is_conventional

_YEARS_BACK = 4  # file 303 has a field for each

Columns = dict[str, Any]


def inputs(job: Job) -> Inputs:
    models = dict.fromkeys(trait.model for trait in _keys(job).traits.values())
    earlier = [(stage, name) for name in models for stage in ("params", "datum", "solve", "reliability", "export")]
    settings: Entries = {"export.interbull": _keys(job)}
    # Another rule may change no published flag, but a conventional one.
    if not all(is_conventional(job.of_model(name)) for name in models):
        settings["export.official"] = {name: job.config.export.official.of(name) for name in models}
    return Inputs(settings, stages=["prep", "peddys"], of_models=earlier)


def build(job: Job, folder: Path) -> Entries:
    with ExitStack() as stack:

        @cache
        def conventional(name: str) -> Job:
            made = conventional_job(job.of_model(name), folder, job.checkpoint("export"), reliabilities=True)
            return stack.enter_context(made)

        return _write_files(job, folder, conventional)


def _write_files(job: Job, folder: Path, conventional: Callable[[str], Job]) -> Entries:
    keys, male = _keys(job), load_males(job)
    traits = [_Trait(job, code, male, folder / "scratch", conventional) for code in keys.traits]
    animals = _Animals(job, male, np.logical_or.reduce([trait.sent for trait in traits]))
    common = {"breed": keys.breed, "population": keys.population or keys.country}
    contents = {"300": _Trait.proofs, "301": _Trait.parameters, "302": _Trait.deviations, "303": _Trait.history}
    counts = {}
    for kind in sorted(set(keys.files)):
        layout, counts[f"file{kind}"] = LAYOUTS[kind], 0
        if kind == "300":
            layout = layout | {"proof": replace(layout["proof"], decimals=keys.decimals)}
        parts = [animals.pedigree()] if kind == "200" else [contents[kind](trait, animals) for trait in traits]
        with (folder / f"file{kind}").open("wb") as file:
            for columns in parts:
                names = columns["animal"] if "animal" in columns else pa.array([columns["trait"]])
                where = f"{job.config.file}: export.interbull, file {kind}"
                columns |= common | {"record": kind}
                write_lines(file, fixed_lines(layout, columns, names, where, keys.widths == "bytes"))
                counts[f"file{kind}"] += len(names)
        if not counts[f"file{kind}"]:
            log.warning("export interbull: no bull has what file %s needs, so it is empty", kind)
    return {"counts": counts}


def _keys(job: Job) -> Interbull:
    assert job.config.export.interbull is not None
    return job.config.export.interbull


class _Animals:
    """The bulls that are sent, and their ancestors."""

    def __init__(self, job: Job, male: np.ndarray, bulls: np.ndarray) -> None:
        self._job, self._keys, self._where = job, _keys(job), f"{job.config.file}: export.interbull"
        self._pedigree, self._bulls = load_pedigree(job), bulls
        self._rows = np.flatnonzero(with_ancestors(self._pedigree.sire, self._pedigree.dam, bulls))
        self._present = pq.read_schema(pedigree_file(job)).names
        keys = self._keys
        self._ids, self._national = international_ids(
            self._column("animal").cast(TEXT),
            male[self._rows],
            self._named("id", None),
            self._named("breed", keys.breed),
            self._named("country", keys.country),
            keys.national_prefix,
            self._where,
        )
        self._codes = {name: self._code(name) for name in ("status", "type_of_proof")}
        self.birth_year = load_birth_years(job)

    def of_bulls(self, rows: np.ndarray) -> Columns:
        places = np.searchsorted(self._rows, rows)
        return {name: cells.take(places) for name, cells in {"animal": self._ids, **self._codes}.items()}

    def pedigree(self) -> Columns:
        keys, rows = self._keys, self._rows
        columns = {"animal": self._ids, "national_id": self._national, "country": keys.country}
        for role in ("sire", "dam"):
            parent = getattr(self._pedigree, role)[rows]
            places = pa.array(np.searchsorted(rows, parent), mask=parent < 0)
            columns[role] = self._ids.take(places).fill_null(keys.unknown_parent)
        birth, daughters = joined(self._column("birth_year"), "0000"), pa.nulls(len(rows), TEXT)
        if "birth_date" in self._present:
            birth = pc.coalesce(_compact(self._column("birth_date")), birth)
            daughters = _compact(self._first_daughters())
        dates = {"birth_date": birth, "first_daughters": daughters}
        columns |= {name: cells.fill_null(keys.unknown_date) for name, cells in dates.items()}
        return columns | {"status": self._codes["status"], "name": self._named("name", "")}

    def _first_daughters(self) -> pa.Array:
        sire, never = self._pedigree.sire, np.iinfo(np.int32).max
        born = pedigree_column(self._job, "birth_date").cast(pa.int32()).fill_null(never).to_numpy()
        daughters = (sire >= 0) & self._bulls[sire] & ~load_males(self._job)
        first = np.full(len(sire), never, np.int32)
        np.minimum.at(first, sire[daughters], born[daughters])
        return pa.array(first[self._rows], mask=first[self._rows] == never).cast(pa.date32())

    def _column(self, name: str) -> pa.Array:
        return one_array(pedigree_column(self._job, name).take(self._rows))

    def _named(self, key: str, default: str | None) -> pa.Array:
        name = getattr(self._keys.columns, key)
        return named_column(self._job, f"export.interbull.columns.{key}", name, default, self._rows)

    def _code(self, key: str) -> pa.Array:
        codes = pc.utf8_lpad(self._named(key, getattr(self._keys, key)), 2, "0")
        if (faulty := ~flags(pc.match_substring_regex(codes, "^[0-9]{2}$"))).any():
            row = int(faulty.argmax())
            raise InputError(
                f"{self._where}.columns.{key}: {self._ids[row]} has '{codes[row]}'; give two digits, or leave it empty"
            )
        return codes


def _compact(dates: pa.Array) -> pa.Array:
    return pc.replace_substring(dates.cast(TEXT), "-", "")


class _Trait:
    def __init__(
        self, job: Job, code: str, male: np.ndarray, scratch: Path, conventional: Callable[[str], Job]
    ) -> None:
        """`conventional` gives a model's conventional evaluation. It may solve, so the checks come first."""
        self._conventional = conventional
        self._all, self._keys, self._code, self._scratch = _keys(job), _keys(job).traits[code], code, scratch
        self._job = job = job.of_model(self._keys.model)
        self._where = f"{job.config.file}: export.interbull.traits.{code}"
        self._structure = job.structure
        self._published, self._name = published_values(self._structure), self._keys.value or publication.main_value(job)
        pairs = zip(self._published.names, self._published.effects, strict=True)
        direct = [name for name, effect in pairs if effect in self._structure.direct]
        publication.check_values(job.config, f"export.interbull.traits.{code}.value", [self._name], direct)
        self._place = self._published.names.index(self._name)
        own = heritabilities(self._structure, load_covariances(job), self._published)[self._place]
        self._heritability = self._keys.heritability or float(own)
        self._scale = self._keys.scale
        self._counts = count_data(load_datum(job))
        if self._counts.herds is None:
            raise InputError(f"{self._where}: Interbull counts herds; name their column as `records.columns.herd`")
        self.sent = male & self._counts.reach(self._all.daughters, self._all.herds)
        if not self.sent.any():
            raise InputError(f"{self._where}: no bull has enough daughters; lower `daughters` or `herds`")

    def proofs(self, animals: _Animals) -> Columns:
        job, rows = self._evaluation, np.flatnonzero(self.sent)
        assert self._counts.herds is not None
        thresholds = official_thresholds(job.config.export.official.of(self._keys.model), self._counts, load_males(job))
        official = self._reliabilities(publication.main_value(job)) >= thresholds
        datum = load_datum(job)
        functions = unit_functions(make_design(self._structure, load_covariances(job), datum), self._published)
        information = load_daughter_information(job, datum.families.node[rows])
        unknown = left_unknown(information, functions, large=False)[:, self._place]
        return animals.of_bulls(rows) | {
            "trait": self._code,
            "official": pc.if_else(official[rows], text("Y"), text("N")),
            "daughters": self._counts.daughters[rows],
            "herds": self._counts.herds[rows],
            "edc": daughter_contributions(unknown, np.array(self._heritability)),
            "reliability": 100 * self._reliabilities(self._name)[rows],
            "proof": self._scale * self._values()[rows],
        }

    def parameters(self, _: _Animals) -> Columns:
        return {
            "trait": self._code,
            "date": self._all.date.strftime("%Y%m%d"),
            "heritability": self._heritability,
            "base": self._keys.base or self._all.base,
            "merit": self._keys.merit,
            "publication_rule": self._all.publication_rule,
        }

    def deviations(self, animals: _Animals) -> Columns:
        years, job = self._calendar.first_calving, self._evaluation
        equations = load_equations(job)
        x = load_solution(job, equations.design, equations.datum)
        cows = cow_deviations(equations, x, self._published.weights[self._place])
        cells = bull_years(self.sent, load_pedigree(job).sire, years, self._values(), *cows)
        columns = {"year": cells.year, "daughters": cells.daughters, "deviation": self._scale * cells.deviation}
        return animals.of_bulls(cells.bull) | columns | {"trait": self._code}

    def history(self, animals: _Animals) -> Columns:
        job, calendar = self._job, self._calendar
        cut = (calendar.last_year or 0) - _YEARS_BACK
        if cut < (calendar.first_year or 0):
            raise InputError(f"{self._where}: file 303 needs records from five calendar years; leave it out of `files`")
        earlier = partial_evaluations.truncated(self._evaluation, self._scratch, [self._name], cut)
        proven = self.sent & earlier.counts.reach(self._all.daughters, self._all.herds)
        sire, recorded = load_pedigree(job).sire, earlier.counts.records > 0
        bulls = added_daughters(proven, sire, calendar.first_calving, recorded, cut, _YEARS_BACK)
        columns = animals.of_bulls(bulls.bull)
        if (undated := animals.birth_year[bulls.bull] < 0).any():
            raise InputError(
                f"{self._where}: file 303 needs the birth year of {columns['animal'][int(undated.argmax())]}, and of "
                f"{undated.sum():,} bulls in all; give them in the pedigree, or leave it out of `files`"
            )
        return columns | {
            "trait": self._code,
            "birth_year": animals.birth_year[bulls.bull],
            "daughters": bulls.earlier,
            "proof": self._scale * (earlier.values[0] - self._shift)[bulls.bull],
            **{f"added_{year}": added for year, added in enumerate(bulls.added.T, 1)},
            "mean_year": bulls.mean_year,
        }

    @cached_property
    def _calendar(self) -> partial_evaluations.Calendar:
        calendar = partial_evaluations.load_calendar(self._job)
        if calendar.first_calving.max() < 0:
            raise InputError(
                f"{self._where}: files 302 and 303 need the records' `calving_date` or `calving_year`; "
                "name that column, or leave them out of `files`"
            )
        return calendar

    @property
    def _evaluation(self) -> Job:
        return self._conventional(self._keys.model)

    @cached_property
    def _shift(self) -> np.ndarray:
        """Each animal's, or one for all."""
        return self._published.weights[self._place] @ genetic_base(self._evaluation).of(slice(None))

    def _values(self) -> np.ndarray:
        return publication.load_values(self._evaluation, [self._name])[0] - self._shift

    def _reliabilities(self, name: str) -> np.ndarray:
        path = self._evaluation.folder("reliability") / "animals.parquet"
        return pq.read_table(path, columns=[f"{name}_rel"])[0].to_numpy()
