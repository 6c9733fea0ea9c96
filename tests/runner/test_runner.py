"""The pipeline, on stand-in stages that only copy their inputs."""

import json
import os
import signal
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from rrtdm_cli.errors import InputError, NotConvergedError
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.runner import pipeline
from rrtdm_cli.stages import order
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.storage.locks import Locks

TEXT = """\
records: {file: records.csv}
pedigree: {file: animals.csv}
models:
  milk: &model
    traits: [milk]
    effects: {herd: {type: fixed, by: herd}, mean: {type: fixed}}
    residual: 3
  fat: *model
"""
EVERYTHING = ["prep", "solve/milk", "solve/fat", "reliability/milk", "reliability/fat", "export/milk", "export/fat"]


class Toy:
    def __init__(self, folder, monkeypatch, rrtdm):
        self.file, self.records, self.output = folder / "e.yaml", folder / "records.csv", folder / "results"
        self.file.write_text(TEXT)
        self.records.write_text("abc")
        self.rrtdm, self.during, self.built = rrtdm, {}, []
        inputs = {
            "prep": lambda job: Inputs({"records": job.config.records}, files=[self.records]),
            "solve": lambda job: Inputs({f"models.{job.name}": job.model}, stages=["prep"]),
            "reliability": lambda job: Inputs({"parities": job.config.parities}, stages=["prep"]),
            "export": lambda job: Inputs({}, stages=["solve"], optional=["reliability", "unwritten"]),
        }
        monkeypatch.setattr(order, "STAGES", tuple((stage, "") for stage in inputs))
        self.modules = {stage: self._module(stage, inputs[stage]) for stage in inputs}
        for stage, module in self.modules.items():
            monkeypatch.setitem(sys.modules, f"rrtdm_cli.stages.{stage}", module)

    def _module(self, stage, inputs):
        def build(job, folder):
            self.built.append(job.folder(stage).relative_to(job.output).as_posix())
            sources = [self.records] if stage == "prep" else [job.folder(s) / "data" for s in inputs(job).stages]
            own = str(job.model.residual.variances) if stage == "solve" else "+".join(job.present)
            (folder / "data").write_text(sources[0].read_text().lower() + own)
            self.during.get(stage, lambda job: None)(job)
            return {"counts": {"rows": np.int64(3)}}

        def jobs(config):
            return [None] if stage == "prep" else list(config.models)

        return SimpleNamespace(FORMAT=2, jobs=jobs, inputs=inputs, build=build)

    def __call__(self, *options, command="run", status=0):
        """What the command built."""
        self.built = []
        self.said = self.rrtdm(command, self.file, *options, status=status).stderr
        return self.built

    def status(self, *options):
        lines = self.rrtdm("status", self.file, *options).stdout.splitlines()
        return {line.split()[0]: " ".join(line.split()[1:]) for line in lines}

    def edit_manifest(self, label, **keys):
        path = self.output / label / "manifest.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | keys))


@pytest.fixture
def new(tmp_path, monkeypatch, rrtdm):
    return Toy(tmp_path, monkeypatch, rrtdm)


@pytest.fixture
def done(new):
    new()
    return new


def raiser(error):
    def fail(_job):
        raise error

    return fail


def test_a_run_builds_everything_once(new):
    assert new.status() == dict.fromkeys(EVERYTHING, "missing it has not run")
    assert not new.output.exists()
    assert new() == EVERYTHING
    assert new() == []
    assert new.status() == dict.fromkeys(EVERYTHING, "fresh")
    assert new("--force") == EVERYTHING


def test_until_and_model(new):
    assert new("--until", "solve", "--model", "fat") == ["prep", "solve/fat"]
    assert new("--model", "mlik", status=2) == []
    assert "did you mean `milk`" in new.said


def test_the_manifest(new):
    new("--threads", 3)
    manifest = json.loads((new.output / "solve/milk/manifest.json").read_text())
    assert (manifest["format"], manifest["counts"], manifest["threads"]) == (2, {"rows": 3}, 3)
    assert list(manifest["inputs"]["stages"]) == ["prep"]
    assert {"version", "seconds", "peak_memory_mb"} <= manifest.keys()


