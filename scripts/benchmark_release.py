"""Today's commands against those of release 0.1.0, from the git history, in one go."""

import json
import os
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from benchmarking import STAGES, first_release, population, rrtdm, run_parts


def _versions(file: Path) -> dict[str, tuple[Path | None, Path]]:
    """Each one's source and results."""
    return {"0.1.0": (first_release(), file.with_name("results of 0.1.0")), "now": (None, file.with_name("results"))}


def _figures(output: Path, stage: str) -> dict:
    found = json.loads((output / stage / "manifest.json").read_text())
    return found | {"GB": found["peak_memory_mb"] * 2**20 / 1e9}


def compare(cows: int, repeats: int = 1) -> None:
    """The whole run, and then `solve` as a command of its own. The versions take turns, and the medians count."""
    file, small = population(cows), population(100_000)
    rrtdm("run", small, "--force", "--output", _versions(small)["0.1.0"][1], source=first_release())  # compiles
    for command in ("run", "solve"):
        turns = repeats * list(_versions(file).values())
        seconds = [rrtdm(command, file, "--force", "--output", output, source=source) for source, output in turns]
        then, now = np.median(seconds[::2]), np.median(seconds[1::2])
        print(f"{cows:,} cows, `{command}`: {then:.1f} s, now {now:.1f} s: ×{then / now:.2f}", np.round(seconds, 1))
        for stage in [*STAGES, "export/lists"] if command == "run" else ["solve/milk"]:
            if stage != "genotypes":
                both = [_figures(output, stage) for _, output in _versions(file).values()]
                print(f"  {stage:17}", *(f"{one['seconds']:7.1f} s {one['GB']:5.2f} GB" for one in both))
    for one in both:
        print(f"  {one['rounds']} rounds", one["seconds_by_step"])


def million() -> None:
    compare(1_000_000, repeats=3)


def compiling() -> None:
    """What a first run takes beyond a second one."""
    file = population(20_000)
    for name, (source, output) in _versions(file).items():
        with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
            first, second = (rrtdm("run", file, "--force", "--output", output, source=source) for _ in range(2))
        print(f"{name}: {first - second:.0f} s of compiling")


def narrow_vectors() -> None:
    """Compiled for the oldest x86-64 or ARM processors."""
    rrtdm("run", file := population(1_000_000), "--until", "datum")
    usual = rrtdm("solve", file, "--force")
    with mock.patch.dict(os.environ, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=""):
        rrtdm("solve", population(100_000), "--force")  # compiles
        print(f"solve: {usual:.1f} s, and {rrtdm('solve', file, '--force'):.1f} s without AVX2")


if __name__ == "__main__":
    run_parts(__doc__, million, compiling, narrow_vectors)
