"""Deregress the proofs of a file, or those of a model's bulls without genotypes and foreign proofs."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from rrtdm_cli.equations.design import make_design
from rrtdm_cli.errors import InputError, NotConvergedError
from rrtdm_cli.model.matrices import is_file_name, read_matrix
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.proofs import Deregression
from rrtdm_cli.model.suggestions import suggest
from rrtdm_cli.progress import log, progress
from rrtdm_cli.proofs.daughter_equivalents import daughter_contributions, heritabilities
from rrtdm_cli.proofs.deregression import Ancestry, deregress
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.reliability.approximation import unit_functions
from rrtdm_cli.proofs.reliability.pedigree_passes import left_unknown
from rrtdm_cli.reader.tables import find_files
from rrtdm_cli.reader.text import read_text
from rrtdm_cli.results.animals import load_animals, load_pedigree
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.genetic_base import base_stages, genetic_base, publication_settings
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.model_equations import group_variance
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.results.reliabilities import load_daughter_information
from rrtdm_cli.results.solutions import coefficient_batches
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.stages.conventional_evaluation import conventional_job
from rrtdm_cli.stages.proof_files import read_proofs
from rrtdm_cli.storage.results import number_table, write_parquet

FORMAT = 1

_LEAST_EDC = 1e-6  # of a model's bull; below it his proof is his relatives' alone
_MOST_CALLS = {"none": 200_000, "bisection": 5000}
_MOST_CALLS_OTHERWISE = 200


@dataclass(frozen=True)
class Proofs:
    bulls: np.ndarray  # rows of the pedigree
    traits: list[str]
    values: np.ndarray  # (bulls, traits); NaN for none
    contributions: np.ndarray  # the same, in daughters
    genetic: np.ndarray
    heritabilities: np.ndarray
    together: bool  # as one multiple-trait model
    # Related bulls are deregressed on one base. This is how far each one's own lies above it.
    own_bases: np.ndarray | float = 0.0


def jobs(config: Config) -> list[str | None]:
    return list(config.deregress)


def inputs(job: Job) -> Inputs:
    entry, groups = job.config.deregress[str(job.name)], job.config.pedigree.groups
    settings = {f"deregress.{job.name}": entry, "pedigree.groups.variance": groups.variance if groups else None}
    if entry.file is None:
        settings |= {f"models.{job.name}.genomic": True} if job.is_genomic else {}
        stages = [*base_stages(job), "params", "peddys", "datum", "solve", "reliability"]
        return Inputs(publication_settings(job) | settings, stages=stages)
    matrix = [job.config.path(entry.genetic)] if is_file_name(entry.genetic) else []
    return Inputs(settings, files=[*find_files(job.config.file.parent, entry.file), *matrix], stages=["peddys"])


def build(job: Job, folder: Path) -> Entries:
    entry, key = job.config.deregress[str(job.name)], f"{job.config.file}: deregress.{job.name}"
    animals = load_animals(job)
    proofs = _of_model(job, entry, key, folder) if entry.file is None else _of_file(job, entry, key, animals)
    counts = dict(zip(proofs.traits, np.sum(~np.isnan(proofs.values), axis=0).tolist(), strict=True))
    for trait, count in counts.items():
        if not count:
            raise InputError(f"{key}: no bull has a proof of {trait} from daughters; leave it out of `traits`")
    ancestry = Ancestry(load_pedigree(job), proofs.bulls, group_variance(job.config))
    weights = proofs.contributions * proofs.heritabilities / (4 - proofs.heritabilities)
    most = entry.max_calls or _MOST_CALLS.get(entry.method, _MOST_CALLS_OTHERWISE)
    sets = [slice(None)] if proofs.together else [slice(trait, trait + 1) for trait in range(len(counts))]
    with progress(f"deregress {job.name}", None, "solver calls") as advance:
        try:
            fits = [
                deregress(
                    ancestry,
                    proofs.values[:, one],
                    weights[:, one],
                    proofs.genetic[one, one],
                    entry.method,
                    most,
                    advance,
                )
                for one in sets
            ]
        except NotConvergedError as error:
            raise NotConvergedError(f"deregress {job.name}: {error}") from None

    records = np.hstack([fit.records for fit in fits]) - proofs.own_bases
    columns = np.stack([records.T, np.where(np.isnan(records), np.nan, proofs.contributions).T], axis=1)
    names = [name for trait in proofs.traits for name in (trait, f"{trait}_edc")]
    keys = pa.table({"animal": animals.take(proofs.bulls)})
    write_parquet(folder / "proofs.parquet", number_table(keys, names, columns.reshape(len(names), -1)))
    calls, rounds = sum(fit.solver_calls for fit in fits), sum(fit.rounds for fit in fits)
    log.info("deregress %s: %s bulls, in %d solver calls and %d rounds", job.name, f"{len(keys):,}", calls, rounds)
    return {
        **({"without_genotypes": True} if job.is_genomic and entry.file is None else {}),
        "method": entry.method,
        "solver_calls": calls,
        "rounds": rounds,
        "means": dict(zip(proofs.traits, np.concatenate([fit.means for fit in fits]).tolist(), strict=True)),
        "heritabilities": dict(zip(proofs.traits, proofs.heritabilities.tolist(), strict=True)),
        "genetic": (proofs.genetic if proofs.together else np.diag(np.diag(proofs.genetic))).tolist(),
        "counts": {"bulls": len(keys), "proofs": counts, "ancestors": len(ancestry.families.node) - len(keys)},
    }


def _of_file(job: Job, entry: Deregression, key: str, animals: pa.ChunkedArray) -> Proofs:
    traits = entry.traits or []
    genetic = read_matrix(entry.genetic, len(traits), f"{key}.genetic", lambda name: read_text(job.config.path(name)))
    bulls, values, contributions = read_proofs(job, entry, f"deregress.{job.name}", traits, animals)
    return Proofs(bulls, traits, values, contributions, genetic, np.array(entry.heritabilities), together=True)


def _of_model(job: Job, entry: Deregression, key: str, work: Path) -> Proofs:
    structure, datum, covariances = job.structure, load_datum(job), load_covariances(job)
    published, design = published_values(structure), make_design(structure, covariances, datum)
    for trait in entry.traits or []:
        if trait not in published.names:
            raise InputError(f"{key}.traits: {trait!r} is not a published value; {suggest(trait, published.names)}")
    chosen = [published.names.index(name) for name in entry.traits or published.names]
    heritability, weights = heritabilities(structure, covariances, published)[chosen], published.weights[chosen]
    factor = weights @ design.genetic_loading
    functions = unit_functions(design, published)[chosen]
    if entry.traits and np.linalg.eigvalsh(functions @ functions.T)[0] < 1e-8:
        raise InputError(f"{key}.traits: one of these is a combination of the others; leave it out")

    bulls = np.flatnonzero(datum.families.node < datum.families.core)
    unknown = left_unknown(load_daughter_information(job, datum.families.node[bulls]), functions, large=False)
    contributions = daughter_contributions(unknown, heritability) * functions.any(axis=1)
    proven = contributions > _LEAST_EDC
    bulls, contributions, proven = (array[proven.any(axis=1)] for array in (bulls, contributions, proven))
    with conventional_job(job, work, job.checkpoint("deregress")) as plain:
        base, row, values = genetic_base(plain), 0, []
        for coefficients in coefficient_batches(plain, structure.genetic):
            own = bulls[slice(*np.searchsorted(bulls, [row, row + coefficients.shape[1]]))] - row
            values.append((coefficients[:, own].T - base.common) @ weights.T)
            row += coefficients.shape[1]
    names, known = [published.names[place] for place in chosen], np.where(proven, np.vstack(values), np.nan)
    own_bases = (base.of(bulls).T - base.common) @ weights.T
    genetic, together = factor @ factor.T, entry.traits is not None
    return Proofs(bulls, names, known, contributions, genetic, heritability, together, own_bases)
