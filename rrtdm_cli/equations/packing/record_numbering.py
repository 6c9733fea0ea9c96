"""Turn a stream of accepted records into integers, for one model."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.equations.packed import OWN_VARIANCE, LevelPlaces
from rrtdm_cli.equations.packing.level_numbering import ColumnCodes, Levels
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.distinct_rows import distinct_rows
from rrtdm_cli.kernels.jit import hot_kernel
from rrtdm_cli.kernels.key_index import RowIndex, TextIndex
from rrtdm_cli.model.bases import WHOLE_LACTATION
from rrtdm_cli.model.covariances import residual_stage
from rrtdm_cli.model.schema.models import LACTATION_EFFECT, Model
from rrtdm_cli.model.structure import Structure

# The first of these that the records have dates them for the preconditioner.
_DATE_COLUMNS = ("test_date", "test_year", "calving_date", "calving_year", "year", "birth_date", "birth_year")

Columns = dict[str | tuple[str, str], np.ndarray]


@dataclass
class Coded:
    """Records in the order read. Packing empties `columns` as it goes, to hold each record only once."""

    # "animal" (row of the pedigree), "point", "class", "values", and ("level", effect) for each shared effect.
    # With `herd_variance` also "stratum", which packing leaves here in the packed order.
    columns: Columns
    animal_herd: np.ndarray  # for each row of the pedigree; -1 without records or herd
    points: np.ndarray  # (points, 1 + covariates): time first
    classes: np.ndarray  # (classes, 2 + traits): parity, stage and weights
    keys: dict[str, pa.Table]  # by the first effect of each level set
    places: dict[str, LevelPlaces]
    left_out: Counter[str]
    strata: pa.Table | None = None  # the keys of `herd_variance`
    lost: Counter[str] = field(default_factory=Counter)  # those of `left_out` that lack a column which all traits need
    in_part: Counter[str] = field(default_factory=Counter)  # by empty column, those that lose only some traits
    date_column: str | None = None  # that gave the months of `places`
    found_herd: np.ndarray | None = None  # like `animal_herd`, where that is unknown and the levels tell

    @property
    def home(self) -> np.ndarray:
        """The herds that `places` means."""
        return self.animal_herd if self.found_herd is None else self.found_herd


def lost_traits(model: Model, coded: Coded) -> dict[str, int]:
    """`Coded.in_part`, in words."""
    return {
        f"have no {column}, and lose their {' and '.join(model.needed_columns[column])}": count
        for column, count in coded.in_part.items()
    }


class Coder:
    def __init__(
        self,
        structure: Structure,
        time_column: str | None,
        schema: pa.Schema,
        animals: TextIndex | int,
        lactations: pa.Table | None = None,
    ) -> None:
        """`lactations` are the model's whole-lactation records.

        A count of `animals` is enough if no column has IDs: `animal` may hold the rows of the pedigree instead.
        """
        self._structure, self._model, self._time_column = structure, structure.model, time_column
        self._animals, self._lactations = animals, lactations
        self._levels = {
            names: Levels(
                [self._model.effects[name].by for name in names],
                lactations.schema if lactations is not None and names == (LACTATION_EFFECT,) else schema,
            )
            for names in structure.level_sets
        }
        self._strata = Levels([self._model.herd_variance.by], schema) if self._model.herd_variance else None
        self._points = RowIndex(1 + len(self._model.covariates))
        self._classes = RowIndex(2 + structure.traits)
        self._herds = ColumnCodes({pa.string(), schema.field("herd").type}) if "herd" in schema.names else None
        self._date_column = _date_column(schema)
        self._animal_herd = np.full(animals if isinstance(animals, int) else len(animals), -1, np.int32)
        self._left_out: Counter[str] = Counter()
        self._lost: Counter[str] = Counter()
        self._in_part: Counter[str] = Counter()

    @property
    def column_names(self) -> list[str]:
        model = self._model
        names = ["animal", *model.traits, *model.weights.values(), *model.covariates, self._time_column]
        names += [column for effect in model.test_day_effects.values() for column in effect.by]
        names += model.herd_variance.by if model.herd_variance else []
        names += [
            self._date_column,
            "herd" if self._herds else None,
            "parity" if self._structure.parities > 1 else None,
        ]
        return list(dict.fromkeys(name for name in names if name))

    def code(self, batches: Iterable[pa.RecordBatch], most_rows: int) -> Coded:
        names: list[str | tuple[str, str]] = ["animal", "point", "class"]
        names += [("level", effect) for effect in self._structure.shared]
        names += ["stratum"] if self._strata else []
        most_rows += 0 if self._lactations is None else len(self._lactations)
        columns: Columns = {name: np.empty(most_rows, np.int32) for name in names}
        columns["values"] = np.empty((most_rows, self._structure.traits))
        count = 0
        for batch in map(self._usable, batches):
            self._code_batch(batch, {name: array[count : count + len(batch)] for name, array in columns.items()})
            count += len(batch)
        if self._lactations is not None:
            for batch in self._without_test_days(self._lactations, columns["animal"][:count], columns["class"][:count]):
                rows = slice(count, count + len(batch))
                self._code_lactations(batch, {name: array[rows] for name, array in columns.items()})
                count += len(batch)
        columns = {name: array[:count] for name, array in columns.items()}

        herd_numbers = np.append(np.int32(0), self._herds.ranks() if self._herds else np.empty(0, np.int32))
        keys, places = {}, {}
        for effects, levels in self._levels.items():
            numbers, keys[effects[0]], places[effects[0]] = levels.finish(herd_numbers)
            for effect in effects:
                threads.each(partial(_renumber, columns["level", effect], numbers), threads.spans(count))
        self._levels.clear()
        strata = None
        if self._strata:
            numbers, strata, _ = self._strata.finish(herd_numbers)
            threads.each(partial(_renumber, columns["stratum"], numbers), threads.spans(count))
        animal_herd = np.where(self._animal_herd < 0, self._animal_herd, herd_numbers[self._animal_herd + 1])
        points, classes = (index.keys().view(np.float64) for index in (self._points, self._classes))
        losses = self._lost, self._in_part
        return Coded(
            columns, animal_herd, points, classes, keys, places, self._left_out, strata, *losses, self._date_column
        )

    def _usable(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        model, needed = self._model, self._model.needed_columns
        rules = {f"no {' or '.join(model.traits)}": model.traits}
        rules |= {f"no {column}": [column] for column, traits in needed.items() if traits == model.traits}
        batch = self._with_values(batch, rules)
        for column, traits in needed.items():
            if batch[column].null_count:
                batch = self._without_traits(batch, column, traits)
        return batch

    def _without_traits(self, batch: pa.RecordBatch, column: str, traits: list[str]) -> pa.RecordBatch:
        """Rows where the column is empty lose these traits, and are left out if they have no other."""
        losing = np.asarray(batch[column].is_null()) & _has_any(batch, traits)
        for trait in traits:
            batch = batch.set_column(batch.column_names.index(trait), trait, pc.if_else(losing, None, batch[trait]))
        keep = _has_any(batch, self._model.traits)
        self._left_out += Counter({f"no {column}": int(np.count_nonzero(~keep))})
        self._in_part += Counter({column: int(np.count_nonzero(losing & keep))})
        return batch if keep.all() else batch.filter(keep)

    def _with_values(self, batch: pa.RecordBatch, rules: dict[str, list[str]]) -> pa.RecordBatch:
        """A row is left out, for a rule's reason, if all the rule's columns are empty. The traits' rule is first."""
        keep = np.ones(len(batch), bool)
        for reason, columns in rules.items():
            if all(batch[column].null_count for column in columns):
                empty = keep & np.logical_and.reduce([np.asarray(batch[column].is_null()) for column in columns])
                self._left_out += Counter({reason: int(empty.sum())})
                if columns[0] not in self._model.traits:
                    self._lost += Counter({columns[0]: int(empty.sum())})
                keep &= ~empty
        return batch if keep.all() else batch.filter(keep)

    def _code_batch(self, batch: pa.RecordBatch, out: Columns) -> None:
        model, rows = self._model, len(batch)
        places = self._places(batch, self._date_column)
        time = batch[self._time_column] if self._time_column else pa.array(np.zeros(rows))

        def points() -> None:
            columns = [time, *(batch[column] for column in model.covariates)]
            first, _, number = distinct_rows(columns)
            point = np.column_stack([_numbers(column.take(first)) for column in columns])
            self._points.add(point.view(np.int64)).take(number, out=out["point"], mode="clip")

        def classes() -> None:
            weights = {trait: batch[column] for trait, column in model.weights.items()}
            gaps = [batch[trait].is_valid() for trait in model.traits if batch[trait].null_count]
            staged = [time] if model.residual.breaks else []
            first, _, number = distinct_rows([places[:, 2], *staged, *gaps, *weights.values()])
            residual_class = np.empty((len(first), 2 + len(model.traits)))
            residual_class[:, 0] = places[first, 2]
            residual_class[:, 1] = residual_stage(model.residual.breaks, _numbers(time.take(first)))
            for place, trait in enumerate(model.traits):
                out["values"][:, place] = _numbers(batch[trait])
                weight = _numbers(weights[trait].take(first)) if trait in weights else 1.0
                residual_class[:, 2 + place] = np.asarray(batch[trait].take(first).is_valid()) * weight
            self._classes.add(residual_class.view(np.int64)).take(number, out=out["class"], mode="clip")

        def strata() -> None:
            if self._strata and model.herd_variance:
                out["stratum"][:] = self._strata.add([batch[column] for column in model.herd_variance.by], places)

        animals, *levels = self._level_tasks(batch, places, model.test_day_effects, out)
        threads.each(lambda task: task(), [animals, *levels, classes, points, strata])

    def _rows_of(self, animals: pa.Array) -> np.ndarray:
        if pa.types.is_integer(animals.type):
            return np.asarray(animals)
        assert isinstance(self._animals, TextIndex)
        return self._animals.find(animals)

    def _places(self, batch: pa.RecordBatch, date_column: str | None) -> np.ndarray:
        """(rows, 3): herd, month and parity."""
        places = np.zeros((len(batch), 3), np.int32)
        if self._herds and "herd" in batch.column_names:
            places[:, 0] = self._herds.encode(batch["herd"]) + 1
        if date_column:
            places[:, 1] = _months(batch[date_column])
        if self._structure.parities > 1:
            places[:, 2] = np.asarray(batch["parity"]) - 1
        return places

    def _level_tasks(
        self, batch: pa.RecordBatch, places: np.ndarray, effects: Collection[str], out: Columns
    ) -> list[Callable[[], None]]:
        """The animals' task first. These records have no level of what is not among `effects`."""
        model = self._model
        for name in set(self._structure.shared) - set(effects):
            out["level", name][:] = -1

        def animals() -> None:
            out["animal"][:] = self._rows_of(batch["animal"])
            _note_herds(out["animal"], places, self._animal_herd)
            for name in self._structure.shared:
                if model.effects[name].type == "genetic" and name in effects:
                    out["level", name][:] = self._rows_of(batch[model.effects[name].by[0]])

        def levels(names: tuple[str, ...]) -> None:
            for name in names:
                if name in effects:
                    by, traits = [batch[column] for column in model.effects[name].by], model.effects[name].traits
                    applies = _has_any(batch, traits) if traits else None
                    out["level", name][:] = self._levels[names].add(by, places, applies)

        return [animals, *(partial(levels, names) for names in self._levels)]

    def _without_test_days(
        self, lactations: pa.Table, animal: np.ndarray, classes: np.ndarray
    ) -> Iterator[pa.RecordBatch]:
        """A lactation that has test days must not count twice. `animal` and `classes` are the test days'."""
        keys = self._model.lactation_records
        assert keys is not None
        tested = np.zeros((len(self._animal_herd), self._structure.parities), bool)
        class_parity = self._classes.keys().view(np.float64)[:, 0].astype(np.uint8)
        tested[animal, class_parity[classes]] = True
        rules = {f"a whole lactation and no {column}": [column] for column in (keys.trait, *keys.by)}
        for batch in (self._with_values(batch, rules) for batch in lactations.to_batches()):
            twice = tested[self._rows_of(batch["animal"]), self._places(batch, None)[:, 2]]
            self._left_out += Counter({"a whole lactation beside its test days": int(twice.sum())})
            yield batch.filter(~twice)

    def _code_lactations(self, batch: pa.RecordBatch, out: Columns) -> None:
        model, keys = self._model, self._model.lactation_records
        assert keys is not None
        places, trait = self._places(batch, _date_column(batch.schema)), model.traits.index(keys.trait)
        random = [name for name in model.effects_of("random", "genetic") if keys.trait in model.traits_of(name)]
        effects = [LACTATION_EFFECT, *(name for name in random if set(model.effects[name].by) <= {*batch.column_names})]
        for task in self._level_tasks(batch, places, effects, out):
            task()
        out["values"][:] = 0
        out["values"][:, trait] = _numbers(batch[keys.trait]) / keys.days
        out["point"][:] = self._points.add(np.array([[WHOLE_LACTATION, *[0] * len(model.covariates)]]).view(np.int64))
        variances = (
            [value for _, value in sorted(keys.residual.items())]
            if isinstance(keys.residual, dict)
            else [keys.residual]
        )
        residual_class = np.zeros((len(batch), 2 + len(model.traits)))
        residual_class[:, 0], residual_class[:, 1] = places[:, 2], OWN_VARIANCE
        residual_class[:, 2 + trait] = keys.days**2 / np.take(variances, places[:, 2], mode="clip")
        out["class"][:] = self._classes.add(residual_class.view(np.int64))
        if self._strata:
            out["stratum"][:] = -1


