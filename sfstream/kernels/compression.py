"""Correlation by overlap-save, cut into rows of unit mean power whose loud pulses are squeezed."""

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.energy import energy_of
from sfstream.kernels.fft import convolve
from sfstream.kernels.lanes import LANES, any_above, load, splat, store, swap_parts

KNEE = 6.0  # noise passes this power once in 400, so faint pulses lose nothing
HEADROOM = 0.4  # amplitudes stay within this share above the knee's, and so powers under twice the knee


@kernel("float32(float32)")
def squeeze(power: np.float32) -> float:
    """The factor for the amplitude of a pulse of this power, so that one loud chirp cannot pass for many."""
    root = np.sqrt(np.float32(KNEE) / max(power, np.float32(KNEE)))
    return root * (np.float32(1 + HEADROOM) - np.float32(HEADROOM) * root)


@helper
def _normalise(row: np.ndarray, out: np.ndarray) -> None:
    target, knee, energy = out.view(np.float32), np.float32(KNEE), energy_of(row)
    scale = np.float32(min(np.sqrt(len(row) / energy), 1e38) if energy > 0 else 0)
    gain = splat(complex(scale, scale))
    for i in range(0, len(row), LANES):
        pulses = load(row, i) * gain
        store(out, i, pulses)
        if any_above(pulses * pulses + swap_parts(pulses * pulses), knee):  # seldom
            for j in range(2 * i, 2 * (i + LANES), 2):
                factor = squeeze(target[j] ** 2 + target[j + 1] ** 2)
                target[j], target[j + 1] = target[j] * factor, target[j + 1] * factor


@kernel("void(complex64[::1], complex64[::1], complex64[::1], complex64[:, ::1])")
def correlate_rows(samples: np.ndarray, response: np.ndarray, table: np.ndarray, rows: np.ndarray) -> None:
    """The template is a row long, and the samples run a row past the last. Whole transforms must fill the rows."""
    width, work = rows.shape[1], np.empty_like(response)
    per_transform = len(work) // width - 1
    for first in range(0, len(rows), per_transform):
        for i in range(0, len(work), LANES):
            store(work, i, load(samples, first * width + i))
        convolve(work, response, table)
        for row in range(per_transform):
            _normalise(work[row * width : (row + 1) * width], rows[first + row])


@kernel("float64(float64[::1], float64[::1], int64, float64, float64, float64, float64, int64)")
def pulse_power(
    chips: np.ndarray, folds: np.ndarray, size: int, snr: float, width: float, start: float, slope: float, rows: int
) -> float:
    """The most that pulses of this width, and their side lobes, can put along a line through some rows.

    The share `folds` of each pulse shows a row later.
    """
    amplitudes, total = np.zeros(rows), 0.0
    for i in range(len(chips)):
        place = (chips[i] - start) / size
        apart = abs((place * (size - slope) + size / 2) % size - size / 2)
        amplitude, row = np.sqrt(snr) / max(1.0, np.pi * (apart - width)), round(place)
        for later in range(max(0, -row), min(2, rows - row)):
            amplitudes[row + later] += amplitude * (folds[i] if later else 1 - folds[i])
    for row in range(rows):
        total += min(amplitudes[row] ** 2, 2 * KNEE)
    return total
