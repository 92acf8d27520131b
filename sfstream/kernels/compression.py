"""Correlation by overlap-save, cut into rows of unit mean power whose loud pulses are squeezed."""

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.energy import energy_of
from sfstream.kernels.fft import convolve
from sfstream.kernels.lanes import LANES, any_above, every, larger, load, root, store, swap_parts

KNEE = 6.0  # noise passes this power once in 400, so faint pulses lose nothing
HEADROOM = 0.4  # amplitudes stay within this share above the knee's, and so powers under twice the knee


@kernel("float32(float32)")
def squeeze(power: np.float32) -> float:
    """The factor for the amplitude of a pulse of this power, so that one loud chirp cannot pass for many."""
    share = np.sqrt(np.float32(KNEE) / max(power, np.float32(KNEE)))
    return share * (np.float32(1 + HEADROOM) - np.float32(HEADROOM) * share)


@helper
def _normalise(row: np.ndarray, out: np.ndarray) -> None:
    energy = energy_of(row)
    gain = every(min(np.sqrt(len(row) / energy), 1e38) if energy > 0 else 0)
    knee, one, headroom = every(KNEE), every(1), every(HEADROOM)
    for i in range(0, len(row), LANES):
        pulses = load(row, i) * gain
        powers = pulses * pulses + swap_parts(pulses * pulses)
        if any_above(powers, np.float32(KNEE)):  # seldom
            share = root(knee / larger(powers, knee))
            pulses = pulses * share * (one + headroom * (one - share))
        store(out, i, pulses)


@kernel("void(complex64[::1], complex64[::1], complex64[::1], complex64[:, ::1])")
def correlate_rows(samples: np.ndarray, response: np.ndarray, table: np.ndarray, rows: np.ndarray) -> None:
    """The template is a row long, and the samples run a row past the last. Whole transforms must fill the rows."""
    width, work = rows.shape[1], np.empty_like(response)
    per_transform = len(work) // width - 1
    for first in range(0, len(rows), per_transform):
        convolve(samples[first * width :], response, table, work, rows[first])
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
