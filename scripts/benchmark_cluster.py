"""Time `solve` on one, two and four MPI ranks, and measure what each holds and sends."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from benchmarking import manifest, population, prepare, rrtdm


def solve(file: Path, ranks: int) -> dict:
    rrtdm("solve", file, "--force", "--threads", 1, ranks=ranks)
    return manifest(file)


def side_by_side(file: Path) -> float:
    """The seconds of two whole solves that share nothing but the machine: what its cores allow."""
    other = population(1_000_000, "--seed", "1")
    rrtdm("run", other, "--until", "datum")
    with ThreadPoolExecutor() as pool:
        return float(np.mean([found["seconds"] for found in pool.map(solve, (file, other), (1, 1))]))


def cluster(repeats: int = 3) -> None:
    rrtdm("run", file := population(1_000_000), "--until", "datum")
    solve(population(100_000), 2)  # compiles
    for _ in range(repeats):
        one, two, both = solve(file, 1), solve(file, 2), side_by_side(file)
        for ranks, found in enumerate((one, two), 1):
            print(f"{ranks} ranks: {found['seconds']:.1f} s, {found['rounds']} rounds", found["seconds_by_step"])
        print(f"  ×{one['seconds'] / two['seconds']:.2f}, where the cores allow ×{2 * one['seconds'] / both:.2f}")
    print(f"1 rank: {one['peak_memory_mb']} MiB")
    for found in (two, solve(file, 4)):
        print(f"{found['ranks']} ranks: {found['rounds']} rounds")
        print("  MiB:", *(rank["peak_memory_mb"] for rank in found["by_rank"]))
        print("  MB sent a round:", *(f"{rank['bytes_a_round'] / 1e6:.1f}" for rank in found["by_rank"]))


if __name__ == "__main__":
    prepare()
    cluster()
