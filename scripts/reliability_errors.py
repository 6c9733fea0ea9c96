"""Compare the approximate reliabilities of a parameter file's model `milk` with the exact ones.

python scripts/reliability_errors.py FILE
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq


def reliabilities(file: str, output: str, method: str) -> np.ndarray:
    command = [
        sys.executable,
        "-m",
        "rrtdm_cli.cli.main",
        "run",
        file,
        "--output",
        output,
        "--model",
        "milk",
        "--quiet",
    ]
    subprocess.run([*command, "--until", "reliability", "--set", f"reliability.method={method}"], check=True)
    table = pq.read_table(Path(output) / "reliability/milk/animals.parquet")
    return np.array([table["milk_lactation_rel"], table["milk_persistency_rel"]])


with tempfile.TemporaryDirectory() as folder:
    exact, *others = (reliabilities(sys.argv[1], folder, method) for method in ("exact", "mtedc", "adjusted"))
sizes = [summary(np.abs(found - exact), axis=1) for found in others for summary in (np.mean, np.max)]
print(f"| {exact.shape[1]:,} |", *(f"{lactation:.3f} ({persistency:.3f}) |" for lactation, persistency in sizes))
