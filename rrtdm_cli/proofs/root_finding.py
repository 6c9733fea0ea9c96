"""Ways to the mean of a deregression, after Strandén and Mäntysaari.

Each is a generator that yields a mean and is sent Δ there, the step that plain iteration would add. Δ is affine and
falls as the mean rises. The caller decides when Δ is small enough.
"""

import itertools
from collections.abc import Callable, Generator

import numpy as np

Search = Generator[np.ndarray, np.ndarray, None]


def plain(mean: np.ndarray) -> Search:
    while True:
        mean = mean + (yield mean)


def direct(mean: np.ndarray) -> Search:
    """One call a trait gives the whole slope. Further steps only mend rounding."""
    delta, slope = (yield mean), []
    for unit in np.eye(len(mean)):
        slope.append((yield mean + unit) - delta)
    while True:
        mean = mean - np.linalg.solve(np.transpose(slope), delta)
        delta = yield mean


def broyden(mean: np.ndarray) -> Search:
    """With Gay and Schnabel's projection, so that no update undoes an earlier one."""
    slope, delta = -np.eye(len(mean)), (yield mean)
    explored = np.empty((0, len(mean)))  # orthonormal rows
    for call in itertools.count():
        step = -np.linalg.lstsq(slope, delta)[0]
        mean = mean + step
        change = (yield mean) - delta
        delta = delta + change
        if call == 0:  # with many bulls, plain iteration's steps are far too short in every direction
            slope *= np.linalg.norm(change) / np.linalg.norm(step)
        new = step - explored.T @ (explored @ step)
        if np.linalg.norm(new) < 1e-3 * np.linalg.norm(step):
            new, explored = step, explored[:0]
        explored = np.vstack([explored, new / np.linalg.norm(new)])
        slope += np.outer(change - slope @ step, new) / (new @ step)


def secant(mean: np.ndarray) -> Search:
    """For each trait on its own."""
    delta = yield mean
    step = delta
    while True:
        mean = mean + step
        change = (yield mean) - delta
        delta = delta + change
        step = np.divide(-step * delta, change, out=delta.copy(), where=change * step < 0)


def bisection(mean: np.ndarray) -> Search:
    """One trait after another, the others held, round and round."""
    mean, delta, widths = mean.copy(), (yield mean), np.ones(len(mean))
    while True:
        for trait in range(len(mean)):
            start, side = mean[trait], np.sign(delta[trait]) or 1.0
            near, far = 0.0, widths[trait]
            while True:  # widen until the root lies between
                mean[trait] = start + side * far
                delta = yield mean.copy()
                if delta[trait] * side <= 0:
                    break
                near, far = far, 2 * far
            for _ in range(10):
                middle = (near + far) / 2
                mean[trait] = start + side * middle
                delta = yield mean.copy()
                near, far = (middle, far) if delta[trait] * side > 0 else (near, middle)
            widths[trait] = far if len(mean) > 1 else far - near


METHODS: dict[str, Callable[[np.ndarray], Search]] = {
    "direct": direct,
    "broyden": broyden,
    "secant": secant,
    "bisection": bisection,
    "none": plain,
}
