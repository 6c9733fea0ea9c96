"""`rrtdm predict`: check the calves once, and publish their values under each genomic model."""

import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import pyarrow as pa

from rrtdm_cli import __version__
from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.publication import LISTS
from rrtdm_cli.progress import log
from rrtdm_cli.reader.genotypes.formats import genotype_files
from rrtdm_cli.records.checks.doubts import counted
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.publication import genetic_models
from rrtdm_cli.runner.freshness import Inspector
from rrtdm_cli.runner.pipeline import check_names, made_from, require_fresh
from rrtdm_cli.storage.folders import building
from rrtdm_cli.storage.locks import Locks
from rrtdm_cli.storage.manifests import write_manifest
from rrtdm_cli.storage.results import write_csv, write_parquet
from rrtdm_cli.tasks.predict.calf_checks import Calves, checked_calves
from rrtdm_cli.tasks.predict.calf_indexes import predictable_indexes, write_calf_list
from rrtdm_cli.tasks.predict.calf_values import calf_table

FORMAT = 2


def predict_calves(
    config: Config, output: Path, names: Sequence[str], files: Sequence[str], pedigree: Path | None
) -> None:
    began, names, paths = time.perf_counter(), _genomic_models(config, names), genotype_files(Path(), files)[0]
    if not paths:
        raise InputError("predict: no file of genotypes is given; name one or more")
    about = {"format": FORMAT, "version": __version__, "files": paths, "pedigree": pedigree}
    indexes, tables = predictable_indexes(config, names), dict[str, pa.Table]()
    folders = [*names, *[LISTS] * bool(indexes)]
    with Locks(output) as locks, ExitStack() as stack:
        # Reading a national evaluation's files for their checksums would take longer than all the rest.
        inspector, work = Inspector(config, output, locks, quick=True), {}
        for name in folders:
            require_fresh(inspector.status("export", name))
        for name in folders:
            locks.write(output / "predict" / name)
            work[name] = stack.enter_context(building(output, output / "predict" / name))
        with tempfile.TemporaryDirectory(dir=work[names[0]]) as scratch, log.collecting() as warnings:
            calves = checked_calves(Job(config, output), paths, pedigree, Path(scratch))
        for name, folder in work.items():
            job = inspector.status("export", name).job
            with log.collecting() as own_warnings:
                if name == LISTS:
                    write_calf_list(job, folder, indexes, tables)
                    counts = {"animals_used": len(calves.ids)}
                else:
                    tables[name] = calf_table(job, calves)
                    counts = _write(folder, tables[name], calves)
            entries = {"made_from": made_from(job, "export"), "counts": counts, "warnings": warnings + own_warnings}
            write_manifest(folder, about | entries | {"seconds": round(time.perf_counter() - began, 3)})
    for name in folders:
        log.info("predict %s: %s; see %s", name, counted(len(calves.ids), "animal"), output / "predict" / name)


def _genomic_models(config: Config, names: Sequence[str]) -> list[str]:
    check_names(config, names)
    genomic = [name for name in genetic_models(config) if config.is_genomic(name)]
    if not genomic or set(names) - set(genomic):
        which = f"{min(set(names) - set(genomic))} is no genomic model" if names else "no model is genomic"
        raise InputError(
            f"{config.file}: {which}, so there are no marker effects to predict from; give `genotypes`, and a model "
            "with a genetic effect and without `genomic: false`"
        )
    return list(dict.fromkeys(names)) or genomic


def _write(folder: Path, table: pa.Table, calves: Calves) -> dict[str, int]:
    checked = calves.checked
    write_parquet(folder / "ebv.parquet", table)
    write_csv(folder / "ebv.csv", table)
    write_parquet(folder / "animals.parquet", checked.table)
    write_parquet(folder / "conflicts.parquet", checked.conflicts)
    counts = {"animals": len(checked.table), "animals_used": len(table), "conflicts": len(checked.conflicts)}
    return counts | {"unlike_reference": int(calves.unlike.sum())}
