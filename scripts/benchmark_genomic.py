"""Single step: its rounds, its products, how it scales with the genotypes, and what it does for calves."""

import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from benchmarking import genotyped, manifest, rrtdm, run_parts, solver, stages
from genomic_baseline import solve_with_block_jacobi

from rrtdm_cli.genomics.products import CallMatrix
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.results.animals import load_birth_years, load_pedigree
from rrtdm_cli.results.genotypes import load_genotypes
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.model_equations import load_equations
from rrtdm_cli.results.publication import genetic_deviations
from rrtdm_cli.results.solutions import load_solution
from rrtdm_cli.solvers.conjugate_gradients import Iteration, iterate
from rrtdm_cli.solvers.stopping import Stop

SMALL, LARGE = (40_000, 20_000, 15_000), (400_000, 200_000, 15_000)


def rounds() -> None:
    rrtdm("run", file := genotyped(*SMALL), "--until", "solve")
    for change in ("models.milk.genomic=false", "genotypes.polygenic=0.05", "genotypes.polygenic=0.01"):
        rrtdm("solve", file, "--set", change)
        print(f"{change}: {manifest(file)['rounds']} rounds")
    command, ours = rrtdm("solve", file), manifest(file)
    job, equations, system = solver(file)
    genetic = equations.design.genetic
    exact = genetic.of(iterate(system, Iteration.start(system, np.zeros(len(equations))), Stop(error=1e-7)).x)
    error = np.linalg.norm(genetic.of(load_solution(job, equations.design, equations.datum)) - exact, axis=1).max()
    print(f"{SMALL}: {ours['rounds']} rounds, worst error {error:.1e}, {command:.1f} s as a command")
    began = time.perf_counter()
    fit, seconds = solve_with_block_jacobi(equations, exact, 10_000), time.perf_counter() - began
    print(f"  block Jacobi: {fit.rounds} rounds, {seconds:.0f} s: ×{seconds / command:.1f}")


def _best_seconds(function) -> float:
    times = []
    for _ in range(5):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def products(columns: int = 9) -> None:
    """On one thread. `sgemm` finds Z unpacked already, and takes the quicker order of its operands."""
    rrtdm("run", file := genotyped(*SMALL), "--until", "genotypes")
    found, random = load_genotypes(Job(load_config(file), file.parent / "results")), np.random.default_rng(1)
    calls = CallMatrix(found.calls, found.frequency, len(found.animal))
    z = calls.rows(np.arange(calls.shape[0]), slice(0, calls.shape[1]))
    threads.set_threads(1)
    for name, ours, matrix in (("Zα", calls.times, z), ("Z′y", calls.transposed_times, z.T)):
        x = random.standard_normal((matrix.shape[1], columns), np.float32)
        np.testing.assert_allclose(ours(x, False), matrix @ x, atol=0.01)
        packed = _best_seconds(lambda ours=ours, x=x: ours(x, False))
        peer = min(map(_best_seconds, (lambda m=matrix, x=x: m @ x, lambda m=matrix, x=x: x.T @ m.T)))
        print(f"{name}: {packed / found.calls.nbytes * 1e9:.2f} ns a byte; `sgemm` takes ×{peer / packed:.1f}")
    threads.set_threads(None)


def scaling() -> None:
    files = [genotyped(*SMALL), genotyped(*LARGE)]
    for file in files:
        rrtdm("run", file, "--force", "--until", "solve")
    print(SMALL, "and", LARGE)
    stages(*files)


def against_truth(file: Path) -> None:
    """The calves' genomic values, against the parent average of a run without genotypes."""
    job, plain = Job(load_config(file), file.parent / "results", "milk"), file.parent / "without genotypes"
    off = ("--set", "models.milk.genomic=false", "--set", "reliability=false", "--set", "export.lists=false")
    rrtdm("run", file, "--output", plain, *off)
    published = pq.ParquetFile(job.folder("export") / "ebv.parquet")
    table = published.read(["animal", "milk_lactation", "milk_lactation_rel", "records"])  # those that it has
    truth, true = (
        pq.read_table(job.config.path("truth.parquet"), columns=["animal", "milk_lactation"]),
        np.empty(len(table)),
    )
    true[TextIndex(table["animal"]).find(truth["animal"])] = truth["milk_lactation"].to_numpy()
    year, recorded = load_birth_years(job), table["records"].to_numpy() > 0
    calves, recent = year == year.max(), recorded & (year >= year[recorded].max() - 3)
    assert not recorded[calves].any() and not calves[load_pedigree(job).sire.clip(0)].any()
    deviation = genetic_deviations(job, ["milk_lactation"])[0]
    average = pq.read_table(plain / "export/milk/ebv.parquet", columns=["milk_lactation"])
    for name, estimates in (("single step", table), ("parent average", average)):
        values = estimates["milk_lactation"].to_numpy()
        covariance, error = np.cov(true[calves], values[calves]), (values - true) / deviation
        accuracy, slope = np.corrcoef(true[calves], values[calves])[0, 1], covariance[0, 1] / covariance[1, 1]
        print(
            f"{calves.sum():,} calves, {name}: accuracy {accuracy:.3f}, regression {slope:.3f}, "
            f"bias {error[calves].mean() - error[recent].mean():+.3f} SD, "
            f"1 − their errors' variance {1 - error[calves].var():.3f}"
        )
    if "milk_lactation_rel" in table.column_names:
        print(f"  their mean published reliability: {table['milk_lactation_rel'].to_numpy()[calves].mean():.3f}")


def calves() -> None:
    for sizes in (SMALL, LARGE):
        rrtdm("run", file := genotyped(*sizes), "--set", "reliability=false")
        against_truth(file)


def ranks() -> None:
    rrtdm("run", file := genotyped(*SMALL), "--until", "datum")
    values, job = [], Job(load_config(file), file.parent / "results", "milk")
    for count in (1, 2, 3):
        rrtdm("solve", file, "--force", "--threads", 1, ranks=count)
        found, equations = manifest(file), load_equations(job, genomic=False)
        values.append(equations.design.genetic.of(load_solution(job, equations.design, equations.datum)))
        print(f"{count} ranks: {found['rounds']} rounds, {found['seconds']:.0f} s", found["seconds_by_step"])
        print(f"  at most {np.linalg.norm(values[-1] - values[0], axis=1).max():.1e} SD from one rank's")
        print("  MiB:", *(rank["peak_memory_mb"] for rank in found.get("by_rank", [found])))
        print("  MB sent a round:", *(f"{rank['bytes_a_round'] / 1e6:.0f}" for rank in found.get("by_rank", [])))


if __name__ == "__main__":
    run_parts(__doc__, rounds, products, scaling, calves, ranks)
