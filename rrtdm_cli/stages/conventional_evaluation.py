"""A model's evaluation without genotypes or foreign proofs, for proofs that must stand for national daughters alone."""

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


def is_conventional(job: Job) -> bool:
    return not (job.is_genomic or job.model.foreign)


@contextmanager
def conventional_job(
    job: Job, work: Path, checkpoints: Path, reliabilities: bool = False, genomic: bool = False
) -> Iterator[Job]:
    """The job without them: its `solve`, and if asked its `reliability`, are in `work` for the block.

    `checkpoints` is the calling stage's folder for them. With `genomic`, the genotypes stay.
    """
    left_out = " or ".join(
        ["the genotypes"] * (job.is_genomic and not genomic) + ["foreign proofs"] * bool(job.model.foreign)
    )
    if not left_out:
        yield job
        return
    log.info("%s: evaluating without %s, for conventional proofs", job.name, left_out)
    models = job.config.models | {
        str(job.name): job.model.model_copy(update={"genomic": genomic and job.model.genomic, "foreign": None})
    }
    solver = job.config.solver.model_copy(update={"start": str(job.output.absolute())})
    config = job.config.model_copy(update={"models": models, "solver": solver})
    redone = ("solve", "reliability") if reliabilities else ("solve",)
    with tempfile.TemporaryDirectory(dir=work) as scratch:
        plain = _ConventionalJob(config, job.output, job.name, job.present, Path(scratch), redone, checkpoints)
        for stage in redone:
            plain.folder(stage).mkdir()
        _solve(plain, left_out)
        give_back_memory()
        if reliabilities:
            reliability.build(plain, plain.folder("reliability"))
        yield plain


def _solve(job: Job, left_out: str) -> None:
    equations = load_equations(job)
    try:
        # The stop inherits nothing: the published rounds met the eigenvalues of other equations.
        fit = conjugate_gradients(job, equations, None).fit
    except NotConvergedError as error:
        raise NotConvergedError(f"{error} (in the evaluation without {left_out})") from None
    log.info("%s: converged without %s in %d rounds", job.name, left_out, fit.rounds)
    give_back_memory()
    write_solutions(job, job.folder("solve"), equations, fit.x)
