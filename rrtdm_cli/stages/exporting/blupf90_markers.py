"""A genomic model's genotypes for BLUPF90, and the options that give it the same relationships."""

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.genomics.packed_calls import MISSING, Genotypes, unpack
from rrtdm_cli.results.animals import load_pedigree
from rrtdm_cli.results.genotypes import load_genotypes, markers_file
from rrtdm_cli.results.job import Job
from rrtdm_cli.storage.results import write_csv

_CALLS, _FREQUENCIES = "genotypes.txt", "frequencies.txt"
_WHICH_FREQUENCIES = {"observed": 2, "0.5": 1}  # any others are read from a file, which is 0
_USUAL_LINE = 400_000  # markers; BLUPF90 must be told of more
_CALLS_AT_ONCE = 1 << 23


def marker_options(job: Job, where: str) -> list[str]:
    """The lines for the parameter file. Refuses a model whose H they would not give."""
    if not ((keys := job.config.genotypes) and job.is_genomic):
        return []
    faults = {
        "BLUPF90 estimates no level of the genotyped, as `genotypes.level: estimated` does; set `tuned` or `none`": (
            keys.level == "estimated"
        ),
        "BLUPF90's A22 lacks the variance of `pedigree.groups`; remove them": load_pedigree(job).groups > 0,
        "BLUPF90's A22 always has inbreeding; remove `pedigree.inbreeding: false`": not job.config.pedigree.inbreeding,
        "BLUPF90 takes genotypes for one group of animal effects; join the genetic effects in `covariances`": (
            sum(names[0] in job.structure.genetic for names in job.model.correlated.values()) > 1
        ),
    }
    if found := [fault for fault, applies in faults.items() if applies]:
        lines = [*found, "or else give the model `genomic: false`, or remove `export.blupf90`"]
        raise InputError(f"{where}: " + "\n".join(lines))
    which, markers = _which_frequencies(job), len(load_genotypes(job).marker)
    options = [f"SNP_file {_CALLS}", "no_quality_control", f"AlphaBeta {1 - keys.polygenic:.13g} {keys.polygenic:.13g}"]
    options += [f"tunedG {2 if keys.level == 'tuned' else 0}", f"whichfreq {which}", f"whichfreqScale {which}"]
    options += [f"FreqFile {_FREQUENCIES}"] * (which == 0) + [f"maxsnp {markers}"] * (markers > _USUAL_LINE)
    return [f"OPTION {option}" for option in options]


def write_markers(job: Job, folder: Path) -> None:
    """The used animals and markers alone. An animal goes by its level, since its own ID may hold blanks."""
    genotypes = load_genotypes(job)
    levels, numbers = genotypes.animal + 1, np.arange(len(genotypes.marker)) + 1
    _write_calls(folder / _CALLS, genotypes, levels)
    (folder / f"{_CALLS}_XrefID").write_bytes(np.hstack([_digits(levels, " "), _digits(levels, "\n")]).tobytes())
    if _which_frequencies(job) == 0:
        np.savetxt(folder / _FREQUENCIES, np.column_stack([numbers, genotypes.frequency]), "%d %.15g")
    markers = pq.read_table(markers_file(job)).drop_columns(["used", "reason"]).take(genotypes.marker)
    write_csv(folder / "markers.csv", markers.add_column(0, "number", [numbers]))


def _which_frequencies(job: Job) -> int:
    assert job.config.genotypes is not None
    return _WHICH_FREQUENCIES.get(job.config.genotypes.frequencies, 0)


def _digits(numbers: np.ndarray, end: str) -> np.ndarray:
    """uint8 (numbers, width): right-aligned, since every line's calls must start in the same column."""
    leading = numbers[:, None] // 10 ** np.arange(len(str(numbers.max())))[::-1]
    digits = np.where(leading > 0, leading % 10 + ord("0"), ord(" "))
    return np.pad(digits, [(0, 0), (0, 1)], constant_values=ord(end)).astype(np.uint8)


def _write_calls(path: Path, genotypes: Genotypes, levels: np.ndarray) -> None:
    markers, ids, symbols = len(genotypes.marker), _digits(levels, " "), np.frombuffer(b"0123", np.uint8).copy()
    symbols[MISSING] = ord("5")
    step = max(1, _CALLS_AT_ONCE // markers)
    with path.open("wb") as file:
        for first in range(0, len(levels), step):
            own = ids[first : first + step]
            calls = symbols[unpack(genotypes.calls[:, first : first + len(own)])[:, :markers]]
            file.write(np.hstack([own, calls, np.full((len(own), 1), ord("\n"), np.uint8)]).tobytes())
