"""Write the kernels that a small evaluation needs, in its order, to this file or else to the package's own list."""

import sys
import tempfile
from pathlib import Path
from unittest import mock

import yaml
from numba.core.dispatcher import Dispatcher

from rrtdm_cli.cli.main import rrtdm
from rrtdm_cli.kernels.usual_kernels import LIST, describe


def needed() -> list[dict]:
    lines, compile_kernel = [], Dispatcher.compile

    def noting(dispatcher, signature):
        if not busy and dispatcher.py_func.__module__.startswith("rrtdm_cli"):
            lines.append(describe(dispatcher, signature))
        busy.append(dispatcher)  # what it calls is compiled with it
        try:
            return compile_kernel(dispatcher, signature)
        finally:
            busy.pop()

    busy = []
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Dispatcher, "compile", noting):
        rrtdm(["simulate", "--cows", "2000", "--quiet", folder], standalone_mode=False)
        lines.clear()
        options = ["--threads", "1", "--quiet", "--set", "reliability.method=adjusted"]
        rrtdm(["run", f"{folder}/evaluation.yaml", *options], standalone_mode=False)
    return [line for line in lines if "Record(" not in str(line)]  # numpy's structured types have no spelling


if __name__ == "__main__":
    rows = (f"- {yaml.safe_dump(line, default_flow_style=True, width=1 << 16)}" for line in needed())
    Path(sys.argv[1] if sys.argv[1:] else LIST).write_text("# Written by scripts/list_kernels.py.\n" + "".join(rows))
