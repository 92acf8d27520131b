"""How sparse each chirp slope makes the spectra of windows, and where in the band their peaks lie.

Times `scale`, samples must be safe to square. Row 0 of `references` is all ones, for a steady tone. `sizes` gives each
row a number that is the same for up- and down-chirps, and a set of those is a bit mask.
"""

import numpy as np

from sfstream.kernels.compiled import helper, kernel
from sfstream.kernels.fft import forward
from sfstream.kernels.lanes import LANES, every, load, splat, store, swap_4, times, total
from sfstream.kernels.moments import WINDOW

TONE = 0
WINDOWS_PER_PROBE = 8  # 16 SF7 chirps: no packet is shorter
# Over the sparsity without dechirping, which allows for coloured noise. Noise's varies by 4.4% from window to window.
CONTRAST = 1.3
TONE_SPARSITY = 16.0  # noise has 2 and a pure tone WINDOW, so this is a tone with a sixth of the power
PIECE_BINS = 64  # of which a wanted chirp sweeps 32
CLEAR_PEAK = 12.0  # over the mean bin: noise reaches it in under one spectrum of 2,000


@helper
def _dechirp(samples: np.ndarray, first: int, scale: np.float32, reference: np.ndarray, out: np.ndarray) -> None:
    for i in range(0, len(out), LANES):
        store(out, i, times(load(samples, first + i) * every(scale), load(reference, i)))


@helper
def _fourth_powers(spectrum: np.ndarray, table: np.ndarray) -> float:
    forward(spectrum, table, True)
    squares = splat(0j)
    for i in range(0, WINDOW, LANES):
        parts = load(spectrum, i) * load(spectrum, i)
        powers = parts + swap_4(parts)  # in both halves of the planar vector
        squares = squares + powers * powers
    return (np.float64(total(squares).real) + np.float64(total(squares).imag)) / 2


@kernel("int64(complex64[::1], float32, float64[::1], float64[::1], complex64[:, ::1], int64[::1], complex64[::1])")
def probe(
    samples: np.ndarray,
    scale: np.float32,
    powers: np.ndarray,
    levels: np.ndarray,
    references: np.ndarray,
    sizes: np.ndarray,
    table: np.ndarray,
) -> int:
    """The sizes that win the loudest of every few windows that have power, and with any of them the tone's."""
    spectrum, found, seen, loudest = np.empty(WINDOW, np.complex64), 0, 0, -1
    for window in range(len(powers)):
        if powers[window] > 0:
            seen, loudest = seen + 1, window if loudest < 0 or levels[window] > levels[loudest] else loudest
        if loudest < 0 or (seen % WINDOWS_PER_PROBE and window + 1 < len(powers)):
            continue
        winner, to_beat = -1, 0.0
        for row in range(len(references)):
            _dechirp(samples, loudest * WINDOW, scale, references[row], spectrum)
            score = _fourth_powers(spectrum, table)
            if row == TONE:
                flat, to_beat = WINDOW**3 * (powers[loudest] * scale * scale) ** 2, CONTRAST * score
                winner = TONE if score > TONE_SPARSITY * flat else -1
            elif score > to_beat:
                winner, to_beat = row, score
        found, loudest = found | (1 << sizes[TONE] | 1 << sizes[winner]) * (winner >= 0), -1
    return found


@kernel(
    "void(complex64[::1], float32, float64[::1], int64, complex64[:, ::1], int64[::1], complex64[::1], int64[::1],"
    " float64[::1])"
)
def challenge(
    samples: np.ndarray,
    scale: np.float32,
    powers: np.ndarray,
    tried: int,
    references: np.ndarray,
    sizes: np.ndarray,
    table: np.ndarray,
    labels: np.ndarray,
    to_beat: np.ndarray,
) -> None:
    """Label each window that has power with any row of these sizes that beats its score. The tone sets that first.

    A window's neighbours count too, so that loud ones outvote a packet's partly filled edge.
    """
    spectrum, count = np.empty(WINDOW, np.complex64), len(powers)
    scores, flats = np.zeros(count + 2), np.zeros(count + 2)
    for row in range(len(references)):
        if not tried >> sizes[row] & 1:
            continue
        for window in range(count):
            if powers[window] > 0:
                _dechirp(samples, window * WINDOW, scale, references[row], spectrum)
                scores[window + 1] = _fourth_powers(spectrum, table)
                flats[window + 1] = WINDOW**3 * (powers[window] * scale * scale) ** 2
        for window in range(count):
            score = (scores[window] + scores[window + 1] + scores[window + 2]) * (powers[window] > 0)
            if row == TONE:
                is_tone = score > TONE_SPARSITY * (flats[window] + flats[window + 1] + flats[window + 2])
                labels[window], to_beat[window] = TONE if is_tone else -1, CONTRAST * score
            elif score > to_beat[window]:
                labels[window], to_beat[window] = row, score


@kernel("void(complex64[::1], float32, int64[::1], complex64[:, ::1], complex64[::1], int64[::1], int64[:, ::1])")
def count_peaks(
    samples: np.ndarray,
    scale: np.float32,
    labels: np.ndarray,
    references: np.ndarray,
    table: np.ndarray,
    order: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add each piece of the labelled windows, at its peak's frequency, to row 0, and to row 1 if that peak is clear."""
    spectrum, powers = np.empty(PIECE_BINS, np.complex64), np.empty(PIECE_BINS, np.float32)
    parts, bits = spectrum.view(np.float32), powers.view(np.int32)
    for first in range(0, len(labels) * WINDOW, PIECE_BINS):
        _dechirp(samples, first, scale, references[labels[first // WINDOW]], spectrum)
        forward(spectrum, table, False)
        energy, highest = np.float32(0), np.int32(0)
        for i in range(PIECE_BINS):
            powers[i] = parts[2 * i] ** 2 + parts[2 * i + 1] ** 2
            energy += powers[i]
        for i in range(PIECE_BINS):  # positive floats order like their bits, and the lowest are given to the place
            highest = max(highest, np.int32(bits[i] & -PIECE_BINS | i))
        peak = highest & PIECE_BINS - 1
        counts[0, order[peak]] += 1
        counts[1, order[peak]] += PIECE_BINS * powers[peak] > CLEAR_PEAK * energy
