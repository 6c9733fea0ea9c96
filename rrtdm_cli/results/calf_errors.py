"""What `reliability` keeps of a genomic model for new calves."""

from pathlib import Path

import numpy as np

from rrtdm_cli.genomics.products import CallMatrix
from rrtdm_cli.pedigree.families import Families
from rrtdm_cli.proofs.reliability.approximation import ForCalves
from rrtdm_cli.proofs.reliability.genomic.genomic_gain import MarkerErrors
from rrtdm_cli.proofs.reliability.genomic.segments import Segments
from rrtdm_cli.results.job import Job
from rrtdm_cli.storage.arrays import load_array, load_arrays, save_arrays


def save_for_calves(folder: Path, found: ForCalves, families: Families) -> None:
    save_arrays(folder / "arrays" / "segments", found.segments)
    save_arrays(folder / "arrays" / "marker_errors", found.errors)
    member = np.full(len(families), -1, np.int32)
    member[found.nodes] = np.arange(len(found.nodes), dtype=np.int32)
    np.save(folder / "arrays" / "member.npy", member[families.node])


def calf_reliabilities(job: Job, calls: CallMatrix, parents: np.ndarray, mendelian: np.ndarray) -> np.ndarray:
    """(calves, published values). `calls` have the stored markers, in their order and with their frequencies.

    `parents` (calves, 2) are rows of the pedigree, or negative. `mendelian` is each calf's share of the variance.
    """
    folder = job.folder("reliability") / "arrays"
    errors, known = load_arrays(folder / "marker_errors", MarkerErrors), parents >= 0
    members = np.where(known, load_array(folder / "member.npy")[np.maximum(parents, 0)], -1)
    # A parent that is no member counts as a founder, so an unknown one's part of the variance is counted there.
    unknown = errors.of_calves(
        load_arrays(folder / "segments", Segments), calls, members, mendelian - (~known).sum(axis=1) / 4
    )
    return np.where(errors.shares.any(axis=1), np.clip(1 - unknown, 0, 1), 0)
