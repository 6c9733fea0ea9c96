"""Kill real runs at many points, and check what they leave. Usage: killed_runs.py FILE POINTS

FILE has fresh results. Each trial runs it with other edits, so that the stages replace their folders, and is killed
just before one of its changes to the disk. Trials are forked, to spare each the imports.
"""

import json
import os
import shutil
import signal
import sys
import traceback
from pathlib import Path

from rrtdm_cli.cli.main import rrtdm
from rrtdm_cli.storage.manifests import damage

FILE = Path(sys.argv[1])
OLD, TRIAL = FILE.parent / "results", FILE.parent / "trial"
CHANGES = ("--set", "records.keep.milk.max=35", "--set", "models.milk.residual=5", "--set", "pedigree.inbreeding=false")
watched = {"changes": 0, "kill_at": None}


def watch(event, arguments):
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if writes or event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir"):
        if watched["changes"] == watched["kill_at"]:
            os.kill(os.getpid(), signal.SIGKILL)
        watched["changes"] += 1


def run(kill_at=None):
    watched.update(changes=0, kill_at=kill_at)
    return rrtdm(["run", str(FILE), "--output", str(TRIAL), "-q", "--threads", "1", *CHANGES], standalone_mode=False)


def forked(kill_at=None):
    """The run's exit status."""
    if not (child := os.fork()):
        try:
            os._exit(run(kill_at) or 0)
        finally:
            traceback.print_exc()
            os._exit(1)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def whole_results(output):
    manifests = {path.parent: json.loads(path.read_text()) for path in output.glob("[!.]*/**/manifest.json")}
    assert not any(damage(*entry) for entry in manifests.items())
    return {str(folder.relative_to(output)): manifest["inputs"] for folder, manifest in manifests.items()}


def reset():
    shutil.rmtree(TRIAL, ignore_errors=True)
    shutil.copytree(OLD, TRIAL)


reset()
assert not run()
old, new, answer = whole_results(OLD), whole_results(TRIAL), (TRIAL / "export/milk/ebv.csv").read_bytes()
assert answer != (OLD / "export/milk/ebv.csv").read_bytes()

reset()
sys.addaudithook(watch)
assert not run()
total, states = watched["changes"], set()
for point in range(0, total, max(1, total // int(sys.argv[2]))):
    reset()
    assert forked(point) == -signal.SIGKILL, point
    left = whole_results(TRIAL)
    assert all(left[folder] in (old[folder], new[folder]) for folder in old), point
    states.add(tuple(left[folder] == new[folder] for folder in old))
    assert forked() == 0, point
    assert (TRIAL / "export/milk/ebv.csv").read_bytes() == answer, point
print(json.dumps({"changes": total, "states": len(states)}))
