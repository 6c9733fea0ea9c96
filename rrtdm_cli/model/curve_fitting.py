"""Fit a function to many animals' curves at once, each by its own least squares."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rrtdm_cli.model.curve_functions import Function

GOMPERTZ_TERMS = 4
_STEPS = 60


@dataclass(frozen=True)
class Series:
    """Curves with equally many records: (curves, records)."""

    times: np.ndarray
    values: np.ndarray


class Fitted(NamedTuple):
    values: np.ndarray
    left_out: np.ndarray  # each record as the curve's other records predict it


def series_of(curve: np.ndarray, times: np.ndarray, values: np.ndarray, least: int) -> list[Series]:
    """`curve` numbers each record's. Those with fewer than `least` records are left out."""
    order, counts = np.lexsort([times, curve]), np.bincount(curve)
    lengths = counts[curve[order]]
    rows = (order[lengths == length].reshape(-1, length) for length in np.unique(lengths[lengths >= least]))
    return [Series(times[own], values[own]) for own in rows]


def fit(function: Function, series: Series) -> Fitted:
    t, y = series.times, series.values
    with np.errstate(all="ignore"):
        response = {"y": y, "ln y": np.log(y), "ln(y/t)": np.log(y / t), "1/y": 1 / y}[function.response]
        fitted, leverage = _project(function.terms(t.ravel()).reshape(*t.shape, -1), response)
        both = np.array([fitted, _left_out(response, fitted, leverage)])
        return Fitted(
            *{"y": both, "ln y": np.exp(both), "ln(y/t)": np.exp(both) * t, "1/y": 1 / both}[function.response]
        )


def fit_gompertz(series: Series) -> Fitted:
    """y = BW + A(1 − exp(−exp(B) tᶜ)), by Levenberg-Marquardt from the best of a grid. Times must be 0 or more."""
    y, log_time = series.values, np.log(np.maximum(series.times / series.times.max(), 1e-9))

    def curve(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (curves, 2) of B and ln C, with BW and A at their best: the fit, and its derivatives."""
        power = np.exp(np.clip(shape[:, 1:], -5, 5)) * log_time
        hazard = np.exp(np.clip(shape[:, :1] + power, -200, 6))
        rise = -np.expm1(-hazard)
        centred = rise - rise.mean(axis=1, keepdims=True)
        gain = np.sum(centred * y, axis=1, keepdims=True) / np.maximum(
            np.sum(centred**2, axis=1, keepdims=True), 1e-200
        )
        slope = gain * np.exp(-hazard) * hazard
        return y.mean(axis=1, keepdims=True) + gain * centred, np.stack(
            [slope, slope * power, rise, np.ones_like(y)], 2
        )

    shape, least = np.zeros((len(y), 2)), np.full(len(y), np.inf)

    def try_out(candidate: np.ndarray) -> np.ndarray:
        squares = np.sum((y - curve(candidate)[0]) ** 2, axis=1)
        better = squares < least
        shape[better], least[better] = candidate[better], squares[better]
        return better

    for start in itertools.product((-1.0, 0.5, 2.0), (0.0, 0.6, 1.2)):
        try_out(np.tile(start, (len(y), 1)))
    damping = np.full(len(y), 1e-3)
    for _ in range(_STEPS):
        fitted, derivatives = curve(shape)
        scale = np.maximum(np.linalg.norm(derivatives, axis=1, keepdims=True), 1e-200)
        transposed = (derivatives / scale).swapaxes(1, 2)
        normal = transposed @ transposed.swapaxes(1, 2) + damping[:, None, None] * np.eye(GOMPERTZ_TERMS)
        step = np.linalg.solve(normal, transposed @ (y - fitted)[:, :, None])[:, :2, 0] / scale[:, 0, :2]
        damping = np.clip(damping * np.where(try_out(shape + step), 0.2, 5), 1e-12, 1e6)
    fitted, derivatives = curve(shape)
    return Fitted(fitted, _left_out(y, fitted, _project(derivatives, y)[1]))


def scores(series: list[Series], fits: list[Fitted]) -> dict[str, float]:
    values = np.concatenate([one.values.ravel() for one in series])
    fitted, left_out = (np.concatenate([part.ravel() for part in parts]) for parts in zip(*fits, strict=True))
    with np.errstate(all="ignore"):
        return {
            "correlation": float(np.corrcoef(values, fitted)[0, 1]),
            "mean_absolute_error": float(np.abs(values - fitted).mean()),
            # The median, since a few first and last records are predicted wildly.
            "median_left_out_error": float(np.median(np.nan_to_num(np.abs(values - left_out), nan=np.inf))),
        }


def _project(terms: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares fit of each curve, and each record's leverage."""
    scaled = terms / np.maximum(np.linalg.norm(terms, axis=1, keepdims=True), 1e-200)
    vectors, values, _ = np.linalg.svd(scaled, full_matrices=False)
    vectors *= (values > 1e-10)[:, None, :]
    return np.einsum("crk,ck->cr", vectors, np.einsum("crk,cr->ck", vectors, response)), np.sum(vectors**2, axis=2)


def _left_out(response: np.ndarray, fitted: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """NaN where a record alone decides a term."""
    return response - (response - fitted) / np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
