"""The genetic base, which published values are shifted to."""

import numpy as np

from rrtdm_cli.errors import InputError
from rrtdm_cli.results.animals import load_birth_years
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.model_equations import group_variance
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.results.solutions import coefficient_batches


def publication_settings(job: Job) -> Entries:
    """What the published values depend on, beside `peddys`, `datum` and `solve`."""
    keys = ("traits", "effects", "expressions", "base")
    settings = {f"models.{job.name}.{key}": getattr(job.model, key) for key in keys}
    return settings | {"time": job.config.time, "pedigree.groups.variance": np.isinf(group_variance(job.config)).item()}


def base_coefficients(job: Job) -> np.ndarray:
    """The mean genetic coefficients of the base; zeros if the model is not shifted."""
    structure, base = job.structure, job.model.base
    total = np.zeros(structure.size(*structure.genetic))
    if not structure.genetic or (base is None and np.isfinite(group_variance(job.config))):
        return total
    datum = load_datum(job)
    recorded = np.zeros(len(datum.families), bool)
    recorded[datum.records.cow_node] = True
    members = recorded[datum.families.node]
    if base is not None:
        years = load_birth_years(job)
        known = years[members & (years >= 0)]
        members &= years == base.birth_year
        if not members.any():
            cure = (
                f"choose a year from {known.min()} to {known.max()}" if len(known) else "give the pedigree birth dates"
            )
            raise InputError(
                f"{job.config.file}: models.{job.name}.base: no recorded animal was born in {base.birth_year}; {cure}"
            )
    row = 0
    for coefficients in coefficient_batches(job, structure.genetic):
        total += coefficients @ members[row : row + coefficients.shape[1]].astype(float)
        row += coefficients.shape[1]
    return total / members.sum()
