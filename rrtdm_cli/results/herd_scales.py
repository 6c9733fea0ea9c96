"""Read back how `datum` scaled the records for herd variance."""

import numpy as np
import pyarrow.parquet as pq

from rrtdm_cli.proofs.lookup import Lookup
from rrtdm_cli.results.job import Job

HERD_VARIANCE = "herd_variance.parquet"
LEAST_SQUARES = "least_squares"  # a folder with each fixed effect's fit, which `update` holds
STRATUM_MEANS = "stratum_means.npy"


def load_scales(job: Job) -> tuple[Lookup, Lookup]:
    """Each stratum's scales, and the mean deviations that they apply about."""
    assert job.model.herd_variance is not None
    table, means = pq.read_table(job.folder("datum") / HERD_VARIANCE), np.load(job.folder("datum") / STRATUM_MEANS)
    keys = table.select(job.model.herd_variance.by)[:: means.shape[1]]
    return Lookup(keys, np.asarray(table["scale"]).reshape(means.shape)), Lookup(keys, means)
