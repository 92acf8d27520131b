"""The frequency and course that best add a line's pulses in phase, over pieces of one coherence length.

A fit's statistic is the power of each piece, summed over the pieces. Each lane removes one course of the carrier and
takes the pieces' spectra. Nearby drifts share those, and only line the pieces up anew.
"""

from functools import cache

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.fft import bit_reversed, butterflies, twiddles
from sfstream.kernels.lanes import (
    FLOATS,
    LANES,
    PLANAR_LANES,
    any_above,
    every,
    larger,
    load,
    splat,
    store,
    swap_4,
    times,
)

# A fit: its statistic less its penalty, cycles per row in the middle, and the numbers of its course and its line-up.
SCORE, DOPPLER, COURSE, LINE_UP = range(4)


@cache
def transform(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Twiddles and order of a piece's twice-oversampled FFT."""
    return twiddles(2 * length * LANES, interleaved=True), bit_reversed(2 * length)


@helper
def _spectra(
    pulses: np.ndarray,
    unturns: np.ndarray,
    table: np.ndarray,
    order: np.ndarray,
    spectra: np.ndarray,
    powers: np.ndarray,
) -> None:
    """Each piece's power spectrum, and its first bin once more. A bin is LANES floats, in the order of PLANAR_LANES."""
    rows, bins, length = len(pulses), len(order), len(order) // 2
    for first in range(0, rows, length):
        for i in range(first, first + length):
            store(spectra, (first + i) * LANES, times(load(unturns, i * LANES), splat(pulses[i])))
            store(spectra, (first + i + length) * LANES, splat(0j))
    butterflies(spectra, bins * LANES, table)
    scale = every(1 / length)
    for piece in range(rows // length):
        for k in range(bins + 1):  # each overwrites half of the last
            parts = load(spectra, (piece * bins + order[np.uint64(k & bins - 1)]) * LANES)
            store(powers, (piece * (bins + 1) + k) * LANES, (parts * parts + swap_4(parts * parts)) * scale)


@helper
def _line_up(powers: np.ndarray, bins: int, shifts: np.ndarray, limit: np.float32, totals: np.ndarray) -> bool:
    """Sum the pieces' spectra, each shifted by so many bins. Says whether any sum is above the limit."""
    highest = splat(0j)
    for k in range(0, bins, 4):
        low = high = splat(0j)
        for piece in range(len(shifts)):
            first, at = piece * (bins + 1), k + shifts[piece]
            low = low + load(powers, (first + (at & bins - 1)) * LANES)
            high = high + load(powers, (first + (at + 2 & bins - 1)) * LANES)
        store(totals, k * LANES, low)
        store(totals, (k + 2) * LANES, high)
        highest = larger(highest, larger(low, high))
    return bool(any_above(highest, limit))


@kernel(
    "float64[:, ::1](complex64[:, ::1], complex64[:, :, ::1], int64[:, ::1], float32[:, ::1], complex64[::1],"
    " int64[::1])"
)
def search(
    lines: np.ndarray,
    unturns: np.ndarray,
    shifts: np.ndarray,
    penalties: np.ndarray,
    table: np.ndarray,
    order: np.ndarray,
) -> np.ndarray:
    """Each line's best fit.

    `unturns` removes the courses, as (courses / LANES, rows, LANES). `shifts` has each line-up's bins for each piece,
    and `penalties` is (courses, line-ups).
    """
    fits, work = np.zeros((len(lines), LINE_UP + 1)), np.empty((2, 2 * lines.shape[1] * LANES), np.complex64)
    totals, powers, bins = work[0].view(np.float32), work[1].view(np.float32), len(order)
    for index in range(len(lines)):
        fit = fits[index]
        for batch in range(len(unturns)):
            _spectra(lines[index], unturns[batch], table, order, work[0], powers)
            for line_up in range(len(shifts)):
                least = np.float32(np.inf)
                for lane in range(LANES):
                    least = min(least, penalties[batch * LANES + lane, line_up])
                least += np.float32(fit[SCORE])
                is_passed = _line_up(powers, bins, shifts[line_up], least, totals)
                for first in range(0, bins * LANES if is_passed else 0, FLOATS):
                    for at in range(first, first + FLOATS * any_above(load(totals, first), least)):
                        course = batch * LANES + PLANAR_LANES[at % LANES]
                        score = totals[at] - penalties[course, line_up]
                        if score > fit[SCORE]:
                            fit[SCORE], fit[DOPPLER] = score, at // LANES / bins
                            fit[COURSE], fit[LINE_UP] = course, line_up
    return fits
