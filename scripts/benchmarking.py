"""What the benchmarks share. Run them with the machine otherwise idle."""

import compileall
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import click

from rrtdm_cli.kernels import threads
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.model_equations import load_equations
from rrtdm_cli.solvers.preconditioner.usual import Preconditioner
from rrtdm_cli.solvers.system import RecordSystem

STAGES = ("prep", "peddys", "genotypes", "datum/milk", "solve/milk", "reliability/milk", "dyd/milk", "export/milk")
FOLDER = Path("benchmarks")
FIRST_RELEASE = "372144c"  # 0.1.0


def first_release() -> Path:
    """Its source, from the git history."""
    folder = FOLDER.resolve() / "0.1.0"
    if not folder.exists():
        subprocess.run(["git", "archive", "-o", archive := f"{folder}.tar", FIRST_RELEASE, "rrtdm_cli"], check=True)
        shutil.unpack_archive(archive, folder)
    compileall.compile_dir(folder, quiet=1)
    return folder


def rrtdm(*arguments, ranks: int = 1, source: Path | None = None) -> float:
    """Returns its seconds. `source` is a folder with another version."""
    began = time.perf_counter()
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-P", "-m", "rrtdm_cli.cli.main", *map(str, arguments), "--quiet"]
    subprocess.run(command, check=True, env=os.environ | ({"PYTHONPATH": str(source)} if source else {}))
    return time.perf_counter() - began


def population(cows: int, *options: str) -> Path:
    file = FOLDER / "-".join([str(cows), *options[1:]]) / "evaluation.yaml"
    if not file.exists():
        rrtdm("simulate", "--cows", cows, *options, file.parent)
    return file


def genotyped(cows: int, animals: int, markers: int) -> Path:
    file = FOLDER / f"{cows}-{animals}-{markers}" / "evaluation.yaml"
    if not file.exists():
        rrtdm("simulate", "--cows", cows, "--genotyped", animals, "--markers", markers, file.parent)
    return file


def manifest(file: Path, stage: str = "solve/milk") -> dict:
    return json.loads((file.parent / "results" / stage / "manifest.json").read_text())


def solver(file: Path, single: bool = False):
    job = Job(load_config(file), file.parent / "results", "milk")
    equations = load_equations(job)
    return job, equations, RecordSystem(equations, Preconditioner(equations, single=single))


def stages(*files: Path) -> None:
    for stage in (one for one in STAGES if all((file.parent / "results" / one).exists() for file in files)):
        costs = [
            (manifest(file, stage)["seconds"], manifest(file, stage)["peak_memory_mb"] * 2**20 / 1e9) for file in files
        ]
        ratios = (
            f"  ×{costs[1][0] / costs[0][0]:.1f} time, ×{costs[1][1] / costs[0][1]:.1f} memory"
            if len(files) > 1
            else ""
        )
        print(f"  {stage:17}", *(f"{seconds:7.1f} s {memory:5.2f} GB" for seconds, memory in costs), ratios)
    print("  rounds:", *(manifest(file)["rounds"] for file in files), manifest(files[-1])["seconds_by_step"])


def prepare() -> None:
    """Compile both kinds of kernel, so that no figure includes that."""
    sys.stdout.reconfigure(line_buffering=True)
    threads.set_threads(None)
    compileall.compile_dir(Path(__file__).parents[1] / "rrtdm_cli", quiet=1)  # as an install does
    for cows in (100_000, 3000):
        rrtdm("run", population(cows), "--force")
    rrtdm("run", genotyped(40_000, 3000, 3000), "--force")


def run_parts(description: str, *parts: Callable[[], None]) -> None:
    """The command line of a benchmark: it runs the parts that are named, or else all."""
    by_name = {part.__name__: part for part in parts}

    @click.command(help=description)
    @click.argument("names", nargs=-1, type=click.Choice(list(by_name)))
    def main(names: tuple[str, ...]) -> None:
        prepare()
        for name in names or by_name:
            by_name[name]()

    main()
