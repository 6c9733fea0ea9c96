"""Read and check the user's records and pedigree."""

import json
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange.interbull.layouts import FILE_200
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.machine.memory import require_memory
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.inputs import PedigreeSource, Records, TableSource
from rrtdm_cli.pedigree.order import ROLES
from rrtdm_cli.pedigree.pedigree import UNKNOWN
from rrtdm_cli.progress import log, progress
from rrtdm_cli.reader.arrow_arrays import one_array
from rrtdm_cli.reader.table_files import nearest_column
from rrtdm_cli.reader.tables import Table, find_files
from rrtdm_cli.records import needs
from rrtdm_cli.records.ancestry_columns import INBREEDING, MOST_BREEDS, Classes, code_doubts, find_ancestry
from rrtdm_cli.records.animals import Animals, absence_doubts
from rrtdm_cli.records.checks.calving_histories import CALVINGS_FILE, CalvingHistories, calving_doubts
from rrtdm_cli.records.checks.census import Census
from rrtdm_cli.records.checks.doubts import Doubt, counted, settle
from rrtdm_cli.records.edits import weighted_traits
from rrtdm_cli.records.pedigree_faults import PedigreeFaults
from rrtdm_cli.records.pedigree_lines import FACTS, LINKS, offered_columns, read_lines
from rrtdm_cli.records.pedigree_merge import merge_lines
from rrtdm_cli.records.plan import Plan, expected_columns, make_plan, united
from rrtdm_cli.records.screening import EMPTIED, Screening
from rrtdm_cli.records.survey import survey_records
from rrtdm_cli.records.verdicts import Tally
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.prepared_records import ANCESTRY, RECORD_ANIMALS, load_seen
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.stages.lactation_files import open_lactations, settle_lactations
from rrtdm_cli.storage.batches import BatchWriter
from rrtdm_cli.storage.results import write_csv, write_parquet
from rrtdm_cli.storage.row_groups import RowGroupWriter, row_groups, write_row_groups

FORMAT = 1


def jobs(config: Config) -> list[str | None]:
    return [None]


def inputs(job: Job) -> Inputs:
    config = job.config
    settings: Entries = {
        "pedigree": config.pedigree.model_dump(mode="json", exclude={"groups", "inbreeding"}),
        "pedigree.groups.named": config.pedigree.named_groups,
        "pedigree.groups.by": config.pedigree.groups.by if config.pedigree.groups else [],
    }
    if INBREEDING in expected_columns(config):
        settings["pedigree.inbreeding"] = config.pedigree.inbreeding
    if config.records is None:
        return Inputs(settings, _paths(config, config.pedigree))
    columns = {
        "numbers": needs.number_columns(config),
        "levels": needs.level_columns(config),
        "traits": needs.trait_columns(config),
        "covariates": needs.covariate_columns(config),
        "animals": needs.animal_columns(config),
        "weights": [list(pair) for pair in weighted_traits(config)],
    }
    edits = {"time": config.time, "parities": config.parities, "later_parities": config.later_parities}
    # As a list too, since a fingerprint need not see the order of a mapping's keys.
    order = {"records.derive": list(config.records.derive)}
    files = _paths(config, config.records) + _paths(config, config.pedigree)
    for name, model in config.models.items():
        if keys := model.lactation_records:
            random = [[effect.type, effect.by] for effect in model.effects_of("random", "genetic").values()]
            read = keys.model_dump(mode="json", exclude={"sum", "residual"})
            settings[f"models.{name}.lactation_records"] = [read, list(keys.derive), random]
            files += _paths(config, keys)
    settings |= {"records": config.records, **order, **edits, "the columns that the models use": columns}
    return Inputs(settings, list(dict.fromkeys(files)))


def build(job: Job, folder: Path) -> Entries:
    config, records = job.config, job.config.records
    expected = expected_columns(config)
    pedigree = open_pedigree(_paths(config, config.pedigree), config.pedigree, expected)
    if records is None:
        known, counts, warnings = _read_pedigree(config, pedigree, Plan(), folder)
    else:
        table = Table(_paths(config, records), records.table_format("records"), expected)
        table.require("animal")
        plan = make_plan(config, records, table.columns, offered_columns(pedigree))
        lactations = {
            name: open_lactations(config, name, offered_columns(pedigree))
            for name, model in config.models.items()
            if model.lactation_records
        }
        known, counts, warnings = _read_pedigree(
            config, pedigree, united([plan, *(one.plan for one in lactations.values())]), folder
        )
        found, doubts = read_records(config, records, table, plan, known, folder)
        counts, warnings = found | counts, warnings + doubts
        for name, one in lactations.items():
            own = folder / "lactation_records" / name
            own.mkdir(parents=True)
            log.info("lactation_records of %s:", name)
            shared = load_seen(folder).filter(pc.field("column").isin(one.shared) & pc.field("label").is_valid())
            found, doubts = read_records(one.config, one.keys, one.table, one.plan, known, own, shared)
            counts[f"lactation_records.{name}"], warnings = found, warnings + doubts
            settle_lactations(one, own / "records.parquet", pq.read_schema(folder / "records.parquet"))
    _write_animals(known, folder)
    return {"counts": counts | {"animals": len(known.index)}, "warnings": warnings}


