"""What noise alone does to summed magnitudes. Magnitudes are in units of their mean in noise."""

import math
from functools import cache

import numpy as np

SPREAD = math.sqrt(4 / math.pi - 1)  # of a Rayleigh variable whose mean is 1
GRID = np.arange(0, 7, 0.01)  # such a variable passes 7 with probability 2e-17


def normalised(magnitudes: np.ndarray) -> np.ndarray:
    """Each spectrum over its own mean, to which a chirp's single peak adds little."""
    return magnitudes / np.maximum(magnitudes.mean(axis=-1, keepdims=True), 1e-30)


def excess(total: np.ndarray | float, count: np.ndarray | int) -> np.ndarray:
    """Standard deviations by which a sum of `count` magnitudes beats noise. Sums of any length compare fairly."""
    return np.subtract(total, count) / (SPREAD * np.sqrt(count))


@cache
def _survival(count: int) -> np.ndarray:
    density = GRID * np.exp(-np.pi / 4 * GRID**2)
    size = count * len(GRID)
    of_sum = np.fft.irfft(np.fft.rfft(density / density.sum(), size) ** count, size)
    return np.cumsum(of_sum[::-1])[::-1]


def margin(count: int, probability: float) -> float:
    """The level that the mean of `count` magnitudes of noise passes with this probability."""
    return float(np.argmax(_survival(count) < probability) * GRID[1] / count)
