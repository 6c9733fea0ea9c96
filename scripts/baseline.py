"""What a user could write today: the explicit equations in SciPy, with block-Jacobi conjugate gradients."""

import time
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rrtdm_cli.equations.explicit import incidence, record_blocks


@dataclass(frozen=True)
class Baseline:
    seconds: float  # to build the equations and iterate; not to read, renumber, write or watch the error
    errors: list[float]  # of the worst breeding value after each round, in genetic standard deviations
    entries: int


def solve_with_block_jacobi(equations, exact: np.ndarray, error: float = 0.001, most_rounds: int = 20_000) -> Baseline:
    """It is told the `exact` genetic unknowns, and stops as soon as it is near enough: no stop could do better."""
    began = time.perf_counter()
    matrix, right, preconditioner = _explicit(equations)
    unloading = np.linalg.inv(equations.design.loading(equations.structure.genetic[0])).T
    x, r = np.zeros(len(right)), right.copy()
    direction, energy, errors, watching = np.zeros_like(x), 1.0, [], 0.0
    while len(errors) < most_rounds and (not errors or errors[-1] > error):
        z = preconditioner @ r
        direction *= (new_energy := r @ z) / energy
        direction += z
        product, energy = matrix @ direction, new_energy
        step = energy / (direction @ product)
        x += step * direction
        r -= step * product
        paused = time.perf_counter()
        errors.append(float(np.linalg.norm(x[: exact.size].reshape(exact.shape) @ unloading - exact, axis=1).max()))
        watching += time.perf_counter() - paused
    return Baseline(time.perf_counter() - began - watching, errors, matrix.nnz)


def _explicit(equations):
    """In the user's scale, with nothing absorbed. For a model with one genetic effect and no correlated ones."""
    structure, design, records = equations.structure, equations.design, equations.datum.records
    effects = [*structure.genetic, *(name for name in structure.model.effects if name not in structure.genetic)]
    designs, priors = [incidence(equations, name) for name in effects], []
    for name, columns in zip(effects, designs, strict=True):
        kind, size = structure.model.effects[name].type, structure.size(name)
        among_levels = sparse.eye_array(columns.shape[1] // size) * (kind != "fixed")
        if kind == "genetic":
            among_levels = equations.prior.matrix()
        priors.append(sparse.kron(among_levels, np.linalg.inv(design.loading(name) @ design.loading(name).T), "csr"))
    w = sparse.hstack(designs, "csr")
    weighted = w.T.tocsr() @ record_blocks(design.precision[records.cell[:, 1]])
    matrix = sparse.csr_array(weighted @ w + sparse.block_diag(priors, "csr"))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)

    inverses, start = [], 0
    for name, columns in zip(effects, designs, strict=True):
        size, own = structure.size(name), slice(start, start + columns.shape[1])
        entries = matrix[own, own].tocoo()
        within = entries.row // size == entries.col // size
        blocks = np.zeros((columns.shape[1] // size, size, size))
        blocks[entries.row[within] // size, entries.row[within] % size, entries.col[within] % size] = entries.data[
            within
        ]
        is_fixed = structure.model.effects[name].type == "fixed"
        inverses.append(record_blocks(np.linalg.pinv(blocks, hermitian=True) if is_fixed else np.linalg.inv(blocks)))
        start = own.stop
    return matrix, weighted @ records.values.ravel(), sparse.block_diag(inverses, "csr")
