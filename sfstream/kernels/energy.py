"""The energy of samples of any size."""

import numpy as np

from sfstream.kernels.compiled import helper


@helper
def energy_of(samples: np.ndarray) -> float:
    parts, rough = samples.view(np.float32), np.float32(0)
    for i in range(len(parts)):
        rough += parts[i] * parts[i]
    if 1e-25 < rough < 1e35:
        return float(np.float64(rough))
    energy = 0.0  # the squares left float32's range
    for i in range(len(parts)):
        energy += np.float64(parts[i]) ** 2
    return energy
