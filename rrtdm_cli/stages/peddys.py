"""Order the pedigree, and give it inbreeding and unknown-parent groups."""

from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels import threads
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.pedigree.groups import NO_CLASS, birth_years, divided, groups_by_year, named_groups, single_group
from rrtdm_cli.pedigree.inbreeding import inbreeding_coefficients, mendelian_variances
from rrtdm_cli.pedigree.order import DAM, SIRE, generations, places, progeny_counts, renumbered, stable_order
from rrtdm_cli.pedigree.pedigree import UNKNOWN, Pedigree
from rrtdm_cli.progress import log, progress
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, one_array
from rrtdm_cli.reader.layout import unnamed
from rrtdm_cli.records.ancestry_columns import INBREEDING, Classes
from rrtdm_cli.records.checks.doubts import settle
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.prepared_records import PEDIGREE_ROWS, load_ancestry
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.storage.arrays import save_arrays
from rrtdm_cli.storage.row_groups import write_row_groups

FORMAT = 1

_MOST_GROUPS = 10_000  # more means a column such as the name
# Below this, the animal is all but a copy of its parents and its equations lose their digits.
_LEAST_MENDELIAN_VARIANCE = 1e-10


def jobs(config: Config) -> list[str | None]:
    return [None]


def inputs(job: Job) -> Inputs:
    source = job.config.pedigree
    settings = {
        "pedigree.inbreeding": source.inbreeding,
        "pedigree.groups.years": source.groups and source.groups.years,
        "pedigree.groups.by": source.groups and source.groups.by,
        "pedigree.groups.named": source.named_groups,
    }
    return Inputs(settings, stages=["prep"])


def build(job: Job, folder: Path) -> Entries:
    path = job.folder("prep") / "animals.parquet"
    columns = pq.read_schema(path).names
    given = dict(zip(columns, threads.each(partial(_read_column, path), columns), strict=True))
    parents = np.load(job.folder("prep") / "parents.npy", allow_pickle=False)
    given.setdefault("birth_year", pa.nulls(len(parents), pa.int32()))
    male, given["sex"] = _sexes(parents, given.get("sex", pa.nulls(len(parents), TEXT)))

    generation = generations(parents)
    order = stable_order(generation)
    parents = renumbered(parents, order)
    ids = given.pop("animal").take(order)
    birth_year = birth_years(parents, given["birth_year"].fill_null(UNKNOWN).to_numpy()[order])
    groups, names = _groups(job.config, parents, male[order], birth_year, list(given))
    for column in job.config.pedigree.groups.by if job.config.pedigree.groups else ():
        classes = Classes.of(parents, given[column].take(order))
        groups, names = _divided(job.config, groups, names, classes, column, ids)

    ancestry, inbreeding = load_ancestry(job), np.zeros(len(parents))
    for name in [name for name in ancestry.columns if name != INBREEDING]:
        if name in given:
            log.info("pedigree: its own column `%s` stands in place of the automatic one", name)
        else:
            given[name] = _padded(ancestry.columns.pop(name), len(parents))
    if INBREEDING in ancestry.columns:
        inbreeding = ancestry.column(INBREEDING, order)
    elif job.config.pedigree.inbreeding:
        with progress("inbreeding", len(parents), "animals") as advance:
            inbreeding = inbreeding_coefficients(parents, advance)
    variance = mendelian_variances(parents, inbreeding)
    if variance.min() < _LEAST_MENDELIAN_VARIANCE:
        raise InputError(
            f"{job.config.file}: pedigree.inbreeding: both parents of {ids[int(variance.argmin())]} are wholly inbred, "
            "which leaves it no variance of its own; check its ancestry, or set the key to false"
        )

    sire, dam = np.ascontiguousarray(np.maximum(parents, UNKNOWN).T)
    sire_group, dam_group = np.ascontiguousarray(groups.T)
    pedigree = Pedigree(sire, dam, sire_group, dam_group, variance, birth_year)
    save_arrays(folder / "numbers", pedigree)
    np.save(folder / PEDIGREE_ROWS, places(order, len(order)))
    pq.write_table(pa.table({"group": pa.array(names, TEXT)}), folder / "groups.parquet")
    _write_table(folder / "pedigree.parquet", pedigree, ids, inbreeding, pa.array(names, TEXT), given, order)
    return {"counts": _counts(pedigree, inbreeding, names) | {"generations": int(generation.max()) + 1}}


def _read_column(path: Path, name: str) -> pa.Array:
    with pq.ParquetFile(path) as file:
        return one_array(file.read([name], use_threads=False)[name])


def _padded(values: np.ndarray, animals: int) -> pa.Array:
    """Null for NaN, and for the recorded animals that the pedigree lacked."""
    return pa.array(np.pad(values, (0, animals - len(values)), constant_values=np.nan), from_pandas=True)


