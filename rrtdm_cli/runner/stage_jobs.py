"""Do one job of a stage, and publish its folder with a manifest."""

import time
from datetime import UTC, datetime

from rrtdm_cli import __version__
from rrtdm_cli.errors import InputError, NotConvergedError
from rrtdm_cli.kernels.threads import thread_count
from rrtdm_cli.machine.process_memory import peak_memory_mb, reset_peak_memory
from rrtdm_cli.progress import log
from rrtdm_cli.runner.fingerprints import digest
from rrtdm_cli.runner.freshness import Status
from rrtdm_cli.stages.order import stage_module
from rrtdm_cli.storage.checkpoints import checkpointing
from rrtdm_cli.storage.checksums import UserFiles
from rrtdm_cli.storage.folders import building, private_path
from rrtdm_cli.storage.manifests import Manifest, output_checksums, write_manifest


def build(status: Status, user_files: UserFiles, resume: bool) -> Manifest:
    """The caller holds the folder's write lock, and has checked that its inputs are fresh."""
    module, job = stage_module(status.stage), status.job
    identity = {"format": module.FORMAT, "version": __version__, "stage": status.stage, "name": job.name}
    stops = getattr(module, "STOPS", ())
    course = {key: value for key, value in status.fingerprint["settings"].items() if key not in stops}
    reset_peak_memory()
    start = time.perf_counter()
    with (
        checkpointing(
            job.checkpoint(status.stage), digest([identity, status.fingerprint | {"settings": course}]), resume
        ),
        building(job.output, status.folder) as work,
    ):
        note = private_path(job.output, "not-converged", status.folder)
        note.unlink(missing_ok=True)
        try:
            entries = module.build(job, work)
        except NotConvergedError as error:
            note.parent.mkdir(exist_ok=True)
            note.write_text(f"{digest(status.fingerprint)}\n{error}", encoding="utf-8")
            raise
        if touched := [path for path in status.files if user_files.touched(path)]:
            raise InputError(f"{touched[0]}: changed while `{status.stage}` was reading it; run again once it is whole")
        outputs = output_checksums(work)
        cost = {
            "finished": datetime.now(UTC).isoformat(timespec="seconds"),
            "seconds": round(time.perf_counter() - start, 3),
            "peak_memory_mb": round(peak_memory_mb(), 1),
            "threads": thread_count(),
        }
        identity["parameter_file"] = job.config.file.name
        manifest = {**identity, **cost, "counts": {}, **entries, "inputs": status.fingerprint, "outputs": outputs}
        write_manifest(work, manifest)
    log.info("%s: done in %.1f s and %.0f MB", status.label, time.perf_counter() - start, cost["peak_memory_mb"])
    return manifest


def why_not_converged(status: Status) -> str | None:
    """The message of the last attempt, if that had today's inputs and did not converge."""
    note = private_path(status.job.output, "not-converged", status.folder)
    inputs, _, message = (note.read_text(encoding="utf-8") if note.is_file() else "").partition("\n")
    return message if inputs == digest(status.fingerprint) else None
