"""How well a chain has mixed. Both measures cut it in halves and use normal scores, which heavy tails do not upset."""

import numpy as np
from scipy import fft, special, stats


def _halves(samples: np.ndarray) -> np.ndarray:
    """(2, length, columns) from (samples, columns)."""
    samples = samples[len(samples) % 2 :]
    scores = special.ndtri((stats.rankdata(samples, axis=0) - 0.375) / (len(samples) + 0.25))
    return scores.reshape(2, len(samples) // 2, -1)


def _variances(halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within the halves, and in all."""
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / halves.shape[1]) + halves.mean(axis=1).var(axis=0, ddof=1)


def split_rhat(samples: np.ndarray) -> np.ndarray:
    within, total = _variances(_halves(samples))
    return np.sqrt(total / within)


def effective_sample_size(samples: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence: sums of neighbouring autocorrelations, while they are positive and fall."""
    halves = _halves(samples)
    length, (within, total) = halves.shape[1], _variances(halves)
    spectrum = np.abs(fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length, axis=1)) ** 2
    autocovariance = fft.irfft(spectrum, axis=1)[:, : length // 2 * 2].mean(axis=0) / (length - 1)
    correlation = 1 - (within - autocovariance) / total
    pairs = np.minimum.accumulate(np.maximum(correlation[::2] + correlation[1::2], 0), axis=0)
    return 2 * length / np.maximum(2 * pairs.sum(axis=0) - 1, 1)
