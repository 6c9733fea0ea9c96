"""Read back what `params` wrote."""

import json

import numpy as np

from rrtdm_cli.model.covariances import Covariances
from rrtdm_cli.results.job import Job


def load_covariances(job: Job) -> Covariances:
    matrices = json.loads((job.folder("params") / "matrices.json").read_text(encoding="utf-8"))
    return Covariances(
        {name: np.array(rows) for name, rows in matrices["factors"].items()}, np.array(matrices["residual"])
    )