def _paths(config: Config, source: TableSource) -> list[Path]:
    return find_files(config.path("."), source.file)


def _read_pedigree(config: Config, table: Table, plan: Plan, folder: Path) -> tuple[Animals, Entries, list[str]]:
    for name, key in config.pedigree.class_columns.items():
        if name not in offered_columns(table):
            cure = nearest_column(name, table.columns)
            raise InputError(f"{config.file}: pedigree.{key}: {table.paths[0]} has no column `{name}`; {cure}")
    faults, joined = PedigreeFaults(), set(plan.joined)
    lines = read_lines(table, config.pedigree, plan.numbers & joined, plan.dates & joined, faults)
    known, warnings = merge_lines(lines, config.pedigree, joined, faults)
    if config.pedigree.on_error == "stop":
        faults.refuse(table.paths)
    else:
        write_csv(folder / "pedigree_repairs.csv", faults.table())
    for fault, count in faults.counts().items():
        log.warning("pedigree: %s repaired, as listed in prep/pedigree_repairs.csv: %s", f"{count:,}", fault)
    only_parents = len(known.index) - known.listed
    log.info("pedigree: %s animals with a line, and %s parents without", f"{known.listed:,}", f"{only_parents:,}")
    counts = {"pedigree_lines": len(lines.animal), "parents_without_a_line": only_parents}
    known, doubts = _with_ancestry(config, known, plan.ancestry, folder)
    return known, counts | {"pedigree_repairs": len(faults.table())}, warnings + doubts


def _with_ancestry(config: Config, known: Animals, used: Collection[str], folder: Path) -> tuple[Animals, list[str]]:
    breeds, warnings = None, []
    if keys := config.pedigree.breeds:
        breeds = Classes.of(known.parents, known.details[keys.column])
        log.info("pedigree: the breeds of the unknown parents are %s", ", ".join(breeds.names[:20]) or "not given")
        consequence = "and their descendants have no breed fractions or heterosis, so models with those leave them out"
        doubts = breeds.doubts(keys.column, known.index.keys(), consequence)
        warnings = settle(chain(doubts, code_doubts(breeds, keys.column, config.pedigree.allow)))
        needed = 8 * len(known.parents) * (2 + min(len(breeds.names), MOST_BREEDS))
        require_memory(needed, f"{config.file}: pedigree.breeds: the fractions", "give the rare breeds one code")
    ancestry = find_ancestry(config, known.parents, breeds, used)
    if ancestry.columns:
        table = pa.table(ancestry.columns, metadata={"used": json.dumps(ancestry.used)})
        write_row_groups(folder / ANCESTRY, len(table), table.__getitem__)
    kept = replace(ancestry, columns={name: ancestry.columns[name] for name in used})
    return replace(known, ancestry=kept), warnings


