"""Run the stages that are out of date, and lend their results to other commands."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.suggestions import suggest
from rrtdm_cli.progress import log
from rrtdm_cli.results.job import RUN_ONCE, Entries, Job
from rrtdm_cli.runner.fingerprints import digest
from rrtdm_cli.runner.freshness import Inspector, Status
from rrtdm_cli.runner.leftovers import leftovers
from rrtdm_cli.runner.placeholder_variances import placeholder_warnings
from rrtdm_cli.runner.stage_jobs import build
from rrtdm_cli.stages.order import every_job, stage_module, stage_names
from rrtdm_cli.storage.folders import recover, withdraw
from rrtdm_cli.storage.locks import Locks
from rrtdm_cli.storage.manifests import Manifest, read_manifest


def run(config: Config, output: Path, until: str | None = None, names: Sequence[str] = (), force: bool = False) -> None:
    """Bring every stage up to date, or those up to `until`. `names` picks models; `force` redoes what is fresh."""
    stages = stage_names()
    _check_stage(until or stages[-1])
    _run(config, output, stages[: stages.index(until) + 1] if until else stages, names, force)


def run_stage(config: Config, output: Path, stage: str, names: Sequence[str] = (), force: bool = False) -> None:
    """Bring one stage up to date. Those that it reads must be fresh."""
    _check_stage(stage)
    _run(config, output, [stage], names, force)


def estimate(config: Config, output: Path, names: Sequence[str] = (), force: bool = False) -> None:
    """Bring the stages that it reads up to date, and then each model's estimate."""
    stage_module("estimate").check_keys(config)
    run(config, output, "datum", names)
    _run(config, output, ["estimate"], names, force)


def validate(config: Config, output: Path, names: Sequence[str] = (), force: bool = False) -> dict[str, list[Entries]]:
    """By model, the tests."""
    check_names(config, names)
    if not (chosen := _chosen(config, "validate", names)):
        raise InputError(f"{config.file}: models: none has breeding values to test; give one a genetic effect")
    _run(config, output, ["validate"], names, force)
    return {str(name): manifest_of(Job(config, output, name), "validate")["tests"] for name in chosen}


def manifest_of(job: Job, stage: str) -> Manifest:
    """Of a fresh folder."""
    manifest = read_manifest(job.folder(stage), stage_module(stage).FORMAT)
    assert manifest is not None
    return manifest


def made_from(job: Job, stage: str) -> dict[str, str]:
    """For the manifest of a result that is no stage's."""
    return {stage: digest(manifest_of(job, stage)["outputs"])}


def applies(config: Config, stage: str, name: str | None) -> bool:
    return name in _chosen(config, stage, ())


def statuses(config: Config, output: Path, names: Sequence[str] = ()) -> Iterator[Status]:
    """Takes no locks and writes nothing, so it never disturbs a run."""
    check_names(config, names)
    inspector = Inspector(config, output)
    for stage in stage_names():
        for name in _chosen(config, stage, names):
            yield inspector.status(stage, name)
        for leftover in leftovers(config, output, stage, names):
            why = "it is switched off, and `rrtdm run` will set its old tables aside"
            why = why if leftover.is_own else "this file does not make it, so its tables may be old"
            yield Status(stage, Job(config, output, leftover.folder.name), "unused", [why])


@contextmanager
def fresh_job(
    config: Config, output: Path, name: str | None, stages: Sequence[str], optional: Sequence[str] = ()
) -> Iterator[Job]:
    """A model's job, whose `stages` are fresh and stay so inside the block, as do those in `Job.present`."""
    check_names(config, [name] if name else [])
    with Locks(output) as locks:
        inspector = Inspector(config, output, locks)
        for status in inspector.needed(stages, name):
            require_fresh(status)
        present = frozenset(status.stage for status in inspector.optional(optional, name) if status.state == "fresh")
        yield Job(config, output, name, present)


def check_names(config: Config, names: Sequence[str]) -> None:
    known = [*config.models, *(getattr(config, "deregress", None) or ())]
    for name in names:
        if name not in known:
            raise InputError(f"{config.file}: --model {name}: no such model; {suggest(name, known)}")


def _check_stage(stage: str) -> None:
    if stage not in stage_names():
        raise InputError(f"{stage!r} is no stage; {suggest(stage, stage_names())}")


def _chosen(config: Config, stage: str, names: Sequence[str]) -> list[str | None]:
    if not names:
        return every_job(stage, config)
    return [name for name in stage_module(stage).jobs(config) if name is None or name in names]


def _run(config: Config, output: Path, stages: list[str], names: Sequence[str], force: bool) -> None:
    check_names(config, names)
    plan = {stage: _chosen(config, stage, names) for stage in stages}
    for warning in placeholder_warnings(config, names) if "solve" in stages or "export" in stages else ():
        log.warning("%s", warning)
    with Locks(output) as locks:
        # A model's folders are claimed now, so that a second run ends at once and not halfway.
        for stage, chosen in plan.items():
            for name in chosen:
                if stage not in RUN_ONCE:
                    folder = Job(config, output, name).folder(stage)
                    locks.write(folder)
                    recover(output, folder)
        inspector = Inspector(config, output, locks)
        for stage, chosen in plan.items():
            for leftover in leftovers(config, output, stage, names):
                if leftover.is_own and stage in stage_names():
                    _set_aside(output, leftover.folder)
            if not chosen:
                log.info("%s: does not apply, skipped", stage)
            for name in chosen:
                _update(inspector.status(stage, name, doomed=force), inspector, locks, force)


def _set_aside(output: Path, folder: Path) -> None:
    with Locks(output) as locks:
        locks.write(folder)
        if folder.exists():
            log.info("%s is switched off; its old tables are now in %s", folder, withdraw(output, folder))


def _update(status: Status, inspector: Inspector, locks: Locks, force: bool) -> None:
    for earlier in status.waits_for:
        require_fresh(earlier)
    for earlier in status.left_out:
        log.warning("%s: %s is left out, as it is stale (%s)", status.label, earlier.label, earlier.why)
    if status.state == "fresh" and not force:
        log.info("%s: fresh", status.label)
        return
    locks.write(status.folder)
    log.info("%s: started%s", status.label, f", as {status.why}" if status.reasons else "")
    inspector.note_built(status, build(status, inspector.user_files, resume=not force))
    if status.stage in RUN_ONCE:
        locks.share(status.folder)


def require_fresh(status: Status) -> None:
    if status.state != "fresh":
        first = status.first_to_run
        why = f" ({first.why})" if first.reasons else ""
        then = f", and then the stages up to `{status.stage}`" if first is not status else ""
        raise InputError(
            f"{first.folder} is {first.state}{why}; run `rrtdm {first.stage}` first{then}, or use `rrtdm run`"
        )
