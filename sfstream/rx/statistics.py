"""Thresholds for noise, and sums of likelihoods."""

import math

import numpy as np

from sfstream.kernels.gamma_tail import significance_of


def threshold(significance: float, terms: float) -> tuple[float, float]:
    """What `terms` noise powers exceed with probability e^-significance, and the significance of each unit more."""
    total = terms + math.sqrt(2 * terms * significance) + significance
    for _ in range(8):  # Newton's method, from above
        rate = (total - terms + 1) / total
        total += (significance - significance_of(total, terms)) / rate
    return total, rate


def log_sum(values: np.ndarray | list[float]) -> float:
    """ln of the sum of exponentials."""
    values = np.asarray(values)
    peak = values.max(initial=-np.inf)
    return float(peak + np.log(np.exp(values - peak).sum())) if peak > -np.inf else -math.inf


def log_sums(rows: np.ndarray) -> np.ndarray:
    """The same for each row, several times sooner than `logaddexp.reduce`."""
    peaks = rows.max(axis=1)
    return peaks + np.log(np.exp(rows - np.maximum(peaks, -1e30)[:, None]).sum(axis=1) + (peaks == -np.inf))
