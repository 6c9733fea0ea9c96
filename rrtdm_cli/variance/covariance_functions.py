"""Covariance functions, after Schaeffer's chapter 1: V = ΦKΦ′, where Φ holds a basis at the ages of V's rows."""

import numpy as np
from scipy.stats import wishart

_DRAWS_AT_ONCE = 1000


def fit_coefficients(covariances: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """K by least squares, which is exact if there are as many terms as ages. `basis` is (ages, terms), of full rank."""
    inverse = _left_inverse(basis)
    return transformed(covariances, inverse)


def transformed(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The covariances of linear functions with these `weights`, such as a curve's values at other ages."""
    product = weights @ matrix @ weights.T
    return (product + product.T) / 2


def has_full_rank(basis: np.ndarray) -> bool:
    return bool(np.linalg.matrix_rank(basis / _lengths(basis), rtol=1e-10) == basis.shape[1])


def lack_of_fit(covariances: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """ss_r: the squared differences as a share of the squared covariances, each pair of ages counted once."""
    return np.square(np.tril(fitted - covariances)).sum(axis=(-2, -1)) / np.square(np.tril(covariances)).sum()


def smaller_lack_of_fit(covariances: np.ndarray, basis: np.ndarray, animals: int, draws: int, seed: int) -> float:
    """The chance that a Wishart draw about the fitted K has a smaller ss_r than K itself."""
    coefficients, random = fit_coefficients(covariances, basis), np.random.default_rng(seed)
    limit, smaller = lack_of_fit(covariances, transformed(coefficients, basis)), 0
    distribution = wishart(animals - 1, coefficients / (animals - 1))
    for done in range(0, draws, _DRAWS_AT_ONCE):
        drawn = distribution.rvs(min(_DRAWS_AT_ONCE, draws - done), random).reshape(-1, *coefficients.shape)
        smaller += int(np.sum(lack_of_fit(covariances, basis @ drawn @ basis.T) < limit))
    return smaller / draws


def convert(matrix: np.ndarray, old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, float]:
    """The matrix for the `new` basis whose curves are nearest to the `old` one's, and the share of variance lost.

    Both bases are given at the same times. The matrix may hold several curves, one's terms after another's.
    """
    curves = np.eye(len(matrix) // old.shape[1])
    change = _left_inverse(new) @ old
    lost, whole = (np.sum(np.kron(curves, part.T @ part) * matrix) for part in (old - new @ change, old))
    return transformed(matrix, np.kron(curves, change)), float(lost / whole)


def _lengths(basis: np.ndarray) -> np.ndarray:
    return np.maximum(np.linalg.norm(basis, axis=0), 1e-300)


def _left_inverse(basis: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(basis / _lengths(basis)) / _lengths(basis)[:, None]
