"""Read a run's tables for comparison with the dense twins."""

import json

import numpy as np
import pyarrow.parquet as pq


def manifest(file, stage="solve", model="m"):
    return json.loads((file.parent / "results" / stage / model / "manifest.json").read_text())


def table(file, path, key="animal"):
    return {row[key]: row for row in pq.read_table(file.parent / "results" / path).to_pylist()}


def solution(file, dense):
    """The tables of `solve`, in the dense twin's order."""
    x = np.full(len(dense.x), np.nan)
    for name, keys in dense.effects.items():
        folder = file.parent / "results/solve/m"
        paths = [folder / f"{name}.parquet", *folder.glob(f"groups/{name}.parquet")]
        width = len(keys.get("by", []))
        for row in (list(row.values()) for path in paths for row in pq.read_table(path).to_pylist()):
            x[dense.columns[name][tuple(map(str, row[:width]))]] = row[width:]
    assert not np.isnan(x).any()
    return x


def worst_genetic_error(dense, x, centred=False):
    """Of any linear function of any animal's coefficients, in that function's genetic standard deviations."""
    errors = np.array([(x - dense.x)[dense.genetic_places(animal)] for animal in dense.animals])
    if centred:
        errors -= errors.mean(axis=0)
    return np.linalg.norm(np.linalg.solve(np.linalg.cholesky(dense.covariance(dense.genetic)), errors.T), axis=0).max()
