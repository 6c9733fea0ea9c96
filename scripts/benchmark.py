"""How the stages scale with cows and threads, how far they are from their limits, and the rounds of other solves."""

import json
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from benchmarking import STAGES, manifest, population, rrtdm, run_parts, solver, stages

from rrtdm_cli.kernels import threads, vectors
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.solvers.conjugate_gradients import iterate
from rrtdm_cli.solvers.stopping import Stop


def scaling() -> None:
    files = [population(100_000), population(1_000_000)]
    for file in files:
        rrtdm("run", file, "--force")
    print("100,000 and 1,000,000 cows")
    stages(*files)


def thread_scaling() -> None:
    file, seconds = population(1_000_000), []
    rrtdm("run", file, "--until", "datum")
    for count in (1, 2):
        rrtdm("solve", file, "--force", "--threads", count)
        seconds.append(manifest(file)["seconds"])
    one, two = seconds
    print(f"solve, 1,000,000 cows: {one:.1f} s on one thread, {two:.1f} s on two: ×{one / two:.2f}")


def bandwidth(count: int) -> float:
    """Bytes a second, for y += ax on vectors far beyond the caches."""
    threads.set_threads(count)
    x, y, best = np.ones(50_000_000), np.ones(50_000_000), np.inf
    for _ in range(5):
        began = time.perf_counter()
        vectors.add_multiple(y, 0.5, x)
        best = min(best, time.perf_counter() - began)
    return 3 * x.nbytes / best


def round_cost() -> None:
    """Against the time that a round's bytes alone would take."""
    rates = bandwidth(1), bandwidth(2)
    file = population(1_000_000)
    rrtdm("run", file, "--until", "datum")
    _, equations, system = solver(file, single=True)
    state = system.start(np.zeros(len(equations), np.float32), None)
    iterate(system, state, Stop(2))
    began = time.perf_counter()
    iterate(system, state, Stop(22))
    seconds = (time.perf_counter() - began) / 20
    records, families, size = equations.datum.records, equations.datum.families, equations.design.genetic.size
    # Whole vectors read or written: 9 in the updates, 1 for the norm, 2 with the pedigree and 4 in the sweep.
    moved = 16 * state.x.nbytes + 3 * 4 * size * len(records.cow_node)
    moved += sum(array.nbytes for part in records.parts for array in equations.batches.of(part))
    moved += sum(part.nbytes for part in equations.triangles.in_single()) + len(families) * (size * (size + 1) + 80)
    print(f"memory: {rates[0] / 1e9:.1f} GB/s on one thread, {rates[1] / 1e9:.1f} on two: ×{rates[1] / rates[0]:.2f}")
    print(f"a round: {seconds:.3f} s for {moved / 1e9:.2f} GB, which is {moved / seconds / rates[1]:.0%} of that rate")


def _files(*paths: Path) -> list[Path]:
    return [file for path in paths for file in (path, *path.rglob("*")) if file.is_file()]


def byte_limits() -> None:
    """Each stage against reading all that it is made from, and writing and flushing as much as it does."""
    rrtdm("run", file := population(1_000_000), "--force")
    results, block = file.with_name("results"), bytearray(os.urandom(1 << 20))
    for stage in (one for one in (*STAGES, "export/lists") if (results / one).exists()):
        found = manifest(file, stage)
        sources = [*map(file.with_name, found["inputs"]["files"]), *map(results.joinpath, found["inputs"]["stages"])]
        written, read, began = sum(one.stat().st_size for one in _files(results / stage)), 0, time.perf_counter()
        for source in _files(*sources):
            with source.open("rb", buffering=0) as opened:
                while count := opened.readinto(block):
                    read += count
        with tempfile.TemporaryFile(dir=results, buffering=0) as copy:
            copy.writelines([block] * (written // len(block)))
            os.fsync(copy.fileno())
            limit = time.perf_counter() - began
        sizes = f"{read / 1e9:.2f} GB in, {written / 1e9:.2f} out"
        print(f"  {stage:17} {found['seconds']:5.1f} s; {sizes}: {limit:.2f} s, ×{found['seconds'] / limit:.0f}")


def harder_models() -> None:
    file, effects = population(100_000), "models.milk.effects"
    covariances = load_config(file).models["milk"].covariances
    curve = {"type": "fixed", "by": ["herd", "calving_year", "season", "parity"]}
    changes = {
        "none": {},
        "no `herd`": {"records.columns.farm": "herd", f"{effects}.herd_test_day.by.0": "farm"},
        "high heritability": {
            f"models.milk.covariances.{name}": [[factor * float(entry) for entry in row] for row in covariances[name]]
            for name, factor in (("genetic", 30), ("permanent", 0.01))
        },
        "herd curves": {f"{effects}.herd_curve": curve | {"basis": {"type": "legendre", "terms": 5}}},
        "a witness": {"solver.verify": True},
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, keys in changes.items():
            options = [f"--set={key}={json.dumps(value)}" for key, value in keys.items()]
            rrtdm("run", file, "--until", "solve", "--output", Path(folder, "results"), *options)
            found = manifest(Path(folder, file.name))
            print(f"{name}:", {key: found[key] for key in ("rounds", "verifying_rounds", "preconditioner")})


def warm_start(cows: int = 100_000) -> None:
    earlier, file = population(cows, "--until", "2024-06-30"), population(cows)
    rrtdm("run", earlier, "--until", "solve")
    rrtdm("run", file, "--until", "solve")
    cold = manifest(file)
    rrtdm("solve", file, "--set", f"solver.start={json.dumps(str((earlier.parent / 'results').resolve()))}")
    more, warm = cold["counts"]["records"] / manifest(earlier)["counts"]["records"] - 1, manifest(file)["rounds"]
    print(f"{cows:,} cows, {more:.1%} more records: {warm} rounds against {cold['rounds']}")


if __name__ == "__main__":
    run_parts(__doc__, scaling, thread_scaling, round_cost, byte_limits, harder_models, warm_start)
