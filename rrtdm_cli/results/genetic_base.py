"""The genetic base, which published values are shifted to."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.suggestions import suggest
from rrtdm_cli.reader.arrow_arrays import TEXT
from rrtdm_cli.results.animals import check_pedigree_columns, load_birth_years, pedigree_column
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.model_equations import group_variance
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.results.record_calendar import record_years
from rrtdm_cli.results.solutions import coefficient_batches

COMMON = -1  # the base of all classes together, which comes after theirs


@dataclass(frozen=True)
class BaseMembers:
    is_shifted: bool
    years: tuple[int, int] | None  # of birth, both included
    members: np.ndarray  # bool, by row of the pedigree
    classes: list[str]  # those with a base of their own
    own: np.ndarray  # by row of the pedigree, its place among them, or COMMON
    of_animal: np.ndarray  # the same for the base that it is published on


@dataclass(frozen=True)
class GeneticBase(BaseMembers):
    sizes: list[int]  # the members of each class
    coefficients: np.ndarray  # (classes + 1, genetic coefficients): the members' means; zeros if it is not shifted

    @property
    def common(self) -> np.ndarray:
        return self.coefficients[COMMON]

    def of(self, rows: np.ndarray | slice) -> np.ndarray:
        """(genetic coefficients, rows), or one column for all if there are no classes."""
        return self.coefficients.T[:, self.of_animal[rows]] if self.classes else self.coefficients.T

    def names(self, rows: np.ndarray | slice) -> pa.Array:
        return class_names(self.classes, self.of_animal[rows])


def publication_settings(job: Job) -> Entries:
    """What the published values depend on, beside `peddys`, `datum`, `solve` and the `base_stages`."""
    keys = ("traits", "effects", "expressions", "base")
    settings = {f"models.{job.name}.{key}": getattr(job.model, key) for key in keys}
    return settings | {"time": job.config.time, "pedigree.groups.variance": np.isinf(group_variance(job.config)).item()}


def base_stages(job: Job) -> list[str]:
    return ["prep"] if job.model.base and job.model.base.years_before else []


def base_members(job: Job) -> BaseMembers:
    structure, keys, datum = job.structure, job.model.base, load_datum(job)
    recorded = np.zeros(len(datum.families), bool)
    recorded[datum.records.cow_node] = True
    recorded, years = recorded[datum.families.node], base_years(job)
    members = recorded if years is None else _born_in(job, years, recorded)
    classes, own = _classes(job, recorded, members, years)
    is_shifted = bool(structure.genetic and (keys or np.isinf(group_variance(job.config))))
    return BaseMembers(is_shifted, years, members, classes, own, with_others(job, classes, own))


def genetic_base(job: Job) -> GeneticBase:
    structure, found = job.structure, base_members(job)
    members, classes, own = found.members, found.classes, found.own
    sizes = np.bincount(own[members] + 1, minlength=len(classes) + 1)[1:]
    totals, row = np.zeros((len(classes) + 1, structure.size(*structure.genetic))), 0
    for coefficients in coefficient_batches(job, structure.genetic) if found.is_shifted else ():
        rows = slice(row, row := row + coefficients.shape[1])
        totals[COMMON] += coefficients @ members[rows].astype(float)
        classed = members[rows] & (own[rows] != COMMON)
        np.add.at(totals, own[rows][classed], coefficients.T[classed])
    means = totals / np.append(sizes, members.sum())[:, None]
    return GeneticBase(**vars(found), sizes=sizes.tolist(), coefficients=means)


def base_years(job: Job) -> tuple[int, int] | None:
    keys = job.model.base
    if keys and keys.years_before:
        if (dated := record_years(job)) is None:
            raise InputError(
                f"{job.config.file}: models.{job.name}.base.years_before: the records have no dates to count from; "
                "name their `test_date` in `records.columns`, or give the base a `birth_year`"
            )
        return max(dated.counts) - max(keys.years_before), max(dated.counts) - min(keys.years_before)
    return (min(keys.birth_year), max(keys.birth_year)) if keys and keys.birth_year else None


def spelled_years(years: tuple[int, int]) -> str:
    return str(years[0]) if years[0] == years[1] else f"{years[0]} to {years[1]}"


def class_places(labels: pa.Array | pa.ChunkedArray, classes: list[str]) -> np.ndarray:
    """COMMON for a label that is empty or not among the classes."""
    return np.array(pc.index_in(labels.cast(TEXT), pa.array(classes, TEXT)).fill_null(COMMON))


def class_names(classes: list[str], places: np.ndarray) -> pa.Array:
    return pa.array(classes, TEXT).take(pa.array(places, mask=places == COMMON))


def with_others(job: Job, classes: list[str], places: np.ndarray) -> np.ndarray:
    others = job.model.base.others if job.model.base else None
    return places if others is None else np.where(places == COMMON, classes.index(others), places)


def _born_in(job: Job, years: tuple[int, int], recorded: np.ndarray) -> np.ndarray:
    born = load_birth_years(job)
    members = recorded & (born >= max(years[0], 0)) & (born <= years[1])
    if not members.any():
        known = born[recorded & (born >= 0)]
        cure = f"choose a year from {known.min()} to {known.max()}" if len(known) else "give the pedigree birth dates"
        raise InputError(
            f"{job.config.file}: models.{job.name}.base: no recorded animal was born in {spelled_years(years)}; {cure}"
        )
    return members


def _classes(
    job: Job, recorded: np.ndarray, members: np.ndarray, years: tuple[int, int] | None
) -> tuple[list[str], np.ndarray]:
    """Those that have members, and each animal's own."""
    keys, where = job.model.base, f"{job.config.file}: models.{job.name}.base"
    if not (keys and keys.by):
        return [], np.full(len(members), COMMON, np.int8)
    check_pedigree_columns(job, f"models.{job.name}.base.by", [keys.by])
    labels = pedigree_column(job, keys.by).cast(TEXT)
    classes, of_recorded = (sorted(labels.filter(one).unique().drop_null().to_pylist()) for one in (members, recorded))
    if not classes:
        raise InputError(f"{where}.by: no animal of the base has a `{keys.by}`; fill in that column of the pedigree")
    if keys.others is not None and keys.others not in classes:
        raise InputError(
            f"{where}.others: no animal of the base is of `{keys.others}`; {suggest(keys.others, classes)}"
        )
    if years and keys.others is None and (absent := sorted(set(of_recorded) - set(classes))):
        raise InputError(
            f"{where}: no recorded animal of {keys.by} {', '.join(absent[:10])} was born in {spelled_years(years)}; "
            f"widen the years, or lend such classes another's base, as in `others: {classes[0]}`"
        )
    return classes, class_places(labels, classes)
