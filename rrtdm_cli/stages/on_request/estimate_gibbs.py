"""Run the Gibbs sampler for the stage `estimate`, and write what it found."""

import time
from pathlib import Path

import numpy as np
import pyarrow as pa

from rrtdm_cli.errors import InputError
from rrtdm_cli.machine.memory import MemoryGuard, require_memory
from rrtdm_cli.model.schema.estimate import Prior
from rrtdm_cli.progress import log, progress
from rrtdm_cli.reader.text import read_text
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.stages.on_request.estimate_state import SavedState
from rrtdm_cli.stages.on_request.estimate_tables import Uncertainty, write_estimates
from rrtdm_cli.storage.results import number_table, write_parquet
from rrtdm_cli.variance.chains import effective_sample_size, split_rhat
from rrtdm_cli.variance.components import Component, entries, entry_names, from_entries, read_component
from rrtdm_cli.variance.correlations import Correlations
from rrtdm_cli.variance.factored import Factoring
from rrtdm_cli.variance.gibbs import InverseWishart, next_sample
from rrtdm_cli.variance.heritability import heritability_samples
from rrtdm_cli.variance.iterated import Iterating
from rrtdm_cli.variance.problem import Problem

_MOST_FACTORED_EQUATIONS = 10_000  # beyond, the ordinary solver is the quicker way to one solution
_FEW_EFFECTIVE_SAMPLES = 100
_MOST_SAMPLES = 2000  # of a long chain, for what is derived from the matrices


def fit(job: Job, problem: Problem, saved: SavedState, folder: Path) -> tuple[Entries, str | None]:
    """The manifest's entries, and why it has not converged."""
    keys, names = job.config.estimate, entry_names(problem.free)
    for component in problem.free:
        if not problem.is_observed(component):
            log.warning("estimate %s: no record tells of %s, so it follows its prior", job.name, component.label)
    chain = _run_chain(job, problem, saved)
    rounds = np.arange(keys.burn_in + keys.thin, len(chain), keys.thin)
    samples = chain[rounds]
    sizes, rhat = effective_sample_size(samples), split_rhat(samples)
    converged = bool(rhat.max() <= keys.max_rhat)

    spaced = [from_entries(problem.free, sample) for sample in samples[:: -(-len(samples) // _MOST_SAMPLES)]]
    heritability, correlations = heritability_samples(problem, spaced), Correlations(problem.structure, problem.free)
    by_correlation = _spread(np.array([*map(correlations.of, spaced)]), "standard_error", "lower", "upper")
    by_entry = _spread(samples, "standard_error", "lower", "upper") | {"effective_size": sizes, "split_rhat": rhat}
    by_day = {"heritability_mean": heritability.mean(axis=0)}
    by_day |= _spread(heritability, "heritability_se", "heritability_lower", "heritability_upper")
    title = f"Posterior means for the model {job.name}." if converged else "NOT CONVERGED: these are no estimates."
    means = from_entries(problem.free, samples.mean(axis=0))
    write_estimates(folder, problem, means, [title], Uncertainty(by_entry, by_correlation, by_day))
    columns = [":".join(name) for name in names]
    write_parquet(folder / "samples.parquet", number_table(pa.table({"round": rounds}), columns, samples.T))

    report = {"samples": len(samples), "least_effective_size": sizes.min(), "greatest_split_rhat": rhat.max()}
    if not converged:
        worst = f"a split R-hat of {rhat.max():.2f} for {columns[rhat.argmax()]}, above `estimate.max_rhat`"
        return report, f"not converged, with {worst}; raise `estimate.samples` to go on from there"
    log.info("estimate %s: %d samples, with split R-hat up to %.3f", job.name, len(samples), rhat.max())
    if sizes.min() < _FEW_EFFECTIVE_SAMPLES:
        few = f"{columns[sizes.argmin()]} has an effective sample size of only {sizes.min():.0f}"
        log.warning("estimate %s: %s, so its mean is rough; raise `estimate.samples`", job.name, few)
    return report, None


def _spread(samples: np.ndarray, *names: str) -> dict[str, np.ndarray]:
    """The standard deviation and the ends of the central 95%."""
    return dict(zip(names, [samples.std(axis=0, ddof=1), *np.quantile(samples, [0.025, 0.975], axis=0)], strict=True))


def _run_chain(job: Job, problem: Problem, saved: SavedState) -> np.ndarray:
    """The start, and then every round. Each round has its own seed, so a chain goes on exactly as it would have."""
    keys, start = job.config.estimate, entries([component.of(problem.start) for component in problem.free])
    priors, solver = [_prior(job, problem, component) for component in problem.free], _solver(job, problem)
    problem = solver.problem
    what = f"{job.config.file}: models.{job.name}"
    problem.require_variation(solver(problem.start).solve(problem.datum.records.values), what)
    length = 1 + keys.burn_in + keys.samples
    needed = 8 * len(start) * (length + 12 * keys.samples // keys.thin)
    require_memory(needed, f"{job.config.file}: estimate.samples: the chain", "ask for fewer, or raise `thin`")
    chain = np.empty((length, len(start)))
    earlier = (saved.load(["chain"]) or {"chain": start[None]})["chain"][:length]
    done, saved_at = len(earlier), time.monotonic()
    chain[:done] = earlier
    with progress(f"estimate {job.name}", length - 1, "rounds") as advance:
        advance(done - 1)
        try:
            while done < length:
                random, matrices = np.random.default_rng([keys.seed, done]), from_entries(problem.free, chain[done - 1])
                chain[done] = entries(next_sample(problem, solver, priors, matrices, random))
                done += 1
                advance(1)
                if time.monotonic() - saved_at >= job.config.solver.checkpoint_seconds:
                    saved.save({"chain": chain[:done]})
                    saved_at = time.monotonic()
        finally:  # on SIGTERM and Ctrl-C too
            if done > len(earlier):
                saved.save({"chain": chain[:done]})
    return chain


def _solver(job: Job, problem: Problem) -> Factoring | Iterating:
    if problem.equations.count <= _MOST_FACTORED_EQUATIONS:
        return Factoring(problem, MemoryGuard(f"{job.config.file}: models.{job.name}", "use a larger machine"))
    return Iterating(problem, job.config.solver.max_rounds, 0, job.config.estimate.seed)


def _prior(job: Job, problem: Problem, component: Component) -> InverseWishart:
    name = component.key or "residual"
    prior, where = job.config.estimate.priors.get(name, Prior()), f"{job.config.file}: estimate.priors.{name}"
    degrees_of_freedom = prior.degrees_of_freedom or len(component) + 2
    if degrees_of_freedom <= len(component) + 1:
        raise InputError(
            f"{where}.degrees_of_freedom: with so few, a matrix of size {len(component)} has no prior mean; "
            f"give more than {len(component) + 1}"
        )
    if prior.mean is None:
        return InverseWishart.with_mean(component.of(problem.start), degrees_of_freedom)

    mean = read_component(component, prior.mean, f"{where}.mean", lambda file: read_text(job.config.path(file)))
    return InverseWishart.with_mean(mean, degrees_of_freedom)
