import subprocess
import sys
import time
from pathlib import Path

import yaml

from rrtdm_cli.cli.process.compiling_ahead import compiling_ahead
from rrtdm_cli.kernels import cache, usual_kernels

ROOT = Path(__file__).parents[2]
LINES = yaml.safe_load(usual_kernels.LIST.read_bytes())


def test_the_list_has_what_a_run_needs(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts/list_kernels.py", tmp_path / "list"], check=True)
    needed = yaml.safe_load((tmp_path / "list").read_bytes())
    assert sorted(map(str, needed)) == sorted(map(str, LINES)), "run scripts/list_kernels.py"


def test_each_line_stands_for_its_kernel():
    assert [usual_kernels.describe(*usual_kernels.find(line)) for line in LINES] == LINES


def test_a_helper_fills_the_cache_and_ends_with_the_run(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("rrtdm_cli.cli.process.compiling_ahead.thread_count", lambda: 2)
    started, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *given, **keys: started.append(start(*given, **keys)) or started[0])
    with compiling_ahead():
        assert not started
        for _ in range(2):
            for function in cache.on_miss:
                function()
        (helper,) = started
        while not any(tmp_path.rglob("*.nbc")):
            assert helper.poll() is None
            time.sleep(0.1)
    assert helper.poll() is not None and not cache.on_miss
