"""Read the genotypes, check them, and store them at two bits a call."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.genomics.checks import markers as marker_checks
from rrtdm_cli.genomics.checks import relationships
from rrtdm_cli.genomics.checks.call_counts import code_counts, over_slabs
from rrtdm_cli.genomics.packed_calls import TILE, Genotypes, tiles
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.genotypes import GenotypeSource
from rrtdm_cli.pedigree.pedigree import Pedigree
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT, flags, one_array
from rrtdm_cli.reader.genotypes.chip_file import ChipFile
from rrtdm_cli.reader.genotypes.formats import genotype_files
from rrtdm_cli.records.checks.doubts import counted, settle
from rrtdm_cli.results.animals import load_animals, load_birth_years, load_pedigree, pedigree_column
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.stages.genotyping.animal_checks import CheckedAnimals, KnownAnimals, check_animals
from rrtdm_cli.stages.genotyping.cohort import Cohort, joined, read_chips
from rrtdm_cli.stages.genotyping.frequencies import given_frequencies, read_frequencies
from rrtdm_cli.storage.arrays import save_arrays
from rrtdm_cli.storage.results import write_parquet

FORMAT = 1

_MANY_UNCALLED = 0.1  # of the markers; every chip loses a few


def jobs(config: Config) -> list[str | None]:
    return [None] if config.genotypes else []


def _source(job: Job) -> GenotypeSource:
    assert job.config.genotypes is not None
    return job.config.genotypes


def inputs(job: Job) -> Inputs:
    source = _source(job)
    paths, companions = genotype_files(job.config.file.parent, source.file)
    settings = {f"genotypes.{key}": getattr(source, key) for key in ("file", "map", "frequencies", "autosomes", "keep")}
    tables = [job.config.path(name) for name in (source.map, source.frequency_file) if name]
    return Inputs(settings, list(dict.fromkeys([*paths, *companions, *tables])), ["peddys"])


def build(job: Job, folder: Path) -> Entries:
    # Beside the results, since the system's folder for temporary files is often small, or is memory.
    with tempfile.TemporaryDirectory(dir=folder) as scratch, log.collecting() as warnings:
        counts = _build(job, folder, Path(scratch))
    return {"counts": counts, "warnings": warnings}


def _build(job: Job, folder: Path, scratch: Path) -> Entries:
    config, source, pedigree = job.config, _source(job), load_pedigree(job)
    given = read_frequencies(config.path(source.frequency_file)) if source.frequency_file else None
    sex, born = pedigree_column(job, "sex"), load_birth_years(job)
    known = KnownAnimals(load_animals(job), pedigree.sire, pedigree.dam, sex, born)
    paths = genotype_files(config.file.parent, source.file)[0]
    chips = read_chips(paths, config.path(source.map) if source.map else None, known.ids, scratch)

    chromosome, reason = _places(chips[0], source.autosomes)
    autosomal = np.flatnonzero(reason == marker_checks.USED)
    cohort, markers = joined(chips, reason == marker_checks.USED)
    animals = check_animals(cohort, autosomal, known, source.keep, "animal" not in config.pedigree.allow.spellings)
    if not len(animals.row):
        raise InputError("\n".join([f"{paths[0]}: no animal is left to use", *(one.message for one in animals.doubts)]))
    settle(animals.doubts)

    counts = code_counts(cohort, np.arange(len(markers)), animals.sample)
    reason[autosomal] = marker_checks.reasons_from_calls(counts[autosomal], source.keep)
    used = marker_checks.genome_order(markers, chromosome, np.flatnonzero(reason == marker_checks.USED))
    observed = marker_checks.observed_frequencies(counts)
    frequency = observed.copy()
    if source.frequency_file:
        frequency[used] = given_frequencies(
            config.path(source.frequency_file), given, markers.take(used), observed[used]
        )
    elif source.frequencies != "observed":
        frequency[used] = float(source.frequencies)
    table = _marker_table(markers, frequency, reason, chips)
    summary = _summary(animals.table, "animals") | _summary(table, "markers")
    _check_markers_left(table, paths[0], len(animals.row))

    stored = Genotypes(np.empty(0), animals.row, used.astype(np.int32), chromosome[used], frequency[used], counts[used])
    pairs = relationships.sample_pairs(pedigree, animals.row)
    products = _store(folder / "numbers", stored, cohort, animals.sample, pairs, observed[used])
    write_parquet(folder / "animals.parquet", animals.table)
    write_parquet(folder / "markers.parquet", table)
    write_parquet(folder / "conflicts.parquet", animals.conflicts)
    related = _relationship_table(pedigree, known.ids, animals, pairs, products)
    write_parquet(folder / "relationships.parquet", related)
    return summary | {"conflicts": len(animals.conflicts)}


def _places(chip: ChipFile, autosomes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each marker's chromosome, and the reason against it that needs no calls."""
    markers = chip.markers
    if markers["chromosome"].null_count == len(markers):
        log.info(
            "%s: names no chromosomes, so all its markers count as autosomal; `genotypes.map` gives them", chip.path
        )
    settle(marker_checks.chromosome_doubts(markers, str(chip.path)))
    chromosome = marker_checks.chromosome_numbers(markers, autosomes)
    reason = marker_checks.reasons_from_map(markers, chromosome)
    if not np.any(reason == marker_checks.USED):
        raise InputError(f"{chip.path}: no marker with two alleles is on an autosome; check `genotypes.autosomes`")
    return chromosome, reason


