"""The Kalman filter that follows chirps which are read one by one, in bins, chips, cycles and chirps."""

import numpy as np

from sfstream.kernels.compiled import helper

BINS, DRIFT, DELAY, SKEW, CYCLES = range(5)
STATES = 5


@helper
def _move(values: np.ndarray, chirps: float) -> None:
    values[CYCLES] += chirps * (values[BINS] + chirps / 2 * values[DRIFT])
    values[BINS] += chirps * values[DRIFT]
    values[DELAY] += chirps * values[SKEW]


@helper
def advance(state: np.ndarray, covariance: np.ndarray, chirps: float, wander: np.ndarray) -> None:
    """`wander` is the variance that each state gains in one chirp."""
    _move(state, chirps)
    for i in range(STATES):
        _move(covariance[i], chirps)
    for i in range(STATES):
        _move(covariance[:, i], chirps)
        covariance[i, i] += abs(chirps) * wander[i]


@helper
def variance(covariance: np.ndarray, which: int, chips: float) -> float:
    """Of that state plus `chips` times the delay."""
    mixed = 2 * chips * covariance[which, DELAY]
    return float(covariance[which, which] + mixed + chips**2 * covariance[DELAY, DELAY])


@helper
def observe(state: np.ndarray, covariance: np.ndarray, which: int, chips: float, miss: float, noise: float) -> None:
    """`miss` is by how much the same sum is short of its measurement. The covariance has a row to spare."""
    total, lean = variance(covariance, which, chips) + noise, covariance[STATES]
    for i in range(STATES):
        lean[i] = covariance[which, i] + chips * covariance[DELAY, i]
    for i in range(STATES):
        state[i] += lean[i] * miss / total
        for j in range(STATES):
            covariance[i, j] -= lean[i] * lean[j] / total
