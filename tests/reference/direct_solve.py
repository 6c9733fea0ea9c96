"""Breeding values without the cross products of the fixed effects, which square their near dependence."""

import numpy as np


def worst_error(dense, x):
    """In genetic standard deviations, against the equations from which the span of X has been projected."""
    root = np.linalg.cholesky(dense.r_inverse).T
    w, y, random = root @ dense.w, root @ dense.y, np.diag(dense.prior) > 0
    fixed = w[:, ~random & w.any(axis=0)]
    span, lengths, _ = np.linalg.svd(fixed / np.linalg.norm(fixed, axis=0), full_matrices=False)
    assert not np.any((lengths > 1e-13) & (lengths < 1e-10)), "the rank of X is in doubt"
    span = span[:, lengths > 1e-13]
    z = w[:, random] - span @ (span.T @ w[:, random])
    error = x.copy()
    error[random] -= np.linalg.solve(z.T @ z + dense.prior[np.ix_(random, random)], z.T @ y)
    errors = np.array([error[dense.genetic_places(animal)] for animal in dense.animals])
    return np.linalg.norm(np.linalg.solve(np.linalg.cholesky(dense.covariance(dense.genetic)), errors.T), axis=0).max()
