"""Write the chips as PLINK's .bed, .bim and .fam."""

from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from rrtdm_cli.kernels.threads import stream
from rrtdm_cli.progress import progress
from rrtdm_cli.simulation.dairy.identities import animal_ids
from rrtdm_cli.simulation.genome.chips import Chips
from rrtdm_cli.simulation.genome.loci import Genome

_MARKER_MAJOR = b"\x6c\x1b\x01"
# No A/T or C/G, whose strand could not be told.
_ALLELES = np.array([*map(list, ["AG", "GA", "AC", "CA", "TC", "CT", "TG", "GT"])])


def write_bed(path: Path, chips: Chips, animals: int) -> None:
    with path.open("wb") as file, progress("simulate", len(chips.genome.markers), "markers") as advance:
        file.write(_MARKER_MAJOR)
        for codes in stream(partial(chips.calls, animals), chips.blocks()):
            file.write(codes.data)
            advance(len(codes))


def write_bim(path: Path, genome: Genome) -> None:
    markers = genome.markers
    names = [f"SNP{number + 1:06}" for number in range(len(markers))]
    alleles = np.random.default_rng([genome.seed, 7]).choice(_ALLELES, len(markers))
    _write_columns(path, [markers.chromosome + 1, names, np.zeros(len(markers), int), markers.position, *alleles.T])


def write_fam(path: Path, animals: np.ndarray, male: np.ndarray) -> None:
    """Parents are left to the pedigree."""
    none = np.zeros(len(animals), int)
    _write_columns(path, [none, animal_ids(animals, male), none, none, 2 - male[animals], none - 9])


def _write_columns(path: Path, columns: list[object]) -> None:
    table = pa.table({str(place): column for place, column in enumerate(columns)})
    csv.write_csv(table, path, csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none"))