@pytest.mark.skipif(sys.platform != "linux", reason="the peak can be reset only on Linux")
def test_peak_memory_is_a_stages_own(new):
    new.during["prep"] = lambda job: np.ones(25_000_000).sum()
    new()
    prep, solve = (json.loads((new.output / at / "manifest.json").read_text()) for at in ("prep", "solve/milk"))
    assert prep["peak_memory_mb"] > solve["peak_memory_mb"] + 150


def test_a_changed_key_redoes_only_what_depends_on_it(done):
    change = ("--set", "models.fat.residual=4")
    status = done.status(*change)
    assert status["solve/fat"] == "stale models.fat.residual.variances changed"
    assert status["export/fat"] == "stale solve/fat is stale"
    assert done(*change) == ["solve/fat", "export/fat"]


def test_the_order_of_effects_counts(done):
    status = done.status("--set", "models.fat.effects={mean: {type: fixed}, herd: {type: fixed, by: herd}}")
    assert status["solve/fat"] == "stale the order of models.fat.effects changed"


def test_a_change_is_noticed_at_the_same_size_and_time(done):
    before = done.records.stat()
    done.records.write_text("abd")
    os.utime(done.records, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert done.status()["prep"] == "stale records.csv changed"
    assert done() == EVERYTHING
    done.records.unlink()
    assert done.status()["prep"] == "stale records.csv cannot be read"


def test_an_identical_rebuild_invalidates_nothing(done):
    done.records.write_text("ABC")
    assert done() == ["prep"]


def test_a_file_that_changes_under_a_stage_publishes_nothing(new):
    new.during["prep"] = lambda job: new.records.write_text("longer")
    new(status=2)
    assert "records.csv: changed while `prep` was reading it" in new.said
    assert not (new.output / "prep").exists()


def test_a_stage_alone_names_the_first_stage_to_run(new):
    assert new(command="export", status=2) == []
    assert "prep is missing; run `rrtdm prep` first" in new.said
    assert new(command="prep") + new(command="solve") == EVERYTHING[:3]
    new("--set", "models.milk.residual=9", command="export", status=2)
    assert "is stale (models.milk.residual.variances changed); run `rrtdm solve` first" in new.said


def test_an_optional_stage_is_used_only_while_fresh(new):
    exported = new.output / "export/milk/data"
    new("--until", "solve")
    new(command="export")
    assert exported.read_text() == "abc3"
    pipeline.run_stage(load_config(new.file), new.output, "reliability")
    assert new.status()["export/milk"] == "stale reliability/milk is new"
    new()
    assert exported.read_text() == "abc3reliability"
    new("--set", "parities=2", command="export")
    assert exported.read_text() == "abc3"
    assert "warning: export/milk: reliability/milk is left out" in new.said


def test_a_stage_that_does_not_apply_is_skipped(done):
    done.modules["reliability"].jobs = lambda config: []
    assert done.status()["export/fat"] == "stale reliability/fat is no longer used"
    assert done() == ["export/milk", "export/fat"]
    assert "reliability: does not apply" in done.said


@pytest.mark.parametrize("name", ["data", "manifest.json"])
@pytest.mark.parametrize("content", [b"abc4", b"[]", b'{"format": 2}', b"\xff", None])
def test_a_damaged_file_is_named_and_rebuilt(done, name, content):
    path = done.output / "solve/milk" / name
    path.write_bytes(content) if content else path.unlink()
    done(command="export", status=2)
    assert f"{path} is " in done.said
    assert done() == ["solve/milk"]


def test_older_results_are_rebuilt_and_newer_ones_refused(done):
    done.edit_manifest("solve/milk", format=1)
    done.edit_manifest("solve/fat", version="0.0.1")
    assert done() == ["solve/milk", "solve/fat"]
    done.edit_manifest("solve/milk", format=3)
    assert done("--force", "--model", "milk", command="solve", status=2) == []
    assert "solve/milk/manifest.json: has format 3" in done.said


@pytest.mark.parametrize(
    ("failure", "status", "message"),
    [
        (raiser(NotConvergedError("too slow")), 3, "error: too slow"),
        (raiser(OSError(28, "No space left on device")), 1, "check that the disk has room"),
        (raiser(MemoryError()), 1, "out of memory"),
        (raiser(KeyError("bug")), 1, "a fault in rrtdm itself"),
        (lambda job: signal.raise_signal(signal.SIGTERM), 143, "stopped by SIGTERM"),
        (lambda job: signal.raise_signal(signal.SIGINT), 130, "stopped by SIGINT"),
    ],
)
def test_a_failure_keeps_the_earlier_result(done, failure, status, message):
    done.during["solve"] = failure
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        assert done("--set", "models.milk.residual=9", status=status) == ["solve/milk"]
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert message in done.said
    assert message in (done.output / "rrtdm.log").read_text()
    assert done.status() == dict.fromkeys(EVERYTHING, "fresh")
    assert not any((done.output / ".rrtdm/work").iterdir())


def test_a_checkpoint_lasts_until_the_inputs_change_or_the_stage_is_done(new):
    found = []

    def save_and_fail(job):
        found.append(len(list(job.checkpoint("solve").iterdir())))
        (job.checkpoint("solve") / "state").touch()
        raise NotConvergedError("not yet")

    new.during["solve"] = save_and_fail
    for options in ([], [], ["--force"], ["--set", "models.milk.residual=9"]):
        new(*options, status=3)
    assert found == [0, 1, 0, 0]
    assert not (new.output / "solve").exists()
    new.during.clear()
    new("--set", "models.milk.residual=9")
    assert not any((new.output / ".checkpoints/solve").iterdir())


def test_quiet_spares_the_screen_but_not_the_log(new):
    new("--quiet")
    assert new.said == ""
    assert "export/fat: done" in (new.output / "rrtdm.log").read_text()


def test_only_another_model_may_run_beside_a_run(done):
    with Locks(done.output) as other_run:
        other_run.read(done.output / "prep")
        other_run.write(done.output / "solve/milk")
        assert done(status=4) == done("--model", "milk", command="export", status=4) == []
        assert "in use by another run" in done.said
        assert done("--force", command="prep", status=4) == []
        assert done("--model", "fat", "--set", "models.fat.residual=4") == ["solve/fat", "export/fat"]
        assert done.status()["prep"] == "fresh"
    assert done() == ["solve/fat", "export/fat"]


def test_a_lent_job_stays_fresh(done):
    config = load_config(done.file)
    with pipeline.fresh_job(config, done.output, "milk", ["solve"], ["reliability"]) as job:
        assert job.present == {"reliability"}
        assert done("--force", command="solve", status=4) == done("--force", command="prep", status=4) == []
    done.records.write_text("other")
    with (
        pytest.raises(InputError, match="run `rrtdm prep`"),
        pipeline.fresh_job(config, done.output, "milk", ["solve"]),
    ):
        pass


def test_a_folder_of_the_users_is_not_replaced(new):
    (new.output / "prep").mkdir(parents=True)
    (new.output / "prep/thesis.txt").write_text("mine")
    assert new(status=2) == []
    assert "was not made by rrtdm" in new.said
    assert (new.output / "prep/thesis.txt").read_text() == "mine"


def test_what_a_user_adds_to_a_result_is_set_aside(done):
    (done.output / "export/milk/notes").mkdir()
    (done.output / "export/milk/notes/a.txt").write_text("mine")
    assert done() == []
    done("--force")
    assert [path.read_text() for path in done.output.glob("set-aside/*/notes/a.txt")] == ["mine"]


def test_an_output_that_is_a_file(new):
    new("--output", new.records, status=2)
    assert "records.csv" in new.said
