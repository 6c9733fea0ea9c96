"""Containers, schedulers and systems."""

import os
import subprocess
import sys

import pytest

from rrtdm_cli.cluster import core_sharing
from rrtdm_cli.cluster.ranks import ALONE
from rrtdm_cli.machine import cores


@pytest.mark.parametrize(
    ("line", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/job/step", {"job/cpu.max": "50000 100000\n", "job/step/cpu.max": "max 100000\n"}, 1),
        ("0::/", {"cpu.max": "max 100000\n"}, 64),
        ("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "400000\n", "cpu,cpuacct/cpu.cfs_period_us": "100000"}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_a_quota_limits_the_threads(tmp_path, monkeypatch, line, files, expected):
    monkeypatch.setattr(cores, "own_cores", lambda: set(range(64)))
    for name, text in (
        {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": line}
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores.available_cores(tmp_path) == expected


def started(before, environment=None):
    code = f"import os, sys, click; {before}; from rrtdm_cli.cli.main import main; main()"
    command = [sys.executable, "-c", code, "status", "absent.yaml"]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | (environment or {}))


def test_windows_is_told_what_is_supported():
    done = started("sys.platform = 'win32'; sys.modules.update(fcntl=None, resource=None)")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and "WSL 2" in done.stderr


def test_srun_without_mpi_is_refused():
    step = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    done = started("os.environ['SLURM_TASK_PID'] = str(os.getpid())", step)
    assert done.returncode == 2 and "4 tasks without MPI" in done.stderr
    assert "absent.yaml: no such file" in started("os.environ['SLURM_TASK_PID'] = str(os.getppid())", step).stderr


@pytest.mark.parametrize(
    ("own", "threads", "warned"), [({0}, 1, True), ({0, 1, 2, 3}, 8, True), ({0, 1, 2, 3}, 4, False)]
)
def test_a_launchers_binding_is_not_silent(monkeypatch, caplog, own, threads, warned):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "1")
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(core_sharing, "own_cores", lambda: own)
    with core_sharing.sharing_cores(ALONE, threads):
        assert ("--bind-to none" in caplog.text) == warned
