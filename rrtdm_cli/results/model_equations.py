"""A model's equations, from the folders of `params` and `datum`."""

import numpy as np

from rrtdm_cli.cluster.core_sharing import on_this_machine
from rrtdm_cli.cluster.ranks import ALONE, Ranks
from rrtdm_cli.equations.foreign_records import ForeignRecords
from rrtdm_cli.equations.genetic_prior import GeneticPrior
from rrtdm_cli.equations.operator import Equations, make_equations
from rrtdm_cli.equations.packed import Datum, release_set_up
from rrtdm_cli.equations.packing.rank_shares import take_share
from rrtdm_cli.errors import InputError
from rrtdm_cli.genomics.genomic_prior import GenomicPrior
from rrtdm_cli.genomics.marker_model import Blend
from rrtdm_cli.genomics.packed_calls import Genotypes
from rrtdm_cli.machine.memory import MemoryGuard, require_memory
from rrtdm_cli.machine.process_memory import give_back_memory
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.pedigree.pedigree_prior import PedigreePrior
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.genotypes import load_genotypes
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.solvers.definedness import nearly_dependent_effects
from rrtdm_cli.solvers.footprint import solver_bytes, starts_in_single
from rrtdm_cli.storage.arrays import load_arrays


def equation_settings(job: Job) -> Entries:
    """What the equations depend on, beside `params` and `datum`."""
    groups = job.config.pedigree.groups
    settings = {f"models.{job.name}.{key}": getattr(job.model, key) for key in ("traits", "effects")}
    settings |= prior_settings(job)
    return settings | {"time": job.config.time, "pedigree.groups.variance": groups.variance if groups else None}


def group_variance(config: Config) -> float:
    variance = config.pedigree.groups.variance if config.pedigree.groups else 1.0
    return np.inf if variance == "fixed" else variance


def prior_stages(job: Job) -> list[str]:
    """Those that bring information beside the records."""
    return ["genotypes"] * job.is_genomic + ["foreign"] * bool(job.model.foreign)


def prior_settings(job: Job) -> Entries:
    keys = job.config.genotypes
    return {"genotypes.polygenic": keys.polygenic, "genotypes.level": keys.level} if keys and job.is_genomic else {}


def pedigree_prior(job: Job, datum: Datum) -> PedigreePrior:
    return PedigreePrior(datum.families, group_variance(job.config), datum.large)


def load_prior(job: Job, datum: Datum, genotypes: Genotypes | None = None, groups: bool = True) -> GeneticPrior:
    """`genotypes` are for a `datum` that has another pedigree than the stage's.

    Without `groups`, a genomic prior is made as `without_groups` would leave it, which saves making it twice.
    """
    plain, keys, key = pedigree_prior(job, datum), job.config.genotypes, f"{job.config.file}: genotypes"
    if not (keys and job.is_genomic):
        return plain
    guard = MemoryGuard(f"{key}: the pedigree of the genotyped", "use a larger machine, or fewer generations")
    blend = Blend(keys.polygenic, keys.level, key)
    if not groups:
        plain, blend = plain.without_groups(), blend.without_groups()
    return GenomicPrior(plain, genotypes or load_genotypes(job), blend, guard)


def load_foreign(job: Job) -> ForeignRecords | None:
    """None if the model has none, or they add nothing to what was sent."""
    records = load_arrays(job.folder("foreign") / "arrays", ForeignRecords) if job.model.foreign else None
    return records if records and len(records.bull) else None


def load_equations(job: Job, ranks: Ranks = ALONE, genomic: bool = True) -> Equations:
    """Refuses a model that the memory will not hold. Without `genomic`, it has the pedigree's prior in any case."""
    structure, datum = job.structure, load_datum(job)
    if ranks.count > (cows := len(datum.records.cow_node)):
        raise InputError(f"{job.config.file}: models.{job.name}: {ranks.count} ranks for {cows} cows; start fewer")
    datum = take_share(datum, structure, ranks)
    release_set_up(datum)
    give_back_memory()
    equations = make_equations(
        structure,
        load_covariances(job),
        datum,
        (load_prior if genomic else pedigree_prior)(job, datum),
        foreign=load_foreign(job),
    )
    for effect in nearly_dependent_effects(equations.design):
        raise InputError(
            f"{job.config.file}: models.{job.name}.effects.{effect}.basis: its terms are too nearly dependent to be "
            "solved exactly; centre the covariates, or use fewer terms or a Legendre basis"
        )
    require_model_memory(
        job, sum(on_this_machine(ranks, solver_bytes(equations, starts_in_single(datum, job.config.solver))))
    )
    return equations


def require_model_memory(job: Job, size: int) -> None:
    cure = "use a larger machine, or fewer traits, terms or years"
    require_memory(size, f"{job.config.file}: models.{job.name}", cure)
