"""Weighted regressions whose errors allow for a few large families."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float
    freedom: float = np.inf  # degrees, of Student's t

    def interval(self, outside: float) -> tuple[float, float]:
        """It misses the true value with the probability `outside`."""
        from scipy.special import stdtrit

        half = float(stdtrit(self.freedom, 1 - outside / 2)) * self.error
        return self.value - half, self.value + half


@dataclass(frozen=True)
class Bootstrap:
    value: float
    draws: np.ndarray

    def interval(self, outside: float) -> tuple[float, float]:
        low, high = np.quantile(self.draws, [outside / 2, 1 - outside / 2]).tolist()
        return low, high


def within(group: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return values - (np.bincount(group, values * weights) / np.bincount(group, weights))[group]


def slope(x: np.ndarray, y: np.ndarray, weights: np.ndarray, family: np.ndarray) -> Estimate:
    """Through the origin. The errors of a `family` may be correlated."""
    squares, products = (np.bincount(family, weights * x * one) for one in (x, y))
    rest = np.maximum(squares.sum() - squares, 1e-12 * squares.sum())
    return jackknife(products.sum() / squares.sum(), (products.sum() - products) / rest, squares)


def slope_within(group: np.ndarray, x: np.ndarray, y: np.ndarray, family: np.ndarray) -> Estimate:
    """With a mean for each `group`. A family may be much of a group, so leaving it out moves that mean too."""
    ones, groups = np.ones(len(x)), group.max() + 1
    x, y = within(group, x, ones), within(group, y, ones)
    cells, cell, size = np.unique(family * groups + group, return_inverse=True, return_counts=True)
    shift = np.bincount(cell, x) / np.maximum(np.bincount(group)[cells % groups] - size, 1)
    squares, products = (
        x @ one - np.bincount(family, x * one) - np.bincount(cells // groups, shift * np.bincount(cell, one))
        for one in (x, y)
    )
    # The first term goes with the error that a family shares, and the second with its members' own.
    influence = np.square(np.bincount(family, x)) + np.bincount(family, x * x)
    return jackknife(x @ y / (x @ x), products / np.maximum(squares, 1e-12 * (x @ x)), influence)


def jackknife(value: float, without: np.ndarray, influence: np.ndarray) -> Estimate:
    """From the estimate `without` each family, which bears on it in proportion to its `influence`.

    A family that pulls a line towards itself leaves small residuals, so these would understate the error. And where
    a few families weigh most, the error rests on those few: the degrees of freedom are Satterthwaite's.
    """
    share = influence / influence.sum()
    return Estimate(float(value), float(np.linalg.norm(without - value)), float(1 / (share @ share)))
