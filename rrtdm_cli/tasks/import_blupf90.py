"""Write an evaluation's folder from a parameter file of blupf90 or renumf90."""

import os
import re
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange.blupf90.blupf90_parameters import read_blupf90
from rrtdm_cli.exchange.blupf90.data_files import Data, read_data
from rrtdm_cli.exchange.blupf90.genomic_options import genotype_keys
from rrtdm_cli.exchange.blupf90.keywords import Parameters, Problems
from rrtdm_cli.exchange.blupf90.model_spelling import NAMES, NAMES_COMMENT
from rrtdm_cli.exchange.blupf90.renumf90_parameters import read_renumf90
from rrtdm_cli.exchange.blupf90.restatement import Names, Restatement
from rrtdm_cli.exchange.blupf90.snp_files import cross_referenced, genotyped_ids, renamed_lines
from rrtdm_cli.model.parameter_file.document import parse
from rrtdm_cli.model.parameter_file.loading import validated
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT
from rrtdm_cli.reader.text import read_text
from rrtdm_cli.storage.results import write_csv

_HEADING = "# Written by `rrtdm import-blupf90`. effects.csv tells where each of BLUPF90's effects went.\n"
_FILES = ("records.parquet", "pedigree.parquet", "effects.csv", "evaluation.yaml")
_RENAMED = "genotypes-by-level.txt"


def import_blupf90(path: Path, folder: Path) -> None:
    """The files that `path` names are relative to it."""
    _check_replaceable(folder)
    text = read_text(path)
    problems = Problems()
    with problems.noted():
        parameters = (read_renumf90 if re.search(r"(?m)^\s*TRAITS\b", text) else read_blupf90)(path, text, problems)
        genotypes = genotype_keys(parameters, problems)
    problems.refuse()
    if not parameters.residual.diagonal().all():
        raise InputError(f"{path}: a trait has no residual variance; give it one, or remove the trait")
    names = _names(path.with_name(NAMES), parameters) if NAMES_COMMENT in text else Names()
    genotyped = genotyped_ids(genotypes["file"]) if genotypes else pa.array([], TEXT)
    data = read_data(parameters, genotyped)
    if not data.observed.any(axis=0).all():
        raise InputError(f"{parameters.data}: a trait is missing on every line; check the columns and `OPTION missing`")
    restated = Restatement(parameters, data, names)
    records = pa.table(restated.records)
    if data.pedigree:
        pedigree = data.pedigree.table
    else:
        animals = records["animal"].unique()
        pedigree = pa.table({"animal": animals, "sire": pa.nulls(len(animals), TEXT)})
    renamed = _renamed_genotypes(genotypes["file"], genotyped, parameters, data) if genotypes else None
    keys = {
        "version": 1,
        "records": {"file": "records.parquet", **({"allow": restated.allowed} if restated.allowed else {})},
        "pedigree": {"file": "pedigree.parquet", **(data.pedigree.keys if data.pedigree else {})},
        **({"genotypes": _as_keys(genotypes, folder, renamed is not None)} if genotypes else {}),
        "models": {names.model: restated.model},
    }
    if main := restated.main_value():
        keys["export"] = {"main": {names.model: main}}
    evaluation = _HEADING + yaml.safe_dump(
        keys, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120
    )
    try:
        config = validated(parse(evaluation, "the imported model"))
    except InputError as error:
        raise InputError(f"{path}: cannot be carried over: {error}") from None
    structure = config.structure(names.model)
    effects = [
        {"blupf90_effect": term + 1, "trait": trait + 1, "effect": effect, "column": column}
        for effect, coefficients in restated.coefficients.items()
        for (term, trait), column in zip(coefficients, structure.coefficient_names(effect), strict=True)
    ]

    folder.mkdir(parents=True, exist_ok=True)
    drafts = {name: folder / f".{name}.partial" for name in [_RENAMED] * (renamed is not None) + list(_FILES)}
    try:
        if genotypes and renamed is not None:
            with drafts[_RENAMED].open("wb") as file:
                file.writelines(renamed_lines(genotypes["file"], renamed))
        pq.write_table(records, drafts["records.parquet"])
        pq.write_table(pedigree, drafts["pedigree.parquet"])
        write_csv(drafts["effects.csv"], pa.Table.from_pylist(effects))
        drafts["evaluation.yaml"].write_text(evaluation, encoding="utf-8")
        for name, draft in drafts.items():
            draft.replace(folder / name)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    counts = f"{len(records):,}", f"{len(pedigree):,}"
    log.info("import-blupf90: %s rows and %s animals; next, rrtdm run %s", *counts, folder / "evaluation.yaml")


def _renamed_genotypes(path: Path, genotyped: pa.Array, parameters: Parameters, data: Data) -> pa.Array | None:
    """The IDs that the genotyped have in the imported pedigree, if they are others than in their file."""
    assert data.pedigree is not None
    if not data.pedigree.keys["inbreeding"]:
        log.warning(
            "%s: inbreeding is left out of both A and its genotyped block, so with inbred animals the results differ "
            "from a BLUPF90 run that keeps it in the latter; `pedigree.inbreeding: true` puts it in both",
            path,
        )
    ids = cross_referenced(path, genotyped, data.pedigree.ids) if parameters.renumbered else genotyped
    return None if ids.equals(genotyped) else ids


def _as_keys(genotypes: dict[str, Any], folder: Path, renamed: bool) -> dict[str, Any]:
    """The genotypes are large, and stay where they are if they can."""
    paths = {key: path for key, path in genotypes.items() if isinstance(path, Path)}
    keys = genotypes | {key: os.path.relpath(path.resolve(), folder.resolve()) for key, path in paths.items()}
    return keys | {"file": _RENAMED} if renamed else keys


def _check_replaceable(folder: Path) -> None:
    evaluation = folder / "evaluation.yaml"
    if not (evaluation.is_file() and evaluation.read_bytes().startswith(_HEADING.encode())):
        for path in (folder / name for name in (*_FILES, _RENAMED) if (folder / name).exists()):
            raise InputError(f"{path}: is not from an import, so it is not replaced; choose another folder")


def _names(path: Path, parameters: Parameters) -> Names:
    cure = "restore it, or remove the comment that names it from the parameter file"
    if not path.is_file():
        raise InputError(f"{path}: no such file; {cure}")
    try:
        keys: Any = yaml.safe_load(read_text(path))
        values = {
            str(name): {(part["effect"] - 1, part["trait"] - 1): float(part["weight"]) for part in parts}
            for name, parts in keys["values"].items()
        }
        effects = {number - 1: str(name) for number, name in keys["effects"].items()}
        names = Names(str(keys["model"]), [str(trait) for trait in keys["traits"]], effects, values, keys["base"])
    except (yaml.YAMLError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path}: is damaged ({error!r}); {cure}") from None
    if (len(names.traits), len(names.effects)) != (len(parameters.observations), len(parameters.terms)):
        raise InputError(f"{path}: is for other traits or effects than the parameter file has now; {cure}")
    return names
