"""The figures of docs/accuracy.md and docs/clusters.md, for one model of any evaluation.

    python scripts/compare_solvers.py FILE MODEL [--table-2] [--ranks N] [--set KEY.PATH=VALUE ...]

Rounds, seconds and the true error of each solver; or, with --table-2, the correlations of Gengler's Table 2.
"""

import itertools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np

from rrtdm_cli.errors import NotConvergedError
from rrtdm_cli.kernels.threads import set_threads
from rrtdm_cli.machine.blas import hold_blas_to_one_thread
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.model_equations import load_equations
from rrtdm_cli.results.solutions import coefficient_batches
from rrtdm_cli.runner import pipeline
from rrtdm_cli.solvers.stationary.relaxation import Relaxation
from rrtdm_cli.solvers.stationary.two_step import TwoStep, regression_map

SOLVERS = (
    "{method: pcg}",
    "{method: gauss-seidel}",
    "{method: two-step}",
    "{method: gauss-seidel, criterion: 1e-8}",
)


def two_step_rounds(file, model, overrides=(), output=None):
    """Yield the genetic coefficients (animals, coefficients) after each of the paper's own iterations."""
    config = load_config(file, overrides)
    equations = load_equations(Job(config, output or config.path(config.output), model))
    design, scheme = equations.design, TwoStep(equations, regression_map(equations, model))
    state = Relaxation.start(equations, np.zeros(len(equations)))
    for number in itertools.count(1):
        scheme.advance(state.x, state.absorbed, number)
        yield design.genetic.of(state.x)[equations.datum.families.node] @ design.loading(design.genetic.effects[0]).T


def solve(file, model, overrides, output, solver, ranks=1):
    changes = [*overrides, f"solver={solver}"]
    job = Job(load_config(file, changes), output, model)
    if ranks == 1:
        pipeline.run(job.config, output, "solve", [model])
    else:
        command = [sys.executable, "-m", "rrtdm_cli.cli.main", "solve", file, "--model", model, "--output", output]
        options = ["--force", "--quiet", *(f"--set={change}" for change in changes)]
        subprocess.run([Path(sys.executable).with_name("mpiexec"), "-n", str(ranks), *command, *options], check=True)
    return job, np.hstack(list(coefficient_batches(job, job.config.structure(model).genetic[:1])))


@click.command(help=__doc__)
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@click.argument("model")
@click.option("--set", "overrides", multiple=True)
@click.option("--solver", "solvers", multiple=True, default=SOLVERS, help="The keys of `solver`; repeatable.")
@click.option("--ranks", default=1, help="Repeat each solver on up to this many MPI ranks.")
@click.option("--table-2", is_flag=True)
def main(file, model, overrides, solvers, ranks, table_2):
    hold_blas_to_one_thread()
    set_threads(None)
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder)
        job, exact = solve(file, model, overrides, output, "{tolerance: 1e-12}")
        if table_2:
            for number, found in zip(range(1, 5), two_step_rounds(file, model, overrides, output), strict=False):
                print(number, *(f"{np.corrcoef(pair)[0, 1]:.3f}" for pair in zip(found.T, exact, strict=True)))
            return
        whitening = np.linalg.pinv(load_covariances(job).factors[job.config.structure(model).genetic[0]])
        for solver, count in itertools.product(solvers, range(1, ranks + 1)):
            try:
                job, found = solve(file, model, overrides, output, solver, count)
            except NotConvergedError as error:
                print(solver, error, flush=True)
                continue
            manifest = json.loads((job.folder("solve") / "manifest.json").read_text())
            errors = whitening @ (found - exact)
            worst, centred = (np.linalg.norm(e, axis=0).max() for e in (errors, errors - errors.mean(axis=1)[:, None]))
            print(
                f"{solver} on {count}: {manifest['rounds']} rounds, {manifest['seconds']:.1f} s, "
                f"worst error {worst:.2g} genetic SD, "
                f"{centred:.2g} about the mean, estimated {manifest['estimated_error']:.2g}",
                flush=True,
            )


if __name__ == "__main__":
    main()
