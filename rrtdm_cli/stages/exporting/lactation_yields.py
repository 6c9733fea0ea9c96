"""The part of `export` that predicts every lactation's yields, as `update` does for a few herds.

The records stream by in any order, and only a few numbers are held for each lactation.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.equations.packing.level_numbering import ColumnCodes
from rrtdm_cli.kernels.key_index import RowIndex, TextIndex
from rrtdm_cli.machine.pages import release
from rrtdm_cli.progress import progress
from rrtdm_cli.proofs.predicted_yields import usable_records, yield_expressions, yield_names, yield_shares, yield_traits
from rrtdm_cli.reader.arrow_arrays import TEXT
from rrtdm_cli.records.derived import doubles
from rrtdm_cli.results.animals import load_animals
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.prepared_records import lactation_columns, record_batches
from rrtdm_cli.results.solved_levels import firm_columns, official, time_columns
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.storage.arrays import load_array
from rrtdm_cli.storage.results import number_table, pieces, read_pieces, write_both

_EMPTY, _LOWER = np.iinfo(np.int64).min, (1 << 32) - 1


def inputs(job: Job) -> Inputs:
    settings = Entries()
    for name in _models(job):
        structure = job.config.structure(name)
        settings[f"models.{name}.expressions"] = [yield_expressions(structure, one) for one in structure.model.traits]
        settings[f"models.{name}.effects"] = structure.model.effects
    return Inputs(settings, stages=["prep", "peddys"], of_models=[("solve", name) for name in _models(job)])


def build(job: Job, folder: Path) -> Entries:
    animals = TextIndex(load_animals(job))
    return {"counts": {name: _write(job.of_model(name), animals, folder / name) for name in _models(job)}}


def _models(job: Job) -> list[str]:
    return [name for name, model in job.config.models.items() if model.uses_time]


def _write(job: Job, animals: TextIndex, folder: Path) -> Entries:
    folder.mkdir()
    path = job.folder("prep") / "records.parquet"
    lactations, model = _Lactations(job, pq.read_schema(path), animals), job.model
    columns = [*lactations.columns, *model.traits, *model.covariates]
    columns += [name for effect in model.test_day_effects.values() for name in effect.by]
    with (
        tempfile.TemporaryDirectory(dir=folder) as scratch,
        progress(f"yields of {job.name}", pq.read_metadata(path).num_rows, "records") as advance,
    ):
        solutions = _Solutions(job, animals, Path(scratch))
        for rows in record_batches(path, list(dict.fromkeys(columns)), coded=True):
            records = pa.table(rows)
            lactations.add(records.filter(usable_records(model, records)), solutions)
            advance(len(rows))
        del solutions
    write_both(folder / "yields", lactations.tables())
    return {"lactations": len(lactations)}


class _Solutions:
    """The animals' own are too many to hold, so they are mapped from `scratch`, by row of the pedigree."""

    def __init__(self, job: Job, animals: TextIndex, scratch: Path) -> None:
        self._job, self._animals, self._firm, structure = job, animals, firm_columns(job.config), job.structure
        own = structure.genetic + structure.absorbed
        self._mapped = {effect: self._map(effect, scratch / f"{place}.npy") for place, effect in enumerate(own)}
        self._levels = {effect: official(job, effect) for effect in job.model.test_day_effects if effect not in own}

    def coefficients(self, effect: str, records: pa.Table) -> np.ndarray:
        keys = self._job.model.effects[effect]
        if effect in self._levels:
            return self._levels[effect].for_records(records, keys, self._firm)
        found = self._mapped[effect].take(self._animals.find(records[keys.by[0]]), axis=0)
        release(self._mapped[effect])
        return found

    def _map(self, effect: str, path: Path) -> np.ndarray:
        """With a last row of zeros, for an unknown animal."""
        structure = self._job.structure
        names = structure.coefficient_names(effect)
        np.lib.format.open_memmap(path, "w+", float, (len(self._animals) + 1, structure.size(effect)))
        for table in read_pieces(self._job.folder("solve") / f"{effect}.parquet", ["animal", *names]):
            coefficients = structure.padded((effect,), np.column_stack(table.columns[1:]))
            np.load(path, "r+")[self._animals.find(table["animal"])] = coefficients
        return load_array(path)


