"""Read back what `genotypes` wrote."""

from pathlib import Path

from rrtdm_cli.genomics.packed_calls import Genotypes
from rrtdm_cli.results.job import Job
from rrtdm_cli.storage.arrays import load_arrays


def load_genotypes(job: Job) -> Genotypes:
    return load_arrays(job.folder("genotypes") / "numbers", Genotypes)


def markers_file(job: Job) -> Path:
    return job.folder("genotypes") / "markers.parquet"
