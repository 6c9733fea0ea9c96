"""Real runs, in processes of their own."""

import json
import os
import pty
import resource
import subprocess
import sys
import termios
from pathlib import Path

import pytest

RRTDM = [sys.executable, "-m", "rrtdm_cli.cli.main"]
EBV = "results/export/milk/ebv.csv"


def call(*command, **options):
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, encoding="utf-8", **options)


def test_help_imports_nothing_heavy():
    shown = call(sys.executable, "-X", "importtime", *RRTDM[1:], "--help")
    imported = {line.split("|")[-1].strip() for line in shown.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "numba", "pyarrow", "pydantic", "scipy", "yaml", "tqdm"}


@pytest.mark.parametrize("arguments", [["run"], ["run", "e.yaml", "--threads", "0"], ["solv"], ["run", "none.yaml"]])
def test_bad_usage(rrtdm, arguments):
    assert "error: " in rrtdm(*arguments, status=2).stderr.lower()


def test_a_changed_covariance_or_expression_redoes_no_more_than_it_must(evaluated, rrtdm):
    def started(change):
        lines = rrtdm("run", evaluated, "--set", f"models.milk.{change}").stderr.splitlines()
        return {line.split(":")[0].split("/")[0] for line in lines if ": started" in line}

    assert started("expressions.peak={at: 50}") & {"prep", "peddys", "datum", "solve", "export"} == {"export"}
    assert started("covariances.genetic.0.0=6") & {"prep", "peddys", "datum", "solve"} == {"solve"}


def test_an_unconverged_run_publishes_nothing(evaluated, rrtdm, tmp_path):
    rrtdm("run", evaluated, "--output", tmp_path / "new", "--set", "solver.max_rounds=1", status=3)
    assert {path.name for path in (tmp_path / "new").iterdir()} & {"datum", "solve", "export"} == {"datum"}


def test_a_kill_at_any_point_leaves_whole_results(evaluated):
    trials = call(sys.executable, Path(__file__).with_name("killed_runs.py"), evaluated, "12")
    assert trials.returncode == 0, trials.stderr
    assert json.loads(trials.stdout)["states"] >= 4


def test_a_failed_write_leaves_earlier_results(evaluated, rrtdm):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))

    answer = (evaluated.parent / EBV).read_bytes()
    for stage in ("prep", "solve"):
        failed = call(*RRTDM, stage, evaluated, "--force", preexec_fn=limit_file_size)
        assert (failed.returncode, "Traceback" in failed.stderr) == (1, False), failed.stderr
        assert "check that the disk has room" in failed.stderr
    assert "started" not in rrtdm("run", evaluated).stderr
    assert (evaluated.parent / EBV).read_bytes() == answer


def test_no_home_no_streams_and_an_ascii_locale(evaluated):
    answer = (evaluated.parent / EBV).read_bytes()
    evaluated.write_text(evaluated.read_text().replace("output: results", "output: Läufe"), encoding="utf-8")
    bare = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    done = call("/bin/sh", "-c", 'exec "$@" <&- >&- 2>&-', "sh", *RRTDM, "run", evaluated, "--threads", "3", env=bare)
    log = (evaluated.parent / "Läufe/rrtdm.log").read_text(encoding="utf-8")
    assert done.returncode == 0, log
    assert "export/milk: done" in log
    assert (evaluated.parent / "Läufe/export/milk/ebv.csv").read_bytes() == answer


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_a_bar_on_a_terminal_and_lines_elsewhere(terminal):
    script = """
import time
from rrtdm_cli import progress
from rrtdm_cli.cli.process.logs import logging_session
progress.SECONDS_BETWEEN_LINES = 0
with logging_session(), progress.progress("prep", 2, "rows") as advance:
    time.sleep(0.6)
    advance(1)
"""
    reader, writer = pty.openpty() if terminal else os.pipe()
    if terminal:
        termios.tcsetwinsize(writer, (24, 80))
    subprocess.run([sys.executable, "-c", script], stderr=writer, check=True)
    shown = os.read(reader, 10_000).decode()
    os.close(reader)
    os.close(writer)
    assert ("50%" in shown, "prep: 1 of 2 rows" in shown) == (terminal, not terminal)
