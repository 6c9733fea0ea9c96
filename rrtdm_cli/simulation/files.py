"""Write a simulated evaluation's folder."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels.threads import stream
from rrtdm_cli.progress import log, progress
from rrtdm_cli.simulation.dairy import design
from rrtdm_cli.simulation.dairy.identities import animal_ids
from rrtdm_cli.simulation.dairy.parameter_file import HEADING, parameter_file
from rrtdm_cli.simulation.dairy.population import Population, breed, breed_with_loci
from rrtdm_cli.simulation.dairy.records import Recording
from rrtdm_cli.simulation.genome.genotyping import Genotyping
from rrtdm_cli.simulation.genome.plink_files import write_bed, write_bim, write_fam

PARAMETERS, RECORDS, PEDIGREE, TRUTH = "evaluation.yaml", "records.parquet", "pedigree.parquet", "truth.parquet"
HERDS = "true_herds.parquet"
BED, BIM, FAM = "chips.bed", "chips.bim", "chips.fam"
_ANIMALS_A_BLOCK = 1 << 18
_REPETITIVE = ["herd", "region", "parity", "calving_date", "age_class", "calving_interval", "test_date", "scheme"]


def simulate(
    folder: Path,
    cows: int,
    seed: int,
    until: date | None = None,
    herd_sd: tuple[float, float] = (1, 1),
    genotyping: Genotyping | None = None,
) -> None:
    """With `until`, the files are those that the same population would have had on that day."""
    last_day = design.LAST_DAY if until is None else (until - date(1970, 1, 1)).days
    if last_day < design.FIRST_DAY + 365:
        raise InputError(f"--until {until}: records begin in {design.FIRST_YEAR}; choose a day in a later year")
    varied = herd_sd != (1, 1)
    names = [PARAMETERS, RECORDS, PEDIGREE, TRUTH, *[HERDS] * varied, *[BED, BIM, FAM] * bool(genotyping)]
    with drafting(folder, names) as drafts:
        log.info("simulate: breeding %s cows and their ancestors", f"{cows:,}")
        population = breed_with_loci(cows, seed, genotyping) if genotyping else breed(cows, seed)
        # Younger animals can have neither records nor progeny with records, but they can have genotypes.
        last_birth = last_day if genotyping else last_day - design.YOUNGEST_CALVING
        animals = int(np.searchsorted(population.animals.birth, last_birth, side="right"))
        if chips := population.chips:
            genotyped = chips.genotyped[chips.genotyped < animals]
            if not len(genotyped):
                raise InputError(
                    f"--until {until}: no genotyped animal is born yet; choose a later day, or genotype more"
                )
            write_fam(drafts[FAM], genotyped, population.animals.male)
            write_bim(drafts[BIM], chips.genome)
            write_bed(drafts[BED], chips, len(genotyped))
        starts = range(0, animals, _ANIMALS_A_BLOCK)
        blocks = [slice(start, min(start + _ANIMALS_A_BLOCK, animals)) for start in starts]
        recording = Recording.of(population, last_day, herd_sd)
        drafts[PARAMETERS].write_text(parameter_file(cows, seed, BED if chips else None), encoding="utf-8")
        records = _write(
            drafts[RECORDS], "cows", recording.records, recording.blocks(), ["animal", "milk", *_REPETITIVE]
        )
        _write(drafts[PEDIGREE], "animals", population.pedigree, blocks, ["sire", "sex", "birth_date"])
        _write(drafts[TRUTH], "true values", partial(_truth, population), blocks, [])
        if varied:
            herds = np.arange(len(population.herds)) + 1
            pq.write_table(pa.table({"herd": herds, "sd": recording.herd_sd}), drafts[HERDS])
    log.info(
        "simulate: %s records and %s animals; next, rrtdm run %s", f"{records:,}", f"{animals:,}", folder / PARAMETERS
    )


@contextmanager
def drafting(folder: Path, names: list[str]) -> Iterator[dict[str, Path]]:
    """Where to write each file. They take their names only once all are whole."""
    _check_replaceable(folder, names)
    drafts = {name: (folder / name).with_name(f".{Path(name).name}.partial") for name in names}
    for draft in drafts.values():
        draft.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield drafts
        for name, draft in drafts.items():
            draft.replace(folder / name)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _check_replaceable(folder: Path, names: list[str]) -> None:
    parameters = folder / PARAMETERS
    if parameters.is_file() and parameters.read_bytes().startswith(HEADING.encode()):
        return
    for name in names:
        if (folder / name).exists():
            raise InputError(f"{folder / name}: is not from a simulation, so it is not replaced; choose another folder")


def _write(path: Path, unit: str, make: Callable[[slice], pa.Table], blocks: list[slice], repetitive: list[str]) -> int:
    """A row group for each block. Returns the number of rows."""
    rows, tables = 0, stream(make, blocks)
    table = next(tables)
    # Without Arrow's schema, readers see plain text where the blocks have dictionaries.
    writer = pq.ParquetWriter(path, table.schema, use_dictionary=repetitive, store_schema=False, write_statistics=False)
    with writer, progress("simulate", blocks[-1].stop, unit) as advance:
        for block in blocks:
            table = next(tables) if block.start else table
            writer.write_table(table)
            rows += len(table)
            advance(block.stop - block.start)
    return rows


def _truth(population: Population, block: slice) -> pa.Table:
    values = population.breeding_values[block]
    return pa.table(
        {
            "animal": animal_ids(np.arange(block.start, block.stop), population.animals.male),
            **dict(zip(design.COEFFICIENTS, values.T, strict=True)),
            "milk_lactation": (values * design.lactation_weights()).sum(axis=1),
        }
    )