class _Lactations:
    def __init__(self, job: Job, schema: pa.Schema, animals: TextIndex) -> None:
        assert job.config.time is not None
        self._job, self._animals, self._time = job, animals, job.config.time.column
        self._codes = {name: ColumnCodes({schema.field(name).type}) for name in lactation_columns(schema.names)[1:]}
        self._herds = ColumnCodes({schema.field("herd").type}) if "herd" in schema.names else None
        self._schema, self._names = schema, yield_names(job.structure)
        self.columns = list(dict.fromkeys([*["herd"] * bool(self._herds), "animal", *self._codes, self._time]))
        # A lactation is a cow and a calving, which is a distinct parity and date. Each is numbered.
        self._calvings, self._index = RowIndex(max(len(self._codes), 1)), RowIndex(1)
        keyed = {name for effect in job.model.effects.values() for name in (*effect.by, *effect.covariates)}
        self._goes_by_day = bool(keyed & time_columns(job.config, np.ones(1)).keys())
        shares = [(name, float, len(self._names)) for name in ("sums", "by_day")[: 1 + self._goes_by_day]]
        self._trait = yield_traits(job.structure)
        counts = [("tests", np.int32), ("of_trait", np.int32, (job.structure.traits,))]
        self._held = np.zeros(0, [*counts, ("herd", np.int64), ("time", float), *shares])

    def __len__(self) -> int:
        return len(self._index)

    def add(self, records: pa.Table, solutions: _Solutions) -> None:
        if not len(records):
            return
        calving = np.zeros((len(records), max(len(self._codes), 1)), np.int64)
        for place, (name, codes) in enumerate(self._codes.items()):
            calving[:, place] = _encoded(codes, records[name])
        keys = (self._animals.find(records["animal"]).astype(np.int64) << 32) + self._calvings.add(calving)
        number, time = self._index.add(keys[:, None]), doubles(records[self._time].combine_chunks())
        if len(self) > len(self._held):
            self._held.resize(len(self), refcheck=False)  # in place, so that there never are two
        order = np.lexsort([time, number])
        records, number, time = records.take(order), number[order], time[order]
        last = np.flatnonzero(np.diff(number, append=-1))
        tests, by_time = np.diff(last, prepend=-1), partial(time_columns, self._job.config)
        lactation = np.repeat(np.arange(len(last)), tests)
        shares, of_trait = yield_shares(self._job.structure, records, lactation, solutions.coefficients, by_time)
        (means, by_day), counted, held = shares.mT, of_trait[:, self._trait], self._held[number[last]]
        later = (held["tests"] == 0) | (time[last] >= held["time"])
        held["tests"] += tests
        held["sums"] += np.where(counted > 0, means * counted, 0)
        held["time"][later] = time[last][later]
        if self._goes_by_day:
            is_first = held["of_trait"][:, self._trait] == 0
            np.copyto(held["by_day"], by_day, where=(later[:, None] | is_first) & (counted > 0))
        held["of_trait"] += of_trait
        if self._herds:
            held["herd"][later] = _encoded(self._herds, records["herd"].take(last[later]))
        self._held[number[last]] = held

    def tables(self) -> Iterator[pa.Table]:
        """In the order of the pedigree, and then of parity and calving."""
        keys, calvings = self._index.keys()[:, 0], self._calvings.keys()
        named = {name: _decoded(codes, calvings[:, place]) for place, (name, codes) in enumerate(self._codes.items())}
        rank = np.zeros(1, np.int64)
        if named:
            rank = np.argsort(pc.sort_indices(pa.table(named), [(name, "ascending") for name in named]))
        order = np.argsort(keys - (keys & _LOWER) + rank[keys & _LOWER], kind="stable")
        for piece in pieces(len(order)):
            own, held = keys[order[piece]], self._held[order[piece]]
            columns = {"herd": _decoded(self._herds, held["herd"]).cast(TEXT)} if self._herds else {}
            columns["animal"] = self._animals.keys().take(own >> 32)
            columns |= {name: cells.take(own & _LOWER) for name, cells in named.items()}
            columns[self._time] = pa.array(held["time"]).cast(self._schema.field(self._time).type)
            counted = np.where(held["of_trait"] > 0, held["of_trait"], np.nan)[:, self._trait]
            yields = held["sums"] / counted + (held["by_day"] if self._goes_by_day else 0)
            yield number_table(pa.table(columns | {"tests": held["tests"]}), self._names, yields.T)


def _encoded(codes: ColumnCodes, column: pa.ChunkedArray) -> np.ndarray:
    return np.where(np.asarray(column.is_valid()), codes.encode(column).astype(np.int64), _EMPTY)


def _decoded(codes: ColumnCodes, numbers: np.ndarray) -> pa.Array:
    known = numbers != _EMPTY
    return codes.decode(numbers[known]).take(pa.array(np.cumsum(known) - 1, mask=~known))
