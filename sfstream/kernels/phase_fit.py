"""A smooth curve through the phases of loud chirps."""

import numpy as np

from sfstream.kernels.compiled import kernel


@kernel("UniTuple(float64, 2)(complex128[::1], float64[:, ::1], float64[::1], float64[::1])")
def fit_phase(heard: np.ndarray, curves: np.ndarray, weights: np.ndarray, misses: np.ndarray) -> tuple[float, float]:
    """Fill in orthonormal curves' weights, and the cycles that they leave. Gives the power in phase, and the rest."""
    cycles = 0.0
    for i in range(len(heard)):
        turn = np.arctan2(heard[i].imag, heard[i].real) / (2 * np.pi) - cycles
        misses[i] = cycles = cycles + turn - np.rint(turn)
    for curve in range(len(weights)):
        weight = 0.0
        for i in range(len(heard)):
            weight += misses[i] * curves[i, curve]
        for i in range(len(heard)):
            misses[i] -= weight * curves[i, curve]
        weights[curve] = weight
    real = imag = power = 0.0
    for i in range(len(heard)):
        size = np.sqrt(heard[i].real ** 2 + heard[i].imag ** 2)
        real, imag = real + size * np.cos(2 * np.pi * misses[i]), imag + size * np.sin(2 * np.pi * misses[i])
        power += size * size
    in_phase = (real * real + imag * imag) / len(heard) ** 2
    return in_phase, power / len(heard) - in_phase
