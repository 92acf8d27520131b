"""The line, frequency and drift that best add a strip's pulses in phase, over ever longer coherence lengths.

A fit's statistic is the power of each piece of one coherence length, summed over the pieces. Each lane follows one
line, removes one drift and takes the pieces' spectra. Nearby drifts share those, and only line the pieces up anew.
"""

from functools import cache

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.fft import bit_reversed, butterflies, twiddles
from sfstream.kernels.gamma_tail import significance_of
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
from sfstream.kernels.strips import SIDE_COLUMNS, column_at

# A stage of the search: its coherence length, the drifts that it tries on each side, whether it refines the best fit so
# far or starts from no drift, ln of noise's trials, and the significances between which a fit is worth this stage.
LENGTH, DRIFTS, REFINES, LOG_TRIALS, LOWEST, HIGHEST = range(6)
# A fit: cycles per row in the middle, cycles per row squared, and the line's first and last column.
SIGNIFICANCE, DOPPLER, DRIFT, COHERENCE, FIRST, LAST, POWER = range(7)
# A refining stage moves each end of the line by a third of a chip either way. Two such moves stay within the strip.
NUDGES = tuple((first, last) for first in (0.0, -0.7, 0.7) for last in (0.0, -0.7, 0.7))


@cache
def transforms(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """For each coherence length 2^n up to `rows`, in row n: twiddles and order of a twice-oversampled FFT."""
    tables = np.zeros((rows.bit_length(), len(twiddles(2 * rows * LANES))), np.complex64)
    orders = np.zeros((rows.bit_length(), 2 * rows), np.int64)
    for n in range(rows.bit_length()):
        table = twiddles(2 * 2**n * LANES, interleaved=True)
        tables[n, : len(table)], orders[n, : 2 * 2**n] = table, bit_reversed(2 * 2**n)
    return tables, orders


@kernel("float64(float64, float64)")
def drift_penalty(drift: float, typical: float) -> float:
    """-ln of a prior that is flat up to the typical drift, and gives each octave beyond it the same weight."""
    return 0.5 * np.log1p((drift / typical) ** 2) if typical else 0.0


@helper
def _remove_drifts(pulses: np.ndarray, steps: np.ndarray) -> None:
    """In place, about the middle row. Each lane's step is e^(-2 pi j drift)."""
    middle = len(pulses) // 2
    turn, step, growth = splat(1 + 0j), load(steps, 0), load(steps, 0)
    for i in range(0, middle, LANES):
        for at in (middle + i, middle - LANES - i):
            store(pulses, at, times(load(pulses, at), turn))
        turn, step = times(turn, step), times(step, growth)


@helper
def _spectra(
    pulses: np.ndarray, length: int, table: np.ndarray, order: np.ndarray, spectra: np.ndarray, powers: np.ndarray
) -> None:
    """Each piece's power spectrum, and its first bin once more. A bin is LANES floats, in the order of PLANAR_LANES."""
    rows, bins = len(pulses) // LANES, 2 * length
    for first in range(0, rows, length):
        for i in range(first, first + length):
            store(spectra, (first + i) * LANES, load(pulses, i * LANES))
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


@helper
def _along(strip: np.ndarray, line: np.ndarray, first: float, last: float, out: np.ndarray) -> None:
    """The pulses of a line near the strip's own."""
    for row in range(len(strip)):
        aside = column_at(first, last, row, len(strip)) - column_at(line[1], line[2], row, len(strip))
        out[row] = strip[row, np.uint64(SIDE_COLUMNS + aside)]


@helper
def _best_fit(
    series: np.ndarray,
    length: int,
    middle: float,
    drifts: int,
    typical_drift: float,
    table: np.ndarray,
    order: np.ndarray,
    work: np.ndarray,
    shifts: np.ndarray,
) -> tuple[float, int, float, float]:
    """The best statistic less its drift's penalty, and its series, frequency and drift."""
    (lines, rows), count = series.shape, 2 * drifts + 1
    step, pulses, steps, bins = 1 / (length * rows), work[2, : rows * LANES], work[2, -LANES:], 2 * length
    totals, powers, shifts = work[0].view(np.float32), work[1].view(np.float32), shifts[: rows // length]
    # Drifts that share spectra stay within 1 / length² of their lane's, which costs under 0.25 dB.
    shared = min(2 * rows // length - 1, count, -(-count * lines // LANES))
    best = 0.0, 0, 0.0, 0.0
    for base in range(0, -(-count // shared) * lines, LANES):
        for lane in range(LANES):
            group, line = divmod(base + lane, lines)
            radians = -2 * np.pi * (middle + (group * shared + (shared - 1) / 2 - drifts) * step)
            steps[lane] = complex(np.cos(radians), np.sin(radians))
            for row in range(rows):
                pulses[np.uint64(row * LANES + lane)] = series[np.uint64(line), row]
        _remove_drifts(pulses, steps)
        _spectra(pulses, length, table, order, work[0], powers)
        for offset in range(shared):
            for piece in range(len(shifts)):  # the frequency that this further drift has reached in it
                cycles = (offset - (shared - 1) / 2) * step * (piece - (len(shifts) - 1) / 2) * length
                shifts[piece] = int(np.floor(cycles * bins + 0.5))
            for first in range(0, bins * LANES * _line_up(powers, bins, shifts, np.float32(best[0]), totals), FLOATS):
                for at in range(first, first + FLOATS * any_above(load(totals, first), np.float32(best[0]))):
                    if totals[at] > best[0]:
                        group, line = divmod(base + PLANAR_LANES[at % LANES], lines)
                        drift = middle + (group * shared + offset - drifts) * step
                        score = totals[at] - drift_penalty(drift, typical_drift)
                        if score > best[0] and group * shared + offset < count:
                            best = score, line, at // LANES / bins, drift
    return best


@kernel(
    "float64[:, ::1](complex64[:, :, ::1], float64[:, ::1], float64[:, ::1], float64, float64, complex64[:, ::1],"
    " int64[:, ::1])"
)
def search(
    strips: np.ndarray,
    lines: np.ndarray,
    stages: np.ndarray,
    typical_drift: float,
    max_kurtosis: float,
    tables: np.ndarray,
    orders: np.ndarray,
) -> np.ndarray:
    """Each strip's most significant fit in any stage. One whose line has too uneven a power gets none: -inf."""
    rows = strips.shape[1]
    fits, series = np.zeros((len(strips), POWER + 1)), np.empty((len(NUDGES), rows), np.complex64)
    work, shifts = np.empty((3, 2 * rows * LANES), np.complex64), np.empty(rows, np.int64)
    for index in range(len(strips)):
        strip, line, fit = strips[index], lines[index], fits[index]
        total = squares = 0.0
        for row in range(rows):
            power = strip[row, SIDE_COLUMNS].real ** 2 + strip[row, SIDE_COLUMNS].imag ** 2
            total, squares = total + power, squares + power * power
        fit[SIGNIFICANCE], fit[FIRST], fit[LAST], fit[POWER] = -np.inf, line[1], line[2], total / rows
        for stage in stages:
            if squares * rows >= max_kurtosis * total**2 or not stage[LOWEST] <= fit[SIGNIFICANCE] < stage[HIGHEST]:
                continue
            length, level = int(stage[LENGTH]), round(np.log2(stage[LENGTH]))
            tried, middle = (series, fit[DRIFT]) if stage[REFINES] else (series[:1], 0.0)
            for i in range(len(tried)):
                _along(strip, line, fit[FIRST] + NUDGES[i][0], fit[LAST] + NUDGES[i][1], tried[i])
            score, nudge, doppler, drift = _best_fit(
                tried, length, middle, int(stage[DRIFTS]), typical_drift, tables[level], orders[level], work, shifts
            )
            significance = significance_of(score, rows / length) - stage[LOG_TRIALS]
            if significance > fit[SIGNIFICANCE]:
                fit[SIGNIFICANCE], fit[DOPPLER], fit[DRIFT], fit[COHERENCE] = significance, doppler, drift, length
                fit[FIRST], fit[LAST] = fit[FIRST] + NUDGES[nudge][0], fit[LAST] + NUDGES[nudge][1]
    return fits
