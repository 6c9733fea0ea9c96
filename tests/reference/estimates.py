"""Read what `rrtdm estimate` wrote for the model `m`."""

import json

import numpy as np
import pyarrow.csv
import yaml

from tests.reference.likelihood import matrices_of


class Estimates:
    def __init__(self, file, model="m"):
        self.folder = file.parent / "results/estimate" / model
        self.manifest = json.loads((self.folder / "manifest.json").read_text())
        self.matrices = matrices_of(yaml.safe_load((self.folder / "covariances.yaml").read_text()))
        self.components, self.days = self.table("components"), self.table("variances")

    def table(self, name):
        table = pyarrow.csv.read_csv(self.folder / f"{name}.csv")
        return {column: table[column].to_numpy() for column in table.column_names}


def triangles(matrices):
    return np.concatenate([matrix[np.tril_indices(len(matrix))] for matrix in matrices.values()])
