"""Gather what the checks need to know of a table's rows as they pass, and judge it at the end."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.inputs import Allowed, Records
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, is_coded, one_array, without
from rrtdm_cli.reader.tables import Rows, Table
from rrtdm_cli.records.checks.doubts import Doubt
from rrtdm_cli.records.checks.labels import LabelCheck, Labels
from rrtdm_cli.records.checks.outlying_values import Histogram, value_doubts
from rrtdm_cli.records.derived import doubles
from rrtdm_cli.records.plan import Plan

# The values that a table had: a label, or the least and the greatest of some numbers that are nearly equal.
SEEN = pa.schema({"column": TEXT, "label": TEXT, "low": pa.float64(), "high": pa.float64(), "count": pa.int64()})

_LINE_BITS = 40


@dataclass(frozen=True)
class Sample:
    """A batch's share of the census."""

    places: np.ndarray  # each row's file and line
    numbers: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # values, and which rows count
    labels: dict[tuple[str, str], Labels] = field(default_factory=dict)  # by check and column


class Census:
    """`earlier` is what was `seen` of the records that these will join."""

    def __init__(self, config: Config, records: Records, table: Table, plan: Plan, earlier: pa.Table | None) -> None:
        self._config, self._records, self._table, self._plan = config, records, table, plan
        self._histograms = {name: Histogram() for name in plan.measured}
        self._labels: dict[tuple[str, str], list[Labels]] = {}
        key = table.form.key
        self._listed = [(name, f"{key}.keep.{name}", edit.values) for name, edit in records.keep.items() if edit.values]
        self._listed += [
            (rule.lookup, f"{key}.derive.{name}", list(rule.values))
            for name, rule in records.derive.items()
            if rule.lookup and rule.values
        ]
        if earlier is not None:
            self._recall(earlier)

    def sample(
        self,
        rows: Rows,
        read: dict[str, pa.Array],
        made: dict[str, pa.Array],
        accepted: np.ndarray,
        strangers: dict[str, np.ndarray],
    ) -> Sample:
        """Any thread may call this. The columns are as `read`, and as `made` by the derivations and edits.

        `strangers` has, for each column of IDs, the rows whose animal the pedigree lacks.
        """
        sample = Sample(rows.lines + (self._table.paths.index(rows.path) << _LINE_BITS))
        for name, measured in self._plan.measured.items():
            used = np.logical_or.reduce([flags(made.get(use, read[name]).is_valid()) for use in measured.uses])
            sample.numbers[name] = doubles(read[name]), accepted & used
        mask, places = (None, sample.places) if accepted.all() else (pa.array(accepted), sample.places[accepted])
        for name in self._plan.labels.difference(self._plan.ids, self._plan.automatic, ["animal"]) & set(read):
            # One that an edit reads as a number still keeps its spelling.
            respelled = name in self._plan.numbers and name in rows.cells
            values = without(rows.cells[name], read[name].is_null()) if respelled else read[name]
            sample.labels["classes", name] = Labels.of(values if mask is None else values.filter(mask), places)
        for name, absent in strangers.items():
            absent = absent[accepted[absent]]
            sample.labels["strangers", name] = Labels.of(read[name].take(absent), sample.places[absent])
        for name in {name for name, _, _ in self._listed} & set(read):
            if read[name].type == TEXT or is_coded(read[name]):
                sample.labels["listed", name] = Labels.of(read[name], sample.places)
        return sample

    def add(self, sample: Sample) -> None:
        for name, (values, counts) in sample.numbers.items():
            self._histograms[name].add(values, counts, sample.places)
        for check, labels in sample.labels.items():
            self._labels.setdefault(check, []).append(labels)

    def doubts(self, rows_an_animal: float) -> Iterator[Doubt]:
        for name, histogram in self._histograms.items():
            key, allow = self._source(name)
            if name not in allow.outliers:
                kind, meant = self._plan.measured[name].kind, allow.values.get(name, [])
                yield from value_doubts(histogram.filled(), kind, name, meant, self._place, key)
        for check, name in sorted(self._labels):
            labels = LabelCheck(self._joined(check, name), name, *self._source(name), self._place)
            if check == "classes":
                yield from labels.of_classes()
            elif check == "strangers":
                yield from labels.of_strangers(rows_an_animal)
            else:
                for _, where, listed in (entry for entry in self._listed if entry[0] == name):
                    yield from labels.against(listed, where)

    def seen(self) -> pa.Table:
        parts = [SEEN.empty_table()]
        for name, histogram in self._histograms.items():
            bins = histogram.filled()
            columns = {part: np.ascontiguousarray(bins[part]) for part in ("low", "high", "count")}
            parts.append(pa.table({"column": pa.repeat(pa.scalar(name, TEXT), len(bins)), **columns}))
        for name in sorted(name for check, name in self._labels if check == "classes"):
            labels = self._joined("classes", name)
            column = pa.repeat(pa.scalar(name, TEXT), len(labels.texts))
            parts.append(pa.table({"column": column, "label": labels.texts, "count": labels.counts}))
        return pa.concat_tables(parts, promote_options="default")

    def _joined(self, check: str, name: str) -> Labels:
        parts = self._labels[check, name]
        parts[:] = [Labels.joined(parts)] if len(parts) > 1 else parts
        return parts[0]

    def _recall(self, earlier: pa.Table) -> None:
        for name in earlier["column"].unique().to_pylist():
            own = earlier.filter(pc.field("column") == name)
            labels, bins = own.filter(own["label"].is_valid()), own.filter(own["label"].is_null())
            if len(labels) and name in self._plan.labels:
                counts = labels["count"].to_numpy()
                self._labels["classes", name] = [Labels(one_array(labels["label"]), counts, np.zeros_like(counts))]
            if name in self._histograms:
                counts = bins["count"].to_numpy()
                for end, share in (("low", counts - counts // 2), ("high", counts // 2)):
                    self._histograms[name].add(bins[end].to_numpy(), share, np.zeros_like(counts))

    def _source(self, column: str) -> tuple[str, Allowed]:
        if column in self._plan.joined:
            return "pedigree", self._config.pedigree.allow
        return self._table.form.key, self._records.allow

    def _place(self, place: int) -> str:
        return f"{self._table.paths[place >> _LINE_BITS]}, line {place & ((1 << _LINE_BITS) - 1)}"
