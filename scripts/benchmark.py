"""The figures of docs/performance.md. Run it with the machine otherwise idle."""

import json
import subprocess
import sys
import time
from pathlib import Path

import baseline
import check_solution
import click
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.equations.explicit import write_out
from rrtdm_cli.kernels import threads, vectors
from rrtdm_cli.model.loading import load_config
from rrtdm_cli.solvers.cholesky import factorise
from rrtdm_cli.solvers.conjugate_gradients import Iteration, iterate
from rrtdm_cli.solvers.preconditioner import Preconditioner
from rrtdm_cli.solvers.stopping import Stop
from rrtdm_cli.solvers.system import RecordSystem
from rrtdm_cli.stages.solutions import load_solution
from rrtdm_cli.stages.solve import load_equations
from rrtdm_cli.stages.stage import Job

NATIONAL_COWS = 9_013_809
STAGES = ("prep", "peddys", "datum/milk", "solve/milk", "reliability/milk", "dyd/milk", "export/milk")
FOLDER = Path("benchmarks")


def rrtdm(*arguments, ranks: int = 1) -> float:
    began = time.perf_counter()
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    subprocess.run([*launcher, sys.executable, "-m", "rrtdm_cli.cli.main", *map(str, arguments), "--quiet"], check=True)
    return time.perf_counter() - began


def population(cows: int, *options: str) -> Path:
    file = FOLDER / "-".join([str(cows), *options[1:]]) / "evaluation.yaml"
    if not file.exists():
        rrtdm("simulate", "--cows", cows, *options, file.parent)
    return file


def manifest(file: Path, stage: str = "solve/milk") -> dict:
    return json.loads((file.parent / "results" / stage / "manifest.json").read_text())


def solver(file: Path):
    job = Job(load_config(file), file.parent / "results", "milk")
    equations = load_equations(job)
    return job, equations, RecordSystem(equations, Preconditioner(equations))


def stages(*files: Path) -> None:
    for stage in STAGES:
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


def scaling() -> None:
    files = [population(100_000), population(1_000_000)]
    for file in files:
        rrtdm("run", file, "--force")
    print("100,000 and 1,000,000 cows")
    stages(*files)


def thread_scaling() -> None:
    file, seconds = population(1_000_000), {1: [], 2: []}
    rrtdm("run", file, "--until", "datum")
    for count in (1, 2, 1, 2):
        rrtdm("solve", file, "--force", "--threads", count)
        seconds[count].append(manifest(file)["seconds"])
    one, two = min(seconds[1]), min(seconds[2])
    print(f"solve, 1,000,000 cows: {one:.1f} s on one thread, {two:.1f} s on two: ×{one / two:.2f}")


def cluster() -> None:
    rrtdm("run", file := population(1_000_000), "--until", "datum")
    rrtdm("solve", population(100_000), "--force", ranks=2)  # compiles
    for ranks in (1, 2, 4):
        rrtdm("solve", file, "--force", "--threads", 1, ranks=ranks)
        found = manifest(file)
        by_rank = found.get("by_rank", [found | {"bytes_a_round": 0}])
        print(
            f"{ranks} ranks of one thread: {found['seconds']:.1f} s, {found['rounds']} rounds", found["seconds_by_step"]
        )
        print("  MiB:", *(rank["peak_memory_mb"] for rank in by_rank))
        print("  MB sent a round:", *(f"{rank['bytes_a_round'] / 1e6:.1f}" for rank in by_rank))


def bandwidth(count: int) -> float:
    """Bytes a second, for y += ax on vectors far beyond the caches."""
    threads.set_threads(count)
    x, y, best = np.ones(50_000_000), np.ones(50_000_000), np.inf
    for _ in range(5):
        began = time.perf_counter()
        vectors.add_multiple(y, 0.5, x)
        best = min(best, time.perf_counter() - began)
    return 3 * x.nbytes / best


