"""A genomic model's evaluation on the pedigree alone, for proofs that must stand for daughters and nothing else."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from rrtdm_cli.errors import NotConvergedError
from rrtdm_cli.machine.process_memory import give_back_memory
from rrtdm_cli.progress import log
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.model_equations import load_equations
from rrtdm_cli.stages import reliability
from rrtdm_cli.stages.solving.rounds import conjugate_gradients
from rrtdm_cli.stages.solving.solution_writing import write_solutions


@dataclass(frozen=True)
class _ConventionalJob(Job):
    scratch: Path = Path()
    redone: tuple[str, ...] = ()  # the stages that are in `scratch`
    checkpoints: Path = Path()

    def folder(self, stage: str) -> Path:
        return self.scratch / stage if stage in self.redone else super().folder(stage)

    def checkpoint(self, stage: str) -> Path:
        return self.checkpoints / str(self.name)


@contextmanager
def conventional_job(job: Job, work: Path, checkpoints: Path, reliabilities: bool = False) -> Iterator[Job]:
    """The job as with `genomic: false`: its `solve`, and if asked its `reliability`, are in `work` for the block.

    `checkpoints` is the calling stage's folder for them.
    """
    if not job.is_genomic:
        yield job
        return
    log.info("%s: evaluating without the genotypes, for conventional proofs", job.name)
    models = job.config.models | {str(job.name): job.model.model_copy(update={"genomic": False})}
    solver = job.config.solver.model_copy(update={"start": str(job.output.absolute())})
    config = job.config.model_copy(update={"models": models, "solver": solver})
    redone = ("solve", "reliability") if reliabilities else ("solve",)
    with tempfile.TemporaryDirectory(dir=work) as scratch:
        plain = _ConventionalJob(config, job.output, job.name, job.present, Path(scratch), redone, checkpoints)
        for stage in redone:
            plain.folder(stage).mkdir()
        _solve(plain)
        give_back_memory()
        if reliabilities:
            reliability.build(plain, plain.folder("reliability"))
        yield plain


def _solve(job: Job) -> None:
    equations = load_equations(job)
    try:
        # The stop inherits nothing: the genomic rounds met the eigenvalues of other equations.
        fit = conjugate_gradients(job, equations, None).fit
    except NotConvergedError as error:
        raise NotConvergedError(f"{error} (in the evaluation without the genotypes)") from None
    log.info("%s: converged without the genotypes in %d rounds", job.name, fit.rounds)
    give_back_memory()
    write_solutions(job, job.folder("solve"), equations, fit.x)