def _marker_table(markers: pa.Table, frequency: np.ndarray, reason: np.ndarray, chips: Sequence[ChipFile]) -> pa.Table:
    """The first file's markers, and then those that only later files have."""
    for chip in chips[1:]:
        extra = chip.markers.filter(pc.invert(pc.is_in(chip.markers["marker"], one_array(markers["marker"]))))
        if len(extra):
            log.warning(
                "%s: not used, for not being in the first file: %s, such as %s",
                *(chip.path, counted(len(extra), "marker"), extra["marker"][0]),
            )
            markers = pa.concat_tables([markers, extra]).combine_chunks()
    more = (0, len(markers) - len(reason))
    reason = np.pad(reason, more, constant_values=marker_checks.LATER_FILE)
    columns = {
        "frequency": pa.array(np.pad(frequency, more, constant_values=np.nan), from_pandas=True),
        "used": reason == marker_checks.USED,
        "reason": pa.array(marker_checks.REASONS, TEXT).take(reason),
    }
    return pa.table(dict(zip(markers.column_names, markers.columns, strict=True)) | columns)


def _summary(table: pa.Table, what: str) -> Entries:
    reasons = {one["values"]: one["counts"] for one in table["reason"].drop_null().value_counts().to_pylist()}
    used = len(table) - sum(reasons.values())
    others = "".join(f"; {reason} {count:,}" for reason, count in reasons.items())
    log.info("genotypes: %s of %s %s are used%s", f"{used:,}", f"{len(table):,}", what, others)
    return {what: len(table), f"{what}_used": used, f"{what}_by_reason": reasons}


def _check_markers_left(table: pa.Table, path: Path, animals: int) -> None:
    if not pc.any(table["used"]).as_py():
        reasons = ", ".join(table["reason"].unique().to_pylist())
        raise InputError(
            f"{path}: no marker is left to use ({reasons}) over {counted(animals, 'animal')}; "
            "check the file, or loosen `genotypes.keep`"
        )
    uncalled = flags(pc.equal(table["reason"], marker_checks.REASONS[marker_checks.CALL_RATE]))
    if uncalled.mean() > _MANY_UNCALLED:
        log.warning(
            "genotypes: not used for a low call rate: %s of %s, such as %s; if chips are mixed, impute them to one",
            *(counted(int(uncalled.sum()), "marker"), f"{len(table):,}", table["marker"][int(uncalled.argmax())]),
        )


def _store(
    folder: Path, stored: Genotypes, cohort: Cohort, samples: np.ndarray, pairs: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """Save `stored`, and then its calls, which are streamed from the files. Returns the `pairs`' relationships."""
    save_arrays(folder, stored)
    shape, products = (tiles(len(stored.marker)), TILE * tiles(len(samples))), np.zeros(len(pairs))

    def choose(slab: np.ndarray, part: slice) -> tuple[np.ndarray, np.ndarray]:
        calls = np.zeros((len(slab), shape[1]), "<u8")
        calls[:, : len(samples)] = slab.take(samples, axis=1)
        return calls, relationships.pair_products(calls, pairs, observed[part])

    with (folder / "calls.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<u8", "fortran_order": False, "shape": shape})
        for calls, part_products in over_slabs(cohort, stored.marker, "packing", choose):
            file.write(calls.data)
            products += part_products
    return np.asarray(products / np.sum(2 * observed * (1 - observed)))


def _relationship_table(
    pedigree: Pedigree, ids: pa.ChunkedArray, animals: CheckedAnimals, pairs: np.ndarray, genomic: np.ndarray
) -> pa.Table:
    rows = animals.row[pairs]
    expected = relationships.pedigree_relationships(pedigree, rows)
    if relationships.hardly_correlated(expected, genomic, len(animals.row)):
        log.warning(
            "genotypes: genomic and pedigree relationships hardly correlate (%.2f over %s pairs), so the IDs are "
            "probably shuffled; check that they are in the order of the calls",
            *(np.corrcoef(expected, genomic)[0, 1], f"{len(pairs):,}"),
        )
    names = {"animal": ids.take(rows[:, 0]), "other_animal": ids.take(rows[:, 1])}
    return pa.table(names | {"pedigree": expected, "genomic": genomic})