def round_cost(file: Path | None = None) -> None:
    """Against the time that a round's bytes alone would take."""
    rates = bandwidth(1), bandwidth(2)
    file = file or population(1_000_000)
    rrtdm("run", file, "--until", "datum")
    _, equations, system = solver(file)
    state = Iteration.start(system, np.zeros(len(equations)))
    iterate(system, state, Stop(2))
    began = time.perf_counter()
    iterate(system, state, Stop(12))
    seconds = (time.perf_counter() - began) / 10
    records, families, size = equations.datum.records, equations.datum.families, equations.design.genetic.size
    # Whole vectors read or written: 9 in the updates, 1 for the norm, 2 with the pedigree and 4 in the sweep.
    moved = 16 * 8 * len(equations) + 3 * 8 * size * len(records.cow_node) + sum(array.nbytes for array in records.walk)
    moved += sum(part.nbytes for part in equations.absorption) + len(families) * (4 * size * (size + 1) + 72)
    print(f"memory: {rates[0] / 1e9:.1f} GB/s on one thread, {rates[1] / 1e9:.1f} on two: ×{rates[1] / rates[0]:.2f}")
    print(f"a round: {seconds:.3f} s for {moved / 1e9:.2f} GB, which is {moved / seconds / rates[1]:.0%} of that rate")


def warm_start() -> None:
    for cows in (100_000, 1_000_000):
        earlier, file = population(cows, "--until", "2024-06-30"), population(cows)
        rrtdm("run", earlier, "--until", "solve")
        rrtdm("run", file, "--until", "solve")
        cold = manifest(file)
        rrtdm("solve", file, "--set", f"solver.start={json.dumps(str((earlier.parent / 'results').resolve()))}")
        more, warm = cold["counts"]["records"] / manifest(earlier)["counts"]["records"] - 1, manifest(file)["rounds"]
        print(f"{cows:,} cows, {more:.1%} more records: {warm} rounds against {cold['rounds']}")


def peers() -> None:
    for cows in (3000,):
        rrtdm("run", file := population(cows), "--until", "solve", "--force")
        equations, began = solver(file)[1], time.perf_counter()
        explicit = write_out(equations)
        factorise(explicit, "the peer", "use fewer cows").solve(
            explicit.right_hand_side(equations.datum.records.values)
        )
        seconds, ours = time.perf_counter() - began, manifest(file)["seconds"]
        print(f"{cows:,} cows: sparse Cholesky {seconds:.1f} s, solve {ours:.1f} s: ×{seconds / ours:.0f}")

    rrtdm("run", file := population(100_000), "--until", "datum")
    command = rrtdm("solve", file, "--force")
    ours, (_, equations, system) = manifest(file), solver(file)
    genetic, errors = equations.design.genetic, []
    exact = genetic.of(iterate(system, Iteration.start(system, np.zeros(len(equations))), Stop(error=1e-7)).x)

    def watch(state: Iteration) -> None:
        errors.append(np.linalg.norm(genetic.of(state.x) - exact, axis=1).max())

    iterate(system, Iteration.start(system, np.zeros(len(equations))), Stop(), watch)
    found = baseline.solve_with_block_jacobi(equations, exact)
    print(f"100,000 cows: baseline {found.seconds:.1f} s, {len(found.errors)} rounds, {found.entries:,} entries")
    print(
        f"  solve {ours['seconds']:.2f} s, {ours['rounds']} rounds, "
        f"worst error {errors[-1]:.1e}: ×{found.seconds / ours['seconds']:.0f}"
    )
    print(f"  as a command, from Python's start, {command:.2f} s: ×{found.seconds / command:.0f}")
    plot({"rrtdm": errors, "block Jacobi": found.errors})