def read_records(
    config: Config,
    records: Records,
    table: Table,
    plan: Plan,
    known: Animals,
    folder: Path,
    earlier: pa.Table | None = None,
) -> tuple[Entries, list[str]]:
    """The counts and the checks' warnings. Also adds the accepted records' animals to `known.index`.

    `earlier` is what was seen of the records that these will join. Their calvings are then left to the caller.
    """
    for name in (name for name in records.derive if name in table.types):
        log.info("records: the derived `%s` replaces the file's column of that name", name)
    for name in (name for name in plan.ancestry if name not in known.ancestry.used):
        raise InputError(f"{table.paths[0]}: has no column `{name}`; give it the columns of the evaluation's records")
    survey = survey_records(table, records, config.pedigree, known, "calving_interval" in plan.automatic)
    census = Census(config, records, table, plan, earlier)
    screening = Screening(config, records, table, plan, known, survey, census)
    tally, others, of_records = Tally(), TextIndex(), []
    recorded = np.zeros(len(known.index) + len(survey.strangers), bool)
    breedless = np.zeros(len(recorded), bool)
    checks_calvings = earlier is None and "calving_date" in table.types and not records.allow.repeated_calvings
    calvings = CalvingHistories(len(recorded), (config.parities or 0) * checks_calvings)
    with (
        RowGroupWriter(folder / "records.parquet") as accepted,
        BatchWriter(folder / "rejected.parquet", screening.rejected_schema()) as rejected,
        BatchWriter(folder / "emptied.parquet", EMPTIED) as emptied,
        progress("records", survey.rows, "rows") as advance,
    ):
        for batch, encoded in screening.batches(lambda batch: (batch, row_groups(batch.accepted))):
            accepted.add(encoded)
            rejected.add(batch.rejected)
            emptied.add(batch.emptied)
            census.add(batch.sample)
            if checks_calvings and batch.parity is not None:
                calvings.add(batch.animals, batch.parity, one_array(batch.accepted["calving_date"]))
            of_records.append(batch.animals)
            recorded[batch.animals] = True
            for name in (name for name in plan.ancestry if name not in {*records.derive, *records.empty_unless}):
                breedless[batch.animals[np.asarray(batch.accepted[name].is_null())]] = True
            for ids in batch.other_ids:
                others.add(ids)
            tally.add(batch.tally)
            advance(batch.tally.read)
    key = table.form.key
    file = str(table.paths[0]) if len(table.paths) == 1 else f"{key}.file"
    tally.conclude(file, key, records.max_faulty_share)

    absent, animals = survey.strangers.filter(recorded[len(known.index) :]), int(recorded.sum())
    listed, source = known.index.keys(), config.pedigree
    conflicts = calvings.conflicts(pa.chunked_array([listed, survey.strangers]))
    warnings = settle(
        chain(
            census.doubts(tally.accepted / animals),
            absence_doubts(absent, animals, listed, "recorded animals", source),
            absence_doubts(others.keys(), None, listed, "animals of the records' other ID columns", source),
            _breed_doubts(survey.strangers.filter(breedless[len(listed) :]), plan, known, file),
            report_calvings(conflicts, folder, file, key),
        )
    )
    write_parquet(folder / "values.parquet", census.seen())
    known.index.add(absent)
    known.index.add(others.keys())
    if earlier is None:
        _write_numbers(folder / RECORD_ANIMALS, of_records, len(listed), known.index.find(survey.strangers))
    return {
        "rows": tally.read,
        "records": tally.accepted,
        "rejected": tally.rejected.total(),
        "rejected_by_reason": {reason.text: count for reason, count in tally.rejected.most_common()},
        "emptied_by_reason": {reason.text: count for reason, count in tally.emptied.most_common()},
        "recorded_animals": animals,
        "recorded_animals_not_in_pedigree": len(absent),
    }, warnings


def _breed_doubts(breedless: pa.Array, plan: Plan, known: Animals, file: str) -> Iterator[Doubt]:
    """Of the recorded animals that the pedigree lacks."""
    if len(breedless):
        name = next(name for name in plan.ancestry if name != INBREEDING)
        cure = (
            "their `sire` and `dam`, or their breed, in this file" if known.ancestry.is_final else "each a line there"
        )
        yield Doubt(
            f"{file}: there is no `{name}` for {counted(len(breedless), 'animal')} that the pedigree lacks, such as "
            f"{breedless[0]}, so models with it leave their records out; give {cure}"
        )


def report_calvings(conflicts: pa.Table, folder: Path, file: str, key: str) -> Iterator[Doubt]:
    """Lists them in `folder`."""
    if len(conflicts):
        write_csv(folder / CALVINGS_FILE, conflicts)
    return calving_doubts(conflicts, file, key)


def _write_numbers(path: Path, batches: list[np.ndarray], listed: int, strangers: np.ndarray) -> None:
    """Spares every model's `datum` a search for each record's ID. The survey numbered rejected `strangers` too."""
    header = {"descr": np.dtype(np.int32).str, "fortran_order": False, "shape": (sum(map(len, batches)),)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for numbers in batches:
            if len(strangers):
                numbers = np.where(numbers < listed, numbers, strangers.take(numbers - listed, mode="clip"))
            file.write(numbers.data)


def _write_animals(known: Animals, folder: Path) -> None:
    count = len(known.index)
    columns = {
        name: pa.chunked_array([values, pa.nulls(count - len(values), values.type)])
        for name, values in known.details.items()
    }
    write_row_groups(folder / "animals.parquet", count, pa.table({"animal": known.index.keys(), **columns}).__getitem__)
    parents = np.pad(known.parents, ((0, count - len(known.parents)), (0, 0)), constant_values=UNKNOWN)
    np.save(folder / "parents.npy", parents, allow_pickle=False)


def open_pedigree(paths: list[Path], source: PedigreeSource, expected: Collection[str]) -> Table:
    names = [*LINKS, *FACTS, *expected, *source.missing, *source.class_columns]
    table = Table(paths, source.table_format("pedigree", FILE_200), names, LINKS)
    table.require("animal")
    # One parent's column may be absent, unless some other column could be it under another name.
    if not set(table.columns) <= {*LINKS, *FACTS, *source.columns, *source.class_columns} or set(ROLES).isdisjoint(
        table.columns
    ):
        for role in ROLES:
            table.require(role)
    for name in source.missing:
        if name not in table.types:
            raise InputError(
                f"pedigree.missing: {paths[0]} has no column `{name}`; {nearest_column(name, table.types)}"
            )
    return table
