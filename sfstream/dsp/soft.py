"""Log-likelihoods of a chirp's values, from its spectrum and what is known of its gain."""

from typing import Any

import numpy as np

from sfstream.dsp.compiled import helper, kernel
from sfstream.dsp.fit import MISS_NATS

PHASE_SURPRISE_NATS = 5.0  # the most that a wrong phase costs a chirp, next to its magnitude alone


@helper
def metric(mean: complex, variance: float) -> tuple[np.float32, ...]:
    """Coefficients for `score`: of a Gaussian gain, and of one with the same power but any phase."""
    power, pull = variance + abs(mean) ** 2, 2 * mean / (1 + variance)
    offset = -(abs(mean) ** 2) / (1 + variance) - np.log1p(variance)
    return (
        np.float32(variance / (1 + variance)),
        np.float32(pull.real),
        np.float32(pull.imag),
        np.float32(offset),
        np.float32(power / (1 + power)),
        np.float32(-np.log1p(power) - PHASE_SURPRISE_NATS),
    )


@helper
def score(real: float, imag: float, m: tuple[np.float32, ...], ceiling: float) -> Any:
    power = real * real + imag * imag
    nats = max(m[0] * power + m[1] * real + m[2] * imag + m[3], m[4] * power + m[5])
    return max(nats - ceiling, np.float32(MISS_NATS))


@helper
def _highest(values: np.ndarray) -> float:
    """Or zero, if that is higher. Positive floats order like their bits, and an integer maximum vectorises."""
    as_integers, best = values.view(np.int32), np.int32(0)
    for i in range(len(values)):
        best = max(best, as_integers[i])
    return float(np.int32(best).view(np.float32))


@helper
def _ceiling(best: float, size: int) -> np.float32:
    """What to take off a chirp's scores, so that they are odds against *some* chirp rather than against noise.

    Guessing a loud chirp's value then earns ln(2^sf) and no more, and frames of different lengths compare fairly.
    """
    return np.float32(np.logaddexp(0.0, best - np.log(size)))


@kernel("float32[::1](complex64[:, ::1], complex128[::1], float64[::1])")
def ceilings(spectra: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """For scores that will be taken with the gain turned to many phases."""
    out, powers = np.empty(len(spectra), np.float32), np.empty(spectra.shape[1], np.float32)
    for chirp in range(len(spectra)):
        spectrum = spectra[chirp].view(np.float32)
        for i in range(len(powers)):
            powers[i] = spectrum[2 * i] ** 2 + spectrum[2 * i + 1] ** 2
        best = score(np.sqrt(_highest(powers)), 0.0, metric(abs(means[chirp]) + 0j, variances[chirp]), 0.0)
        out[chirp] = _ceiling(best, len(powers))
    return out


@kernel("float32[:, ::1](complex64[:, ::1], complex128[::1], float64[::1])")
def soft_values(spectra: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    out = np.empty(spectra.shape, np.float32)
    for chirp in range(len(spectra)):
        spectrum, target, m = spectra[chirp].view(np.float32), out[chirp], metric(means[chirp], variances[chirp])
        for i in range(len(target)):
            target[i] = score(spectrum[2 * i], spectrum[2 * i + 1], m, np.float32(0))
        ceiling = _ceiling(_highest(target), len(target))
        for i in range(len(target)):
            target[i] = max(target[i] - ceiling, np.float32(MISS_NATS))
    return out


def magnitude_values(spectra: np.ndarray, power: float) -> np.ndarray:
    """The paper's metric, |Y|, scaled to touch the true log-likelihood where a chirp is expected."""
    expected, amplitude = np.sqrt(power + 1), np.sqrt(power)
    low, high = np.log(np.i0(2 * amplitude * (expected + np.array([-0.01, 0.01])))) - power
    values = np.float32((low + high) / 2) + np.float32((high - low) / 0.02) * (np.abs(spectra) - np.float32(expected))
    return values - np.maximum(values.max(axis=1, keepdims=True) - np.float32(np.log(spectra.shape[1])), 0)
