"""Decide whether a stage's folder is fresh, stale or missing, and why."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from rrtdm_cli import __version__
from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.results.job import RUN_ONCE, Job
from rrtdm_cli.runner.fingerprints import Fingerprint, changed_keys, changed_sources, digest
from rrtdm_cli.stages.order import every_job, stage_module, stage_names
from rrtdm_cli.storage.checksums import UserFiles, is_older
from rrtdm_cli.storage.locks import Locks
from rrtdm_cli.storage.manifests import MANIFEST, Manifest, as_json, damage, finished, read_manifest

_REASONS_SHOWN = 4


@dataclass(frozen=True)
class Status:
    """One folder, as it is and as it should be."""

    stage: str
    job: Job
    state: Literal["fresh", "stale", "missing", "unused"]
    reasons: list[str] = field(default_factory=list)
    fingerprint: Fingerprint = field(default_factory=dict)  # of the inputs as they are now
    files: list[Path] = field(default_factory=list)
    waits_for: list["Status"] = field(default_factory=list)  # needed, but not fresh
    left_out: list["Status"] = field(default_factory=list)  # optional, and stale
    outputs: str = ""  # a digest of its files, if it is fresh

    @property
    def folder(self) -> Path:
        return self.job.folder(self.stage)

    @property
    def label(self) -> str:
        return self.folder.relative_to(self.job.output).as_posix()

    @property
    def why(self) -> str:
        more = len(self.reasons) - _REASONS_SHOWN
        return ", ".join(self.reasons[:_REASONS_SHOWN]) + (f" and {more} more" if more > 0 else "")

    @property
    def first_to_run(self) -> "Status":
        return self.waits_for[0].first_to_run if self.waits_for else self


class Inspector:
    """Looks at each folder once. With `locks`, what it has looked at cannot be changed by another run.

    A `quick` one does not read a file that was last changed before its stage finished. No stage may be built by it.
    """

    def __init__(self, config: Config, output: Path, locks: Locks | None = None, quick: bool = False) -> None:
        self.config, self.output, self.user_files = config, output, UserFiles()
        self._locks, self._quick = locks, quick
        self._known: dict[tuple[str, str | None], Status] = {}

    def status(self, stage: str, name: str | None, doomed: bool = False) -> Status:
        """The files of a `doomed` folder, which will be built again in any case, are not read."""
        key = (stage, None if stage in RUN_ONCE else name)
        if key not in self._known:
            self._known[key] = self._inspect(stage, Job(self.config, self.output, key[1]), doomed)
        return self._known[key]

    def needed(self, stages: Iterable[str], name: str | None) -> list[Status]:
        for stage in stages:
            if not self._applies(stage, name):
                raise InputError(
                    f"{self.config.file}: `{stage}` is needed for {name or 'this command'}, but does not apply; "
                    "give it its keys in the parameter file, or switch it on"
                )
        return [self.status(stage, name) for stage in stages]

    def optional(self, stages: Iterable[str], name: str | None) -> list[Status]:
        return [self.status(stage, name) for stage in stages if self._applies(stage, name)]

    def note_built(self, status: Status, manifest: Manifest) -> None:
        built = replace(status, state="fresh", reasons=[], outputs=digest(manifest["outputs"]))
        self._known[status.stage, status.job.name] = built

    def _applies(self, stage: str, name: str | None) -> bool:
        return stage in stage_names() and (None if stage in RUN_ONCE else name) in every_job(stage, self.config)

    def _inspect(self, stage: str, job: Job, doomed: bool) -> Status:
        inputs = stage_module(stage).inputs(job)
        needed, optional = self.needed(inputs.stages, job.name), self.optional(inputs.optional, job.name)
        needed += [status for earlier, name in inputs.of_models for status in self.needed([earlier], name)]
        if self._locks:
            self._locks.read(job.folder(stage))
        manifest = read_manifest(job.folder(stage), stage_module(stage).FORMAT)
        names = {path: os.path.relpath(path, self.config.file.parent) for path in inputs.files}
        trusted = finished(manifest) if self._quick and manifest else 0.0
        before = manifest["inputs"]["files"] if manifest else {}
        files = {path: before[name] for path, name in names.items() if name in before and is_older(path, trusted)}
        files |= self.user_files.checksums([path for path in names if path not in files])
        status = Status(
            stage,
            replace(job, present=frozenset(other.stage for other in optional if other.state == "fresh")),
            "missing",
            fingerprint={
                "settings": as_json(inputs.settings),
                "files": {name: files[path] for path, name in names.items()},
                "stages": {other.label: other.outputs for other in needed + optional if other.state == "fresh"},
            },
            files=inputs.files,
            waits_for=[other for other in needed if other.state != "fresh"],
            left_out=[other for other in optional if other.state == "stale"],
        )
        if not status.folder.exists():
            return status
        if manifest is None:
            return replace(status, state="stale", reasons=[f"{status.folder / MANIFEST} is missing or damaged"])
        if reasons := _changes(status, manifest) or ([] if doomed else damage(status.folder, manifest, trusted)):
            return replace(status, state="stale", reasons=reasons)
        return replace(status, state="fresh", outputs=digest(manifest["outputs"]))


def _changes(status: Status, manifest: Manifest) -> list[str]:
    if manifest["format"] != stage_module(status.stage).FORMAT:
        return [f"it has the older format {manifest['format']}"]
    if manifest.get("version") != __version__:
        return [f"it was made by rrtdm {manifest.get('version')}"]
    old, new = manifest["inputs"], status.fingerprint
    unread = [name for name, found in new["files"].items() if found == UserFiles.ABSENT != old["files"].get(name)]
    behind = status.waits_for + [other for other in status.left_out if other.label in old["stages"]]
    told = {*unread, *(other.label for other in behind)}
    before, now = ({k: v for k, v in (at["files"] | at["stages"]).items() if k not in told} for at in (old, new))
    return [
        *changed_keys(old["settings"], new["settings"]),
        *(f"{name} cannot be read" for name in unread),
        *changed_sources(before, now),
        *(f"{other.label} is {other.state}" for other in behind),
    ]
