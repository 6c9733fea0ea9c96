"""Estimate a model's covariances. It is built like a stage, but only `rrtdm estimate` runs it."""

import shutil
from pathlib import Path

import numpy as np

from rrtdm_cli.errors import InputError, NotConvergedError
from rrtdm_cli.machine.memory import require_memory
from rrtdm_cli.model.covariances import Covariances
from rrtdm_cli.model.matrices import is_file_name
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.suggestions import suggest
from rrtdm_cli.progress import log
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.genotypes import load_genotypes
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.model_equations import equation_settings, load_prior, prior_stages
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.solvers.footprint import genomic_bytes
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.stages.on_request.estimate_holding import check_held, free_components
from rrtdm_cli.stages.on_request.estimate_state import SavedState
from rrtdm_cli.variance import subsets
from rrtdm_cli.variance.components import Component, components_of, with_full_rank
from rrtdm_cli.variance.problem import Problem, problem_bytes

FORMAT = 2

# These say when to stop and not where to go, so a run that has not converged goes on after they are changed.
STOPS = ("estimate.max_iterations", "estimate.tolerance", "estimate.samples", "estimate.max_rhat")


def jobs(config: Config) -> list[str | None]:
    return list(config.models)


def inputs(job: Job) -> Inputs:
    keys = job.config.estimate
    settings = {f"estimate.{key}": value for key, value in keys.model_dump(exclude=keys.other_methods_keys).items()}
    # `params` gives the same numbers for independent parities as for zeros between them, which are estimated.
    settings["components"] = [one.label for one in components_of(job.structure)]
    files = [job.config.path(name) for prior in keys.priors.values() for name in _files(prior.mean)]
    return Inputs(equation_settings(job) | settings, files, ["params", "peddys", "datum", *prior_stages(job)])


def _files(source: object) -> list[str]:
    if isinstance(source, dict | list):
        return [name for part in (source.values() if isinstance(source, dict) else source) for name in _files(part)]
    return [str(source)] if is_file_name(source) else []


def check_keys(config: Config) -> None:
    keys = config.estimate
    if not config.models:
        raise InputError(f"{config.file}: has no `models`, so there is nothing to estimate; add one")
    if unused := sorted(keys.other_methods_keys & keys.model_fields_set):
        log.warning("estimate: %s has no use for %s", keys.method, ", ".join(f"`{key}`" for key in unused))
    components = [one for name in config.models for one in components_of(config.structure(name))]
    check_held(config, components)
    for name in keys.priors:
        if name not in (known := dict.fromkeys(one.key or "residual" for one in components)):
            raise InputError(f"{config.file}: estimate.priors.{name}: no model has it; {suggest(name, known)}")


def build(job: Job, folder: Path) -> Entries:
    from rrtdm_cli.stages.on_request import estimate_gibbs, estimate_reml

    problem, method, unfinished = load_problem(job), job.config.estimate.method, job.checkpoint("estimate")
    saved = SavedState(unfinished / "state.npz", f"estimate {job.name}")
    try:
        entries, failure = (estimate_reml if method == "reml" else estimate_gibbs).fit(job, problem, saved, folder)
    except np.linalg.LinAlgError:
        raise NotConvergedError(
            f"estimate {job.name}: the equations became singular to working precision, so nothing is published; "
            "use starting values nearer the records' variance, a basis such as `legendre`, or fewer components"
        ) from None
    if failure:
        shutil.copytree(folder, unfinished, dirs_exist_ok=True)
        raise NotConvergedError(
            f"estimate {job.name}: {failure}. Nothing is published; the last values are in {unfinished}"
        )
    datum = problem.datum
    counts = {"records": len(datum.records.values), "cows": len(datum.records.cow_node)}
    counts |= {"animals": len(datum.families.node), "herds": len(subsets.herds_of(datum))}
    if genomic := problem.equations.genomic:
        counts["genotyped"] = len(genomic.genotypes.animal)
    held = [one.label for one in components_of(problem.structure) if one not in problem.free]
    return {"method": method, "converged": True, **entries, "held": held, "counts": counts}


def load_problem(job: Job) -> Problem:
    keys, structure, datum = job.config.estimate, job.structure, load_datum(job)
    cows = np.ones(len(datum.records.cow_node), bool)
    if keys.herds:
        if keys.herds > (herds := len(subsets.herds_of(datum))):
            cure = "ask for that many or fewer" if herds else "name the records' herd column in `records.columns`"
            raise InputError(f"{job.config.file}: estimate.herds: the records of {job.name} have {herds} herds; {cure}")
        cows = subsets.cows_of_sampled_herds(datum, keys.herds, keys.seed)
        log.info("estimate %s: %d of %d herds, with %s cows", job.name, keys.herds, herds, f"{cows.sum():,}")

    free = free_components(job)
    start = _of_full_rank(job, load_covariances(job), free)
    needed = problem_bytes(structure, start, datum)
    what, cure = f"{job.config.file}: estimating models.{job.name}", "fit a sample of herds with `estimate.herds`"
    require_memory(int(needed * cows.mean()), what, cure)
    genotypes = load_genotypes(job) if job.is_genomic else None
    datum, genotypes = subsets.restrict_with_genotypes(structure, datum, cows, genotypes)
    if genotypes and len(genotypes.animal) < 2:
        raise InputError(
            f"{job.config.file}: estimate.herds: these herds and their ancestors have next to no genotypes; ask for "
            f"more herds, or give the model {job.name} `genomic: false`"
        )
    problem = Problem(structure, datum, load_prior(job, datum, genotypes), start, free)
    if genomic := problem.equations.genomic:
        require_memory(genomic_bytes(genomic, problem.equations.design.genetic.size), what, cure)
    return problem


def _of_full_rank(job: Job, start: Covariances, free: list[Component]) -> Covariances:
    """`rank` cuts down whatever matrix it is given, so the whole matrix is estimated."""
    for key in dict.fromkeys(one.key for one in free if one.key in job.model.rank):
        log.warning("estimate %s: %s is estimated at full rank; `rank` applies to it when solving", job.name, key)
        start = with_full_rank(start, str(key))
    return start
