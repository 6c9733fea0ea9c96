"""Read back what `reliability` left for later stages."""

import numpy as np

from rrtdm_cli.results.job import Job
from rrtdm_cli.storage.arrays import load_array


def load_daughter_information(job: Job, nodes: np.ndarray) -> np.ndarray:
    """(nodes, triangle): what these sires' daughters' own records say of their genetic unknowns."""
    known, information = (
        np.load(job.folder("reliability") / "arrays" / f"{name}.npy") for name in ("nodes", "information")
    )
    out, has = np.zeros((len(nodes), information.shape[1])), np.isin(nodes, known)
    out[has] = information[np.searchsorted(known, nodes[has])]
    return out


def load_unknown_after_own(job: Job) -> np.ndarray:
    """(cows, published values): 1 − the reliability from her own records alone."""
    return load_array(job.folder("reliability") / "arrays" / "own.npy")
