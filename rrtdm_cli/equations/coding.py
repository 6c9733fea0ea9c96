"""Turn a stream of accepted records into integers, for one model."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.equations.levels import ColumnCodes, Levels
from rrtdm_cli.equations.packed import LevelPlaces
from rrtdm_cli.kernels import threads
from rrtdm_cli.model.covariances import residual_stage
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.storage.keys import RowIndex, TextIndex

# The first of these that the records have dates them for the preconditioner.
_DATE_COLUMNS = ("test_date", "test_year", "calving_date", "calving_year", "year", "birth_date", "birth_year")


@dataclass
class Coded:
    """Records in the order read. Packing empties `columns` as it goes, to hold each record only once."""

    # "animal" (row of the pedigree), "point", "class", "values", and ("level", effect) for each shared effect.
    columns: dict[str | tuple[str, str], np.ndarray]
    animal_herd: np.ndarray  # for each row of the pedigree; -1 without records or herd
    points: np.ndarray  # (points, 1 + covariates): time first
    classes: np.ndarray  # (classes, 2 + traits): parity, stage and weights
    keys: dict[str, pa.Table]  # by the first effect of each level set
    places: dict[str, LevelPlaces]
    left_out: Counter[str]


class Coder:
    def __init__(self, structure: Structure, time_column: str | None, schema: pa.Schema, animals: TextIndex) -> None:
        self._structure, self._model, self._time_column, self._animals = (
            structure,
            structure.model,
            time_column,
            animals,
        )
        effects = self._model.effects
        self._levels = {names: Levels([effects[name].by for name in names], schema) for names in structure.level_sets}
        self._points = RowIndex(1 + len(self._model.covariates))
        self._classes = RowIndex(2 + structure.traits)
        self._herds = ColumnCodes({pa.string(), schema.field("herd").type}) if "herd" in schema.names else None
        dates = (name for name in _DATE_COLUMNS if name in schema.names)
        self._date_column = next((name for name in dates if _tells_time(schema.field(name).type)), None)
        self._animal_herd = np.full(len(animals), -1, np.int32)
        self._left_out: Counter[str] = Counter()

    @property
    def column_names(self) -> list[str]:
        model = self._model
        names = ["animal", *model.traits, *model.weights.values(), *model.covariates, self._time_column]
        names += [column for effect in model.effects.values() for column in effect.by]
        names += [
            self._date_column,
            "herd" if self._herds else None,
            "parity" if self._structure.parities > 1 else None,
        ]
        return list(dict.fromkeys(name for name in names if name))

    def code(self, batches: Iterable[pa.RecordBatch], most_rows: int) -> Coded:
        names: list[str | tuple[str, str]] = ["animal", "point", "class"]
        names += [("level", effect) for effect in self._structure.shared]
        columns: dict[str | tuple[str, str], np.ndarray] = {name: np.empty(most_rows, np.int32) for name in names}
        columns["values"] = np.empty((most_rows, self._structure.traits))
        count = 0
        for batch in map(self._usable, batches):
            self._code_batch(batch, {name: array[count : count + len(batch)] for name, array in columns.items()})
            count += len(batch)
        columns = {name: array[:count] for name, array in columns.items()}

        herd_numbers = np.append(np.int32(0), self._herds.ranks() if self._herds else np.empty(0, np.int32))
        keys, places = {}, {}
        for effects, levels in self._levels.items():
            numbers, keys[effects[0]], places[effects[0]] = levels.finish(herd_numbers)
            for effect in effects:
                threads.each(partial(_renumber, columns["level", effect], numbers), threads.spans(count))
        self._levels.clear()
        animal_herd = np.where(self._animal_herd < 0, self._animal_herd, herd_numbers[self._animal_herd + 1])
        points, classes = (index.keys().view(np.float64) for index in (self._points, self._classes))
        return Coded(columns, animal_herd, points, classes, keys, places, self._left_out)

    def _usable(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        model = self._model
        needed = [column for effect in model.effects_of("fixed").values() for column in effect.by] + model.covariates
        rules = {f"no {' or '.join(model.traits)}": model.traits} | {f"no {column}": [column] for column in needed}
        keep = np.ones(len(batch), bool)
        for reason, columns in rules.items():
            if all(batch[column].null_count for column in columns):
                empty = keep & np.logical_and.reduce([np.asarray(batch[column].is_null()) for column in columns])
                self._left_out += Counter({reason: int(empty.sum())})
                keep &= ~empty
        return batch if keep.all() else batch.filter(keep)

    def _code_batch(self, batch: pa.RecordBatch, out: dict[str | tuple[str, str], np.ndarray]) -> None:
        model, rows = self._model, len(batch)
        places = np.zeros((rows, 3), np.int32)
        if self._herds:
            places[:, 0] = self._herds.encode(batch["herd"]) + 1
        if self._date_column:
            places[:, 1] = _months(batch[self._date_column])
        if self._structure.parities > 1:
            places[:, 2] = _numbers(batch["parity"]) - 1
        times = _numbers(batch[self._time_column]) if self._time_column else np.zeros(rows)

        def animals() -> None:
            out["animal"][:] = self._animals.find(batch["animal"])
            self._animal_herd[out["animal"]] = places[:, 0] - 1
            for name in self._structure.shared:
                if model.effects[name].type == "genetic":
                    out["level", name][:] = self._animals.find(batch[model.effects[name].by[0]])

        def points() -> None:
            point = np.column_stack([times, *(_numbers(batch[column]) for column in model.covariates)])
            out["point"][:] = self._points.add(point.view(np.int64))

        def classes() -> None:
            residual_class = np.empty((rows, 2 + len(model.traits)))
            residual_class[:, 0], residual_class[:, 1] = places[:, 2], residual_stage(model.residual.breaks, times)
            for place, trait in enumerate(model.traits):
                out["values"][:, place] = _numbers(batch[trait])
                weight = _numbers(batch[model.weights[trait]]) if trait in model.weights else 1.0
                residual_class[:, 2 + place] = np.asarray(batch[trait].is_valid()) * weight
            out["class"][:] = self._classes.add(residual_class.view(np.int64))

        def levels(effects: tuple[str, ...]) -> None:
            for name in effects:
                by = [batch[column] for column in model.effects[name].by]
                out["level", name][:] = self._levels[effects].add(by, places)

        tasks: list[Callable[[], None]] = [partial(levels, effects) for effects in self._levels]
        threads.each(lambda task: task(), [animals, *tasks, classes, points])


def _renumber(levels: np.ndarray, numbers: np.ndarray, span: tuple[int, int]) -> None:
    levels[slice(*span)] = numbers[levels[slice(*span)]]


def _numbers(column: pa.Array) -> np.ndarray:
    return np.asarray(column.cast(pa.float64(), safe=False).fill_null(0))


def _tells_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_date32(kind) or pa.types.is_integer(kind))


def _months(column: pa.Array) -> np.ndarray:
    """Of dates or years, near enough; an empty one takes the batch's first."""
    is_date = pa.types.is_date32(column.type)
    numbers = column.cast(pa.int32() if is_date else pa.int64())
    values = np.asarray(numbers.fill_null(pc.min(numbers).as_py() or 0))
    return np.clip(np.floor(values / 30.436875) + 12 * 1970 if is_date else 12.0 * values, 0, 12 * 9999)
