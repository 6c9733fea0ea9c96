"""The main pass over the records: read, derive, edit, and part the accepted from the rejected."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels import threads
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.inputs import Records
from rrtdm_cli.pedigree.order import ROLES
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, spelled
from rrtdm_cli.reader.tables import Rows, Table, as_text
from rrtdm_cli.records import needs, survival
from rrtdm_cli.records.animals import Animals, known_ids
from rrtdm_cli.records.checks.census import Census, Sample
from rrtdm_cli.records.derived import derive, doubles, from_dates
from rrtdm_cli.records.edits import apply_edits, emptied, final_parities, require_numbers
from rrtdm_cli.records.plan import Plan
from rrtdm_cli.records.survey import Survey, look_up, repeat_days
from rrtdm_cli.records.verdicts import Tally, Verdicts

Result = TypeVar("Result")

_ABOUT_REJECTED = {"line": pa.int64(), "reason": TEXT, "file": TEXT}
EMPTIED = pa.schema(_ABOUT_REJECTED | {"animal": TEXT, "column": TEXT, "value": TEXT})


@dataclass(frozen=True)
class Screened:
    accepted: pa.Table
    rejected: pa.Table
    emptied: pa.Table
    animals: np.ndarray  # of the accepted rows
    other_ids: list[pa.Array]  # those in the other genetic effects' columns that the pedigree lacks
    tally: Tally
    sample: Sample
    parity: pa.Array | None  # of the accepted rows, before later ones join the last


@dataclass(frozen=True)
class _Batch:
    rows: Rows
    animal: np.ndarray
    read: dict[str, pa.Array]
    strangers: dict[str, np.ndarray]  # by column of IDs, the rows whose animal the pedigree lacks
    columns: dict[str, pa.Array]
    verdicts: Verdicts
    censored: np.ndarray | None


@dataclass(frozen=True)
class Screening:
    config: Config
    records: Records
    table: Table
    plan: Plan
    known: Animals
    survey: Survey
    census: Census

    def batches(self, finish: Callable[[Screened], Result]) -> Iterator[Result]:
        """`finish` of each, which any thread may call."""
        # Repeats are settled between the two threaded steps, in the order of the file.
        coded = set(self.table.columns) - self.plan.numbers - self.plan.dates - (self.plan.ids - {"animal"})
        judged = self.table.stream(self._judge, coded=coded)
        return threads.stream(lambda batch: finish(self._part(batch)), map(self._reject_repeats, judged))

    def rejected_schema(self) -> pa.Schema:
        own = {f"{name}_in_file" if name in _ABOUT_REJECTED else name: kind for name, kind in self.table.types.items()}
        return pa.schema(_ABOUT_REJECTED | own)

    def _judge(self, rows: Rows) -> _Batch:
        if rows.batch >= len(self.survey.animals) or len(rows) != len(self.survey.animals[rows.batch]):
            raise InputError(f"{rows.path}: changed while it was being read; run again once it is complete")
        animal, verdicts = self.survey.animals[rows.batch], Verdicts(len(rows), self.plan.separable)
        verdicts.fault(animal < 0, "no animal")
        columns, strangers = {}, {"animal": np.flatnonzero(animal >= len(self.known.index))}
        for name in rows.cells:
            if name in self.plan.ids and name != "animal":
                columns[name], _, absent = look_up(rows, name, self.records, self.config.pedigree, self.known)
                strangers |= {name: absent} if name in self.plan.labels else {}
            else:
                columns[name] = self._read(rows, name, verdicts)
        columns |= {name: self.known.column(name, animal) for name in self.plan.joined}
        columns |= self._ancestry(animal, columns)
        if not self.records.allow.calving_before_birth:
            self._check_birth(animal, columns, verdicts)
        if "test_date" in columns and "calving_date" in columns:
            verdicts.fault(pc.less(columns["test_date"], columns["calving_date"]), "test before calving")
        for name in self.plan.automatic:
            if name != "calving_interval":
                columns[name] = from_dates(name, columns)
            elif self.survey.calvings:
                columns[name] = self.survey.calvings.intervals(animal, columns["calving_date"])
            else:  # the date is the pedigree's, so there is only one
                columns[name] = pa.nulls(len(rows), pa.int32())
        for name in (name for name in self.records.empty_unless if name in columns and name not in self.records.derive):
            columns[name] = emptied(name, self.records.empty_unless[name], columns[name], verdicts)
        read, censored = dict(columns), None
        if self.records.survival and self.config.time:
            censored = survival.censored_rows(self.records.survival, self.config.time, columns, verdicts)
        else:
            self._derive_and_edit(columns, verdicts)
        return _Batch(rows, animal, read, strangers, columns, verdicts, censored)

    def _ancestry(self, animal: np.ndarray, columns: dict[str, pa.Array]) -> dict[str, pa.Array]:
        known, breeds = self.known, self.config.pedigree.breeds
        found = {name: known.ancestry.column(name, animal) for name in self.plan.ancestry}
        if found and known.ancestry.is_final and len(new := np.flatnonzero(animal >= len(known.parents))):
            sire, dam, breed = (
                columns[name].take(new) if name in columns else pa.nulls(len(new), TEXT)
                for name in (*ROLES, breeds.column if breeds else "")
            )
            parents = np.column_stack([known.index.find(sire), known.index.find(dam)])
            newcomers = known.ancestry.of_newcomers(known.parents, parents, breed)
            for name, values in found.items():
                values[new] = newcomers[name]
        return {name: pa.array(values, from_pandas=True) for name, values in found.items()}

    def _check_birth(self, animal: np.ndarray, columns: dict[str, pa.Array], verdicts: Verdicts) -> None:
        event = next((name for name in ("calving_date", "test_date") if name in columns), None)
        if event:
            if "birth_date" in self.table.types:
                birth = doubles(columns["birth_date"].cast(pa.int32()))
            else:
                earliest = self.known.births.earliest
                birth = np.where(animal < len(earliest), earliest.take(animal, mode="clip"), -np.inf)
            text = f"{event.removesuffix('_date')} before birth"
            verdicts.fault(doubles(columns[event].cast(pa.int32())) < birth, text, event)

    def _read(self, rows: Rows, name: str, verdicts: Verdicts) -> pa.Array:
        missing = self.records.missing.get(name, [])
        if name == "animal":
            return rows.ids(name)
        if name not in self.plan.dates and name not in self.plan.numbers:
            if name in self.plan.labels:
                rows.check_labels(name)
            return rows.labels(name, missing)
        kind, parse = ("date", rows.dates) if name in self.plan.dates else ("number", rows.numbers)
        values, bad = parse(name, missing)
        verdicts.fault(bad, f"{name} is not a {kind}", name)
        return values

    def _derive_and_edit(self, columns: dict[str, pa.Array], verdicts: Verdicts) -> None:
        undefined = []
        for name, rule in self.records.derive.items():
            for source in [] if rule.lookup else rule.sources:
                require_numbers(source, columns[source])
            values, rows, cause = derive(rule, columns)
            columns[name] = emptied(name, self.records.empty_unless.get(name), values, verdicts)
            undefined.append((rows, cause, rule.sources[0]))
        for name in needs.number_columns(self.config):
            require_numbers(name, columns[name])
        apply_edits(self.config, self.records.keep, columns, verdicts)
        # After the edits, since `keep` is how a user removes the values that a derivation cannot take.
        for rows, cause, source in undefined:
            verdicts.fault(rows, cause, source)
        verdicts.spare([columns[trait] for trait in needs.trait_columns(self.config)])

    def _reject_repeats(self, batch: _Batch) -> _Batch:
        if self.survey.repeats:
            days = repeat_days(self.records, batch.columns.get("test_date"), len(batch.rows))
            later = np.zeros(len(batch.rows), bool)
            later[self.survey.repeats.later_rows(batch.animal, days, batch.verdicts.codes == 0)] = True
            same = "animal" if self.records.survival else "animal and test_date"
            batch.verdicts.fault(later, f"duplicate: an earlier row has the same {same}")
        return batch

    def _part(self, batch: _Batch) -> Screened:
        rows, columns, verdicts = batch.rows, batch.columns, batch.verdicts
        origin, keep = np.arange(len(rows)), verdicts.codes == 0
        if self.records.survival and self.config.time and batch.censored is not None:
            columns, origin = survival.spread(
                self.records.survival, self.config.time, columns, batch.censored, origin[keep]
            )
            spread_verdicts = Verdicts(len(origin))
            self._derive_and_edit(columns, spread_verdicts)
            verdicts.adopt(spread_verdicts, origin)
            keep = spread_verdicts.codes == 0
        origin = origin if keep.all() else origin[keep]
        sample = self.census.sample(rows, batch.read, batch.columns, verdicts.codes == 0, batch.strangers)
        parity = _kept(columns["parity"], keep) if self.config.parities else None
        accepted = self._accepted(rows, columns, keep, origin)
        other_ids = []
        for name in needs.animal_columns(self.config):
            if name != "animal" and not (name in ROLES and name in self.plan.joined):
                ids = accepted[name].cast(TEXT)
                absent = np.flatnonzero((self.known.index.find(ids) < 0) & flags(ids.is_valid()))
                accepted[name] = known_ids(ids, absent, self.config.pedigree)
                other_ids.append(accepted[name].take(absent))

        out = np.flatnonzero(verdicts.codes)
        about = [
            rows.lines[out],
            verdicts.texts(verdicts.codes[out]),
            pa.repeat(pa.scalar(str(rows.path), TEXT), len(out)),
        ]
        rejected = pa.table(
            [*about, *(spelled(cells.take(out)) for cells in rows.cells.values())], schema=self.rejected_schema()
        )
        tally, cells = Tally.of_batch(rows, len(origin), verdicts), _emptied_cells(batch)
        return Screened(pa.table(accepted), rejected, cells, batch.animal[origin], other_ids, tally, sample, parity)

    def _accepted(
        self, rows: Rows, columns: dict[str, pa.Array], keep: np.ndarray, origin: np.ndarray
    ) -> dict[str, pa.Array]:
        if not keep.all():
            mask = pa.array(keep)
            columns = {name: values.filter(mask) for name, values in columns.items()}
        for name in self.plan.labels & self.plan.numbers & set(rows.cells):
            columns[name] = pc.if_else(columns[name].is_valid(), rows.cells[name].take(origin), None)
        if self.config.parities:
            columns["parity"] = final_parities(columns["parity"], self.config.parities)
        return columns


def _kept(values: pa.Array, keep: np.ndarray) -> pa.Array:
    return values if keep.all() else values.filter(keep)


def _emptied_cells(batch: _Batch) -> pa.Table:
    rows, parts = batch.rows, [EMPTIED.empty_table()]
    for reason, own in batch.verdicts.emptied():
        texts = (reason.text, str(rows.path), reason.column)
        cause, file, column = (pa.repeat(pa.scalar(text, TEXT), len(own)) for text in texts)
        value = (
            as_text(rows.cells[reason.column].take(own)) if reason.column in rows.cells else pa.nulls(len(own), TEXT)
        )
        parts.append(
            pa.table(
                [rows.lines[own], cause, file, spelled(batch.read["animal"].take(own)), column, value], EMPTIED.names
            )
        )
    return pa.concat_tables(parts).sort_by("line")
