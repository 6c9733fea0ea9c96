"""Evaluate a population of the German national size, and check the answer. It needs 20 GB, and 100 GB of disk."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

import benchmark_genomic
import benchmark_release
import check_solution
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from benchmarking import genotyped, manifest, population, rrtdm, run_parts, solver, stages
from genomic_baseline import solve_with_block_jacobi

from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.model_equations import load_equations
from rrtdm_cli.results.solutions import load_solution
from rrtdm_cli.solvers.conjugate_gradients import Iteration, iterate
from rrtdm_cli.solvers.stopping import Stop
from rrtdm_cli.stages.solving.earlier_evaluation import load_start
from rrtdm_cli.storage.results import write_csv

COWS = 9_013_809
GENOMIC = (COWS, 300_000, 45_000)


def evaluate() -> None:
    benchmark_release.compare(COWS)


def check() -> None:
    file = population(COWS)
    print(f"relative residual, as the solver gives it: {manifest(file)['relative_residual']:.2e}")
    check_solution.report(file.parent)
    go_on(file)


def go_on(file: Path, error: float = 1e-5) -> None:
    """In double precision, from the written tables."""
    job, equations, system = solver(file)
    keys = job.config.solver.model_copy(update={"start": str(job.output.resolve())})
    x = load_start(replace(job, config=job.config.model_copy(update={"solver": keys})), equations)
    fit = iterate(system, Iteration.start(system, x), Stop(error=error, flattest=manifest(file)["least_eigenvalue"]))
    assert fit.converged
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


def genomic() -> None:
    seconds = rrtdm("run", file := genotyped(*GENOMIC), "--force")
    print(f"{seconds:.0f} s for {manifest(file)['equations']:,} equations, {manifest(file)['counts']}")
    stages(file)


def genomic_check() -> None:
    go_on(file := genotyped(*GENOMIC), error=1e-4)
    benchmark_genomic.against_truth(file)


def genomic_block_jacobi() -> None:
    """For as many rounds as `solve` took, since it would need hours."""
    job, rounds = (
        Job(load_config(file := genotyped(*GENOMIC)), file.parent / "results", "milk"),
        manifest(file)["rounds"],
    )
    equations = load_equations(job)
    exact = equations.design.genetic.of(load_solution(job, equations.design, equations.datum)).astype(np.float32)
    error = solve_with_block_jacobi(equations, exact, rounds).history[-1].estimated_error
    print(f"after {rounds} rounds, block Jacobi is still {error:.2g} genetic SD off")


def predict(calves: int = 10_000) -> None:
    """The youngest genotyped animals, under new names."""
    from bed_reader import open_bed, to_bed

    file = genotyped(*GENOMIC)
    with tempfile.TemporaryDirectory(dir=file.parent) as folder, open_bed(file.parent / "chips.bed") as chips:
        pedigree = pq.read_table(file.parent / "pedigree.parquet")[-calves:]
        rows = pc.index_in(pedigree["animal"], pa.array(chips.iid)).to_numpy()
        pedigree = pedigree.set_column(0, "animal", [[f"calf{number}" for number in range(calves)]])
        names = {name: getattr(chips, name) for name in ("sid", "chromosome", "bp_position", "allele_1", "allele_2")}
        to_bed(
            f"{folder}/calves.bed", chips.read(np.s_[rows, :], "int8"), names | {"iid": pedigree["animal"].to_pylist()}
        )
        pq.write_table(pedigree, f"{folder}/calves.parquet")
        seconds = rrtdm("predict", file, f"{folder}/calves.bed", "--pedigree", f"{folder}/calves.parquet")
    print(f"predict: {seconds:.1f} s for {manifest(file, 'predict/milk')['counts']}")


def explain() -> None:
    """The sire of the youngest animal."""
    file = genotyped(*GENOMIC)
    sire = pq.read_table(file.parent / "pedigree.parquet", columns=["sire"])["sire"].drop_null()[-1].as_py()
    print(f"explain: {rrtdm('explain', file, sire):.0f} s")


if __name__ == "__main__":
    run_parts(__doc__, evaluate, check, from_text, genomic, predict, explain, genomic_check, genomic_block_jacobi)