@hot_kernel
def _note_herds(animal: np.ndarray, places: np.ndarray, animal_herd: np.ndarray) -> None:
    for row in range(len(animal)):
        animal_herd[animal[row]] = places[row, 0] - 1


def _renumber(levels: np.ndarray, numbers: np.ndarray, span: tuple[int, int]) -> None:
    levels[slice(*span)] = numbers.take(levels[slice(*span)])


def _has_any(batch: pa.RecordBatch, traits: list[str]) -> np.ndarray:
    """For each row. Whole lactations have a column for their one trait alone."""
    filled = [np.asarray(batch[trait].is_valid()) for trait in traits if trait in batch.column_names]
    return np.any([np.zeros(len(batch), bool), *filled], axis=0)


def _numbers(column: pa.Array) -> np.ndarray:
    return np.asarray((column.fill_null(0) if column.null_count else column).cast(pa.float64(), safe=False))


def _date_column(schema: pa.Schema) -> str | None:
    return next((name for name in _DATE_COLUMNS if name in schema.names and _tells_time(schema.field(name).type)), None)


def _tells_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_date32(kind) or pa.types.is_integer(kind))


def _months(column: pa.Array) -> np.ndarray:
    """Of dates or years, near enough; an empty one takes the batch's first."""
    is_date = pa.types.is_date32(column.type)
    numbers = column.cast(pa.int32() if is_date else pa.int64())
    values = np.asarray(numbers.fill_null(pc.min(numbers).as_py() or 0) if numbers.null_count else numbers)
    if not is_date or not len(values):
        return np.clip(12.0 * values, 0, 12 * 9999)
    days = np.arange(values.min(), values.max() + 1)
    return (np.floor(days / 30.436875) + 12 * 1970).astype(np.int32).take(values - values.min())
