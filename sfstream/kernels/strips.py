"""The pulses along straight lines through rows. A line is given by its first row, and its first and last column."""

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.fft import forward

SIDE_COLUMNS = 2  # a strip holds so many on each side of its line
STRIP_COLUMNS = 2 * SIDE_COLUMNS + 1


@helper
def column_at(first: float, last: float, row: int, rows: int) -> int:
    return int(np.floor(first + (last - first) * (row / (rows - 1)) + 0.5))


@kernel("void(complex64[::1], int64, int64, float64[:, ::1], complex64[:, :, ::1])")
def fill_strips(pulses: np.ndarray, start: int, width: int, lines: np.ndarray, strips: np.ndarray) -> None:
    """Copy what these pulses, from flat index `start` on, hold of each strip. A row runs on into the next."""
    rows = strips.shape[1]
    for line in range(len(lines)):
        top = int(lines[line, 0])
        for row in range(max(0, start // width - 1 - top), min(rows, (start + len(pulses)) // width + 1 - top)):
            at = (top + row) * width + column_at(lines[line, 1], lines[line, 2], row, rows) - SIDE_COLUMNS - start
            for i in range(max(0, -at), min(STRIP_COLUMNS, len(pulses) - at)):
                strips[line, row, i] = pulses[at + i]


@kernel("void(complex64[:, :, ::1], int64, complex64[::1], int64[::1], float64[::1])")
def median_spectrum(strips: np.ndarray, length: int, table: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    """Over the strips, of the power spectrum along each one's line, summed over pieces of this length."""
    spectrum, powers = np.empty(len(out), np.complex64), np.zeros((len(out), len(strips)), np.float32)
    for line in range(len(strips)):
        for first in range(0, strips.shape[1], length):
            for i in range(len(out)):
                spectrum[i] = strips[line, first + i, SIDE_COLUMNS] if i < length else np.complex64(0)
            forward(spectrum, table, False)
            for i in range(len(out)):
                powers[i, line] += spectrum[i].real ** 2 + spectrum[i].imag ** 2
    for i in range(len(out)):
        median = np.float32(0)
        for line in range(len(strips)):
            below = np.int32(0)
            for other in range(len(strips)):
                below = np.int32(below + (powers[i, other] < powers[i, line]))
            median = max(median, powers[i, line] * np.float32(below <= len(strips) // 2))
        out[order[i]] = median
