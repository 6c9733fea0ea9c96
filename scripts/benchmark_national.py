"""Evaluate a population of the German national size, and check the answer. It needs 16 GB, and 40 GB of disk."""

import json
import tempfile
from pathlib import Path

import check_solution
import numpy as np
import pyarrow.parquet as pq
from benchmarking import manifest, population, rrtdm, run_parts, solver, stages

from rrtdm_cli.results.solutions import load_solution
from rrtdm_cli.solvers.conjugate_gradients import Iteration, iterate
from rrtdm_cli.solvers.stopping import Stop
from rrtdm_cli.storage.results import write_csv

COWS = 9_013_809


def evaluate() -> None:
    file = population(COWS)
    seconds = rrtdm("run", file, "--force")
    print(f"{seconds:.0f} s for {manifest(file)['equations']:,} equations, {manifest(file)['counts']}")
    stages(file)


def check() -> None:
    file = population(COWS)
    print(f"relative residual, as the solver gives it: {manifest(file)['relative_residual']:.2e}")
    check_solution.report(file.parent)
    job, equations, system = solver(file)
    stop = Stop(error=1e-5, flattest=manifest(file)["least_eigenvalue"])
    fit = iterate(system, Iteration.start(system, load_solution(job, equations.design, equations.datum)), stop)
    moved = equations.design.genetic.of(fit.x - load_solution(job, equations.design, equations.datum))
    print(f"{fit.rounds} more rounds move a breeding value by at most {np.linalg.norm(moved, axis=1).max():.1e} SD")


def from_text() -> None:
    """`prep` on the same records and pedigree as CSV files, which are removed again."""
    file = population(COWS)
    with tempfile.TemporaryDirectory(dir=file.parent) as folder:
        changes, size = [], 0
        for name in ("records", "pedigree"):
            source, text = pq.ParquetFile(file.parent / f"{name}.parquet"), Path(folder, f"{name}.csv").resolve()
            write_csv(text, map(source.read_row_group, range(source.num_row_groups)))
            changes += ["--set", f"{name}.file={json.dumps(str(text))}"]
            size += text.stat().st_size
        rrtdm("prep", file, "--output", Path(folder, "results"), *changes)
        found = manifest(Path(folder, file.name), "prep")
    assert found["counts"] == manifest(file, "prep")["counts"]
    memory = found["peak_memory_mb"] * 2**20 / 1e9
    print(f"prep from {size / 1e9:.1f} GB of CSV: {found['seconds']:.0f} s, {memory:.1f} GB")


if __name__ == "__main__":
    run_parts(__doc__, evaluate, check, from_text)