def plot(errors: dict[str, list[float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7, 3.6), 110, layout="constrained")
    axes = figure.subplots()
    for name, values in errors.items():
        axes.semilogy(range(1, len(values) + 1), values, label=f"{name}, {len(values)} rounds")
    axes.axhline(0.001, color="grey", linestyle=":")
    axes.set(xlabel="round", ylabel="worst error, in genetic SD", title="100,000 simulated cows", xlim=0)
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(FOLDER / "convergence.png")


def deregression(bulls: int = 200_000) -> None:
    """Twenty yearly cohorts of bulls, each with a dam of his own, by 50 sires of sons a year."""
    generator, folder, cohort = np.random.default_rng(1), FOLDER / "bulls", bulls // 20
    year = np.arange(2 * bulls) % bulls // cohort
    sire = np.where(
        year >= 3, (year - generator.integers(2, 4, 2 * bulls)) * cohort + generator.integers(50, size=2 * bulls), -1
    )
    dam = np.append(np.where(year[:bulls] >= 1, np.arange(bulls) - cohort + bulls, -1), np.full(bulls, -1))
    folder.mkdir(exist_ok=True)
    pedigree = {"animal": np.arange(2 * bulls) + 1, "sire": sire + 1, "dam": dam + 1, "birth_year": 2000 + year}
    pq.write_table(pa.table(pedigree), folder / "pedigree.parquet")
    genetic = 0.2 * np.eye(3) + 0.8
    values, proofs = generator.multivariate_normal(np.zeros(3), genetic, bulls) + 0.1 * year[:bulls, None], {}
    for place, trait in enumerate("abc"):
        absent = generator.random(bulls) < 0.15 * place
        proofs |= {
            trait: pa.array(values[:, place], mask=absent),
            f"{trait}_edc": pa.array(generator.gamma(2, 40, bulls), mask=absent),
        }
    pq.write_table(pa.table({"animal": np.arange(bulls) + 1} | proofs), folder / "proofs.parquet")
    entry = {"proofs": "proofs.parquet", "traits": [*"abc"], "genetic": genetic.tolist(), "heritabilities": [0.3] * 3}
    keys = {
        "pedigree": {"file": "pedigree.parquet", "groups": {"years": [2000, 2005, 2010, 2015]}},
        "deregress": {"bulls": entry},
    }
    (file := folder / "evaluation.yaml").write_text(json.dumps(keys))
    for method in ("direct",):
        seconds, found = (
            rrtdm("run", file, "--force", "--set", f"deregress.bulls.method={method}"),
            manifest(file, "deregress/bulls"),
        )
        print(
            f"{bulls:,} bulls, 3 traits, {method}: {seconds:.1f} s from the files, "
            f"{found['solver_calls']} calls, {found['rounds']} rounds"
        )


def national() -> None:
    file = population(NATIONAL_COWS)
    seconds = rrtdm("run", file, "--force")
    print(f"{seconds:.0f} s for {manifest(file)['equations']:,} equations, {manifest(file)['counts']}")
    stages(file)


def national_check() -> None:
    file = population(NATIONAL_COWS)
    print(f"relative residual, as the solver gives it: {manifest(file)['relative_residual']:.2e}")
    check_solution.report(file.parent)
    job, equations, system = solver(file)
    fit = iterate(
        system, Iteration.start(system, load_solution(job, equations.design, equations.datum)), Stop(error=5e-5)
    )
    moved = equations.design.genetic.of(fit.x - load_solution(job, equations.design, equations.datum))
    print(f"{fit.rounds} more rounds move a breeding value by at most {np.linalg.norm(moved, axis=1).max():.1e} SD")


SMALL = {one.__name__: one for one in (scaling, thread_scaling, round_cost, warm_start, cluster, deregression, peers)}
LARGE = {one.__name__: one for one in (national, national_check)}


@click.command()
@click.option("--national", "large", is_flag=True, help="The full size: it needs 16 GB of memory and 30 GB of disk.")
@click.argument("parts", nargs=-1, type=click.Choice([*SMALL, *LARGE]))
def main(large: bool, parts: tuple[str, ...]) -> None:
    sys.stdout.reconfigure(line_buffering=True)
    for cows in (100_000, 3000):  # compiles both kinds of kernel
        rrtdm("run", population(cows), "--force")
    for name in parts or (LARGE if large else SMALL):
        (SMALL | LARGE)[name]()


if __name__ == "__main__":
    main()
