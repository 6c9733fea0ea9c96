"""Find what `estimate.hold` and `estimate.hold_at` name."""

from collections.abc import Sequence

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.estimate import GivenEntry
from rrtdm_cli.model.suggestions import suggest
from rrtdm_cli.results.job import Job
from rrtdm_cli.variance.components import Component, components_of, entry_names
from rrtdm_cli.variance.held_entries import HeldEntry


def check_held(config: Config, components: Sequence[Component]) -> None:
    """`components` are those of all the models."""
    keys = config.estimate
    if keys.hold_at and keys.method != "reml":
        raise InputError(
            f"{config.file}: estimate.hold_at: `method: {keys.method}` draws whole matrices and cannot hold one entry; "
            "use `method: reml`, or keep the whole matrix with `estimate.hold`"
        )
    for key, names in (("hold", keys.hold), ("hold_at", [given.component for given in keys.hold_at])):
        for name in names:
            if not any(one.is_named(name) for one in components):
                cure = suggest(name, dict.fromkeys(one.label for one in components))
                raise InputError(f"{config.file}: estimate.{key}: no model has a component {name!r}; {cure}")
    for given in keys.hold_at:
        if not any(_has(one, given) for one in components):
            rows = dict.fromkeys(row for one in components if one.is_named(given.component) for row in one.names)
            absent = [name for name in (given.row, given.column) if name not in rows]
            cure = suggest(absent[0], rows) if absent else "they are in different models or independent parities"
            raise InputError(
                f"{config.file}: estimate.hold_at: {given.component} has no entry for {given.row} and {given.column}; "
                + cure
            )


def free_components(job: Job) -> list[Component]:
    free = [one for one in components_of(job.structure) if not any(map(one.is_named, job.config.estimate.hold))]
    if not free:
        raise InputError(f"{job.config.file}: estimate.hold: every component of {job.name} is held; free one")
    return free


def held_entries(job: Job) -> list[HeldEntry]:
    key, free, found = f"{job.config.file}: estimate.hold_at", free_components(job), list[HeldEntry]()
    for given in job.config.estimate.hold_at:
        for one in (one for one in components_of(job.structure) if _has(one, given)):
            column, row = sorted(map(one.names.index, (given.row, given.column)))
            entry = HeldEntry(one, row, column, given.value)
            if one not in free:
                raise InputError(
                    f"{key}: `estimate.hold` keeps all of {one.label} as it starts; name it in one key only"
                )
            if entry.name in (other.name for other in found):
                raise InputError(f"{key}: {one.label} has {given.row} and {given.column} twice; remove one")
            found.append(entry)
    if len(found) == len(entry_names(free)):
        raise InputError(f"{key}: every entry of {job.name} is held; free one")
    return found


def _has(component: Component, given: GivenEntry) -> bool:
    return component.is_named(given.component) and {given.row, given.column} <= set(component.names)
