"""Random models with foreign proofs, and the dense equations with their records."""

from functools import partial

import numpy as np
import pyarrow.parquet as pq
import yaml

from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.proofs.expressions import published_values
from tests.reference.genotyped_cases import GenotypedModel, genotyped_case
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import random_case

_HERITABILITY = 0.3


def foreign_case(seed, folder, genotyped, based):
    """The parameter file, what makes its twin without the proofs, and the value that they are of.

    If it is `based`, each of two flocks has its own base.
    """
    if genotyped:
        case, file, calls = genotyped_case(seed, folder, 0.5)
        twin = partial(GenotypedModel, case, calls)
    else:
        file, twin = (case := random_case(seed)).write(folder), partial(DenseModel, case)
    lines = (folder / "pedigree.csv").read_text().splitlines()
    (folder / "pedigree.csv").write_text(
        "\n".join([f"{lines[0]},flock", *(f"{line},{_flock(line.split(',')[0])}" for line in lines[1:])])
    )
    value, weights = first_value(file)
    generator, dense, keys = np.random.default_rng(seed), twin(), yaml.safe_load(file.read_text())
    deviation = np.sqrt(weights @ dense.covariance(dense.genetic) @ weights)
    for name, bulls, least in (("mace", dense.animals[::4], 30), ("sent", dense.animals[::8], 5)):
        rows = [f"{bull},{deviation * generator.normal()},{least + generator.integers(20)}" for bull in bulls]
        (folder / f"{name}.csv").write_text("\n".join([f"animal,{value},{value}_edc", *rows]))
    keys["models"]["m"]["foreign"] = {
        "file": "mace.csv",
        "sent": "sent.csv",
        "value": value,
        "heritability": _HERITABILITY,
    }
    keys["models"]["m"] |= {"base": {"by": "flock"}} if based else {}
    file.write_text(yaml.safe_dump(keys, sort_keys=False))
    return file, twin, value


def blended(dense, file, value, based):
    """With the records that `foreign` has made, each on its bull less the mean of the recorded animals of his flock."""
    weights, recorded = first_value(file)[1], {row["animal"] for row in dense.rows}
    variance = weights @ dense.covariance(dense.genetic) @ weights
    for row in pq.read_table(file.parent / "results/foreign/m/records.parquet").to_pylist():
        line = np.zeros(len(dense.x))
        line[dense.genetic_places(row["animal"])] = weights
        base = [one for one in recorded if based and _flock(one) == _flock(row["animal"])]
        for member in base:
            line[dense.genetic_places(member)] -= weights / len(base)
        weight = row[f"{value}_edc"] * _HERITABILITY / (4 - _HERITABILITY) / variance
        dense.c, dense.b = dense.c + weight * np.outer(line, line), dense.b + weight * row[value] * line
    scale = np.outer(*[np.sqrt(np.where(np.diag(dense.c) > 0, np.diag(dense.c), 1))] * 2)
    dense.c_inverse = np.linalg.pinv(dense.c / scale, 1e-13, hermitian=True) / scale
    dense.x = dense.c_inverse @ dense.b
    return dense


def first_value(file):
    published = published_values(load_config(file).structure("m"))
    return published.names[0], published.weights[0]


def _flock(animal):
    return "hill" if animal[-1] in "01234" else "vale"
