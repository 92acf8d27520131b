"""Correlation by overlap-save, cut into rows of unit mean power whose loud pulses are squeezed."""

from typing import Any

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.energy import energy_of
from sfstream.kernels.fft import convolve
from sfstream.kernels.lanes import (
    LANES,
    alternate_pairs,
    any_above,
    deal,
    every,
    larger,
    load,
    root,
    store,
    swap_parts,
    trade_2,
)

KNEE = 6.0  # noise passes this power once in 400, so faint pulses lose nothing
HEADROOM = 0.4  # amplitudes stay within this share above the knee's, and so powers under twice the knee


@kernel("float32(float32)")
def squeeze(power: np.float32) -> float:
    """The factor for the amplitude of a pulse of this power, so that one loud chirp cannot pass for many."""
    share = np.sqrt(np.float32(KNEE) / max(power, np.float32(KNEE)))
    return share * (np.float32(1 + HEADROOM) - np.float32(HEADROOM) * share)


@helper
def _unit_gain(row: np.ndarray) -> Any:
    energy = energy_of(row)
    return every(min(np.sqrt(len(row) / energy), 1e38) if energy > 0 else 0)


@helper
def _factors(pulses: Any) -> Any:
    share = root(every(KNEE) / larger(pulses * pulses + swap_parts(pulses * pulses), every(KNEE)))
    return share * (every(1) + every(HEADROOM) * (every(1) - share))


@helper
def _squeezed(a: Any, b: Any) -> tuple[Any, Any]:
    real, imag = deal(a, b)
    if not any_above(real * real + imag * imag, np.float32(KNEE)):  # nearly always
        return a, b
    return a * _factors(a), b * _factors(b)


@helper
def _copy_row(pulses: np.ndarray, first: int, rows: np.ndarray, row: int) -> None:
    width = rows.shape[1]
    gain = _unit_gain(pulses[first : first + width])
    for i in range(0, width, 2 * LANES):
        early, late = _squeezed(load(pulses, first + i) * gain, load(pulses, first + i + LANES) * gain)
        store(rows, row * width + i, early)
        store(rows, row * width + i + LANES, late)


@kernel("void(complex64[::1], complex64[::1], complex64[::1], complex64[:, ::1])")
def correlate_rows(samples: np.ndarray, response: np.ndarray, table: np.ndarray, rows: np.ndarray) -> None:
    """The template is a row long, and the samples run a row past the last. Whole transforms must fill the rows."""
    width, work = rows.shape[1], np.empty_like(response)
    per_transform = len(work) // width - 1
    for first in range(0, len(rows), per_transform):
        convolve(samples[first * width :], response, table, work, rows[first])
        for row in range(per_transform):
            _copy_row(work, row * width, rows, first + row)


@helper
def _fill_row(pulses: np.ndarray, first: int, weights: np.ndarray, rows: np.ndarray, row: int) -> None:
    size = rows.shape[1] // 2
    gain = _unit_gain(pulses[first : first + size])
    near, middle, far = gain * every(weights[0]), gain * every(weights[1]), gain * every(weights[2])
    for i in range(0, size, LANES):
        at = first + i
        odd = (load(pulses, at) + load(pulses, at + 1)) * near + (load(pulses, at - 1) + load(pulses, at + 2)) * middle
        even, odd = _squeezed(load(pulses, at) * gain, odd + (load(pulses, at - 2) + load(pulses, at + 3)) * far)
        early, late = alternate_pairs(*trade_2(even, odd))
        store(rows, 2 * (row * size + i), early)
        store(rows, 2 * (row * size + i) + LANES, late)


@kernel("void(complex64[::1], complex64[::1], complex64[::1], float32[::1], complex64[:, ::1])")
def correlate_sparse_rows(
    samples: np.ndarray, response: np.ndarray, table: np.ndarray, weights: np.ndarray, rows: np.ndarray
) -> None:
    """The same from samples at half the rows' rate. Odd columns are the three pairs around them, so weighted."""
    size, padded = rows.shape[1] // 2, np.empty(len(response) + LANES, np.complex64)
    work, per_transform = padded[LANES:], len(response) // size - 1
    for first in range(0, len(rows), per_transform):
        convolve(samples[first * size :], response, table, work, rows[first])
        store(padded, 0, load(work, len(work) - LANES))  # the lags just before the first lack only a few samples
        for row in range(per_transform):
            _fill_row(padded, LANES + row * size, weights, rows, first + row)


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