def _sexes(parents: np.ndarray, given: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Who is male, and each animal's sex as far as it is given or shown by its progeny."""
    male = flags(pc.equal(given, "M")) | (progeny_counts(parents[:, SIRE], len(parents)) > 0)
    female = flags(pc.equal(given, "F")) | (progeny_counts(parents[:, DAM], len(parents)) > 0)
    return male, pa.array(["F", "M"], TEXT).take(pa.array(male.view(np.int8), mask=~(male | female)))


def _groups(
    config: Config, parents: np.ndarray, male: np.ndarray, birth_year: np.ndarray, columns: list[str]
) -> tuple[np.ndarray, list[str]]:
    source = config.pedigree
    if source.groups and source.groups.by and not source.groups.years:
        return single_group(parents)
    if source.groups is None or source.groups.years is None:
        groups, names = named_groups(parents, source.named_groups)
        if unused := [name for name in source.named_groups if name not in names]:
            log.warning("pedigree.groups.named: no animal has the parent %s", ", ".join(unused))
        return groups, names
    if birth_year.max() == UNKNOWN:
        cure = "name the column of `birth_date` or `birth_year` in `pedigree.columns`"
        if unnamed(4) in columns:
            raise InputError(f"{config.file}: pedigree.groups.years: the pedigree has no header; {cure}, by position")
        log.warning("pedigree.groups.years: no animal has a birth year, so all are in the first class; %s", cure)
    elif birth_year.max() < source.groups.years[0]:
        log.warning("pedigree.groups.years: every animal was born before the first of these years")
    return groups_by_year(parents, male, birth_year, source.groups.years)


def _divided(
    config: Config, groups: np.ndarray, names: list[str], classes: Classes, column: str, ids: pa.Array
) -> tuple[np.ndarray, list[str]]:
    key, breeds = f"{config.file}: pedigree.groups.by", config.pedigree.breeds
    if not classes.names:
        raise InputError(f"{key}: `{column}` is empty for every animal with an unknown parent; fill it in")
    if not breeds or column != breeds.column:  # of which prep has told
        settle(classes.doubts(column, ids, f"have their unknown parents in groups named {NO_CLASS}"))
    groups, names = divided(groups, names, classes.number, classes.names)
    if len(names) > _MOST_GROUPS:
        raise InputError(f"{key}: `{column}` makes {len(names):,} groups, over {_MOST_GROUPS:,}; use wider classes")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{key}: two groups would be named {repeated[0]}; spell the classes of `{column}` otherwise")
    return groups, names


def _write_table(
    path: Path,
    pedigree: Pedigree,
    ids: pa.Array,
    inbreeding: np.ndarray,
    names: pa.Array,
    given: dict[str, pa.Array],
    order: np.ndarray,
) -> None:
    """`given` is still in prep's order."""

    def coded(texts: pa.Array, numbers: np.ndarray) -> pa.Array:
        return pa.DictionaryArray.from_arrays(pa.array(numbers, mask=numbers < 0), texts, safe=False)

    def part(rows: slice) -> pa.Table:
        columns = {
            "animal": ids[rows],
            "sire": coded(ids, pedigree.sire[rows]),
            "dam": coded(ids, pedigree.dam[rows]),
            "inbreeding": inbreeding[rows],
            "sire_group": coded(names, pedigree.sire_group[rows]),
            "dam_group": coded(names, pedigree.dam_group[rows]),
        }
        for name in dict.fromkeys(["birth_year", "sex", *given]):
            columns[f"{name}_in_file" if name in columns else name] = given[name].take(order[rows])
        return pa.table(columns)

    write_row_groups(path, len(pedigree), part)


def _counts(pedigree: Pedigree, inbreeding: np.ndarray, names: list[str]) -> Entries:
    members = sum(progeny_counts(groups, len(names)) for groups in (pedigree.sire_group, pedigree.dam_group))
    by_group = dict(zip(names, np.asarray(members).tolist(), strict=True))
    sires, dams = (int(np.count_nonzero(parent == UNKNOWN)) for parent in (pedigree.sire, pedigree.dam))
    inbred = int(np.count_nonzero(inbreeding))
    log.info(
        "pedigree: %s animals, %s inbred (mean %.4f, highest %.4f); %s unknown sires and %s unknown dams",
        *(f"{len(pedigree):,}", f"{inbred:,}", inbreeding.mean(), inbreeding.max(), f"{sires:,}", f"{dams:,}"),
    )
    if by_group:
        log.info("unknown parents by group: %s", "; ".join(f"{name} {count:,}" for name, count in by_group.items()))
    return {
        "animals": len(pedigree),
        "inbred": inbred,
        "unknown_sires": sires,
        "unknown_dams": dams,
        "groups": len(names),
        "unknown_parents_by_group": by_group,
    }
