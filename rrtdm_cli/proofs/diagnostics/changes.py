"""How breeding values move between two evaluations."""

from dataclasses import dataclass

import numpy as np

UNEXPLAINED = 4  # standard deviations of a move
# Allowed on top of the gain in reliability, which is approximate and misses distant relatives' news.
_LEEWAY = 0.01


@dataclass(frozen=True)
class Moves:
    shift: float  # of the base, over all classes
    move: np.ndarray  # without that of its own class
    surprise: np.ndarray | None  # the move in its own standard deviations


def base_shifts(change: np.ndarray, anchors: np.ndarray, of_class: np.ndarray, classes: int) -> np.ndarray:
    """The median change of the `anchors` in each class of the base, and last that of all. NaN is no change known."""
    known = np.isfinite(change)
    anchors = anchors & known if (anchors & known).any() else known
    common = np.median(change[anchors]) if anchors.any() else np.nan
    own = (change[anchors & (of_class == number)] for number in range(classes))
    return np.array([*(np.median(one) if len(one) else common for one in own), common])


def moves(change: np.ndarray, anchors: np.ndarray, of_class: np.ndarray, gain: np.ndarray | None, sd: float) -> Moves:
    """New data move a value with the variance sd² × its `gain` in reliability. The `anchors` show the base's shift."""
    shifts = base_shifts(change, anchors, of_class, int(of_class.max()) + 1)
    move = change - shifts[of_class]
    return Moves(float(shifts[-1]), move, None if gain is None else move / (sd * np.sqrt(np.abs(gain) + _LEEWAY)))


def agreement(before: np.ndarray, now: np.ndarray) -> tuple[float, float]:
    """The correlation, and the regression of now on before; NaN where they are undefined."""
    if len(before) < 3 or not np.ptp(before) or not np.ptp(now):
        return np.nan, np.nan
    before, now = before - before.mean(), now - now.mean()
    product, squares = float(before @ now), float(before @ before)
    return product / float(np.sqrt(squares * (now @ now))), product / squares


def largest(values: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    """The places of the `count` largest of those that `among` marks, largest first."""
    places = np.flatnonzero(among)
    if len(places) > count:
        places = places[values[places] >= np.partition(values[places], -count)[-count]]
    return places[np.argsort(-values[places], kind="stable")[:count]]


def yearly_means(year: np.ndarray, values: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The years that have animals, their counts and their means. An unknown year is negative."""
    among = among & (year >= 0)
    counts = np.bincount(year[among])
    years = np.flatnonzero(counts)
    return years, counts[years], np.bincount(year[among], values[among])[years] / counts[years]
