"""The restricted likelihood from the dense covariance of the records, and its maximum by a general optimiser."""

import copy

import numpy as np
from scipy import linalg, optimize

from tests.reference.mixed_model import DenseModel, gene_shares, relationships


def matrices_of(keys):
    """Every matrix of `covariances` and `residual`, by the label that the package gives it."""
    found = {}
    for key, source in keys["covariances"].items():
        found |= {f"{key}.{p}": m for p, m in source.items()} if isinstance(source, dict) else {key: source}
    residual = keys["residual"]
    if not isinstance(residual, dict):
        found["residual"] = residual
    else:
        variances = residual["variances"]
        parities = {f".{p}": v for p, v in variances.items()} if isinstance(variances, dict) else {"": variances}
        found |= {f"residual{p}.{s}": m for p, stages in parities.items() for s, m in enumerate(stages, 1)}
    return {label: np.atleast_2d(matrix).astype(float) for label, matrix in found.items()}


class DenseLikelihood:
    """Of K′y, where the columns of K are orthonormal and K′X = 0. Matrices come as `matrices_of` gives them."""

    def __init__(self, case, twin=DenseModel):
        self.dense = dense = twin(case)
        self.start = matrices_of(case.model)
        groups = case.config["pedigree"].get("groups", {})
        q = gene_shares(case.pedigree, dense.groups)
        a = relationships(case.pedigree, case.config["pedigree"].get("inbreeding", True))
        fixed = [self._z([name]).reshape(len(dense.y), -1) for name, e in dense.effects.items() if e["type"] == "fixed"]
        if groups.get("variance") == "fixed":
            fixed.append(np.einsum("nlk,lg->ngk", self._z(dense.genetic), q).reshape(len(dense.y), -1))
        else:
            a = a + groups.get("variance", 0) * q @ q.T
        if hasattr(dense, "added"):  # with genotypes
            animals = [dense.nodes.index(row["animal"]) for row in case.pedigree]
            a = np.linalg.inv(dense.pedigree_inverse + dense.added)[np.ix_(animals, animals)]
        x = np.hstack([np.zeros((len(dense.y), 1)), *fixed])
        k = linalg.null_space((x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)).T, 1e-9)
        self.y = k.T @ dense.y

        self.slopes = {}  # by label: (size, size, contrasts, contrasts), what each entry adds to the covariance
        for key in case.model["covariances"]:
            z = np.tensordot(k.T, self._z(key.split("+")), 1).transpose(2, 0, 1)
            among_levels = a if key.split("+")[0] in dense.genetic else np.eye(z.shape[2])
            self.slopes[key] = (z @ among_levels)[:, None] @ z.swapaxes(1, 2)[None]
        for label in self.start.keys() - self.slopes.keys():
            units = np.eye(len(dense.traits) ** 2).reshape((len(dense.traits),) * 4)
            self.known = k.T @ self._r(label, 0 * units[0, 0]) @ k  # of records with a variance of their own
            self.slopes[label] = np.array([[k.T @ self._r(label, unit) @ k for unit in row] for row in units])
            self.slopes[label] -= self.known

    def _z(self, names):
        """(observations, levels, coefficients)."""
        dense = self.dense
        levels = [level for level in dense.columns[names[0]] if level not in [(group,) for group in dense.groups]]
        return dense.w[:, [np.concatenate([dense.columns[name][level] for name in names]) for level in levels]]

    def _r(self, label, unit):
        """R if this residual were `unit`, and the others 0."""
        dense = copy.copy(self.dense)
        dense.model = copy.deepcopy(dense.model)
        if label == "residual":
            dense.model["residual"] = unit
        else:
            *parity, stage = map(int, label.split(".")[1:])
            variances = dense.model["residual"]["variances"]
            for stages in variances.values() if parity else [variances]:
                stages[:] = [0 * unit] * len(stages)
            (variances[parity[0]] if parity else variances)[stage - 1] = unit
        return linalg.block_diag(*map(dense.residual, dense.rows))

    def covariance(self, matrices):
        return self.known + sum(np.tensordot(matrix, self.slopes[label], 2) for label, matrix in matrices.items())

    def __call__(self, matrices):
        root = linalg.cholesky(self.covariance(matrices), lower=True, check_finite=False)
        squares = np.sum(linalg.solve_triangular(root, self.y, lower=True, check_finite=False) ** 2)
        return -(len(self.y) * np.log(2 * np.pi) + 2 * np.log(np.diag(root)).sum() + squares) / 2

    def information(self, matrices):
        """The average information, between the entries of the lower triangles."""
        inverse = np.linalg.inv(self.covariance(matrices))
        working = np.array(
            [
                (self.slopes[label][i, j] + (i != j) * self.slopes[label][j, i]) @ inverse @ self.y
                for label, matrix in matrices.items()
                for i, j in zip(*np.tril_indices(len(matrix)), strict=True)
            ]
        )
        return working @ inverse @ working.T / 2

    def maximum(self, held=()):
        """Over Cholesky factors, from the model's starting values, by differences of the likelihood alone."""
        free = {label: np.linalg.cholesky(matrix) for label, matrix in self.start.items() if label not in held}

        def matrices(numbers):
            found, numbers = dict(self.start), list(numbers)
            for label, start in free.items():
                root = np.zeros_like(start)
                root[np.tril_indices(len(root))] = [numbers.pop(0) for _ in np.tril_indices(len(root))[0]]
                found[label] = start @ root @ root.T @ start.T
            return found

        first = np.concatenate([np.eye(len(root))[np.tril_indices(len(root))] for root in free.values()])
        best = optimize.minimize(lambda x: -self(matrices(x)), first, jac="3-point", options={"gtol": 1e-6})
        return matrices(best.x)
