"""The detector's second stage: a search along each candidate for the frequency and drift that add it up in phase."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import cache

import numpy as np

from sfstream.kernels.compression import squeeze
from sfstream.kernels.fft import bit_reversed, twiddles
from sfstream.kernels.strips import SIDE_COLUMNS, STRIP_COLUMNS, fill_strips, median_spectrum
from sfstream.phy.modem import CODING_RATES
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.detection.courses import PAIR_CHIRPS, Crystals, piece_search
from sfstream.rx.detection.integration import trials_per_chirp
from sfstream.rx.detection.whole_fit import whole_search
from sfstream.rx.items import Preamble, Window

PIECE_CHIRPS = 16  # the longest that tries every course, since the work grows with its square
WHOLE_SHORTFALL = 5.5  # pieces that fall further short of the threshold seldom make a whole that passes it
CONVINCING = 12.0  # pieces this far above the threshold guide `sync` well enough as they are
CLUTTER_COLUMNS = 32  # their median ignores a dozen preambles, and varies in noise by 0.22 of one column's sd
CLUTTER_RATIO = 15.0  # periodic interference is this many times its median in one column of 30,000
REPEATED_SDS = 3.5  # a steady preamble's pulses seem so periodic less than once in a thousand


class Confirmer:
    """Keeps enough rows to read any candidate's pulses, and judges them."""

    def __init__(self, sf: int, chirp_s: float, max_drift: float, history_rows: int, coherent: bool) -> None:
        self._sf, self._crystals, self._coherent = sf, Crystals(max_drift, chirp_s), coherent
        self._history, self._width, self._pulses = history_rows, 2 * 2**sf, SampleBuffer()

    def push(self, rows: np.ndarray, first_row: int) -> None:
        self._pulses.append(first_row * self._width, rows.reshape(-1))
        self._pulses.forget_before((first_row - self._history - 1) * self._width)

    def let_go(self) -> None:
        """Of a batch's early rows, so that the next batch can have its memory while that is still in the cache."""
        start, pulses = self._pulses.chunks[-1]
        if len(pulses) > 2 * (kept := (self._history + 1) * self._width):
            self._pulses = SampleBuffer()
            self._pulses.append(start + len(pulses) - kept, pulses[-kept:].copy())

    def confirm(self, candidates: np.ndarray, window: Window, threshold: float) -> list[Preamble]:
        """Those of one window's candidates that reach this significance, the best first."""
        chirps = window.chirps
        walk = candidates["slope"] * (chirps - 1)
        lines = np.column_stack([candidates["row"], candidates["column"] - walk, candidates["column"] + walk])
        passed = sorted(self._passing(lines, window, threshold), key=lambda each: -each[0].significance)
        clutter = {row: self._clutter(row, chirps) for row in {row for _, row in passed}}
        preambles, taken = [], Counter[float]()
        for found, row in passed:
            # Each costs an acquisition, so a step reports only so many: 3 to 15, as more preambles fit a longer window.
            if taken[row] < 3 + chirps // 10 and not _is_clutter(clutter[row], found):
                taken[row] += 1
                preambles.append(found)
        return preambles

    def _passing(self, lines: np.ndarray, window: Window, threshold: float) -> Iterator[tuple[Preamble, float]]:
        """Each line's most significant fit, with its first row."""
        chirps, strips = window.chirps, self._strips(lines, window.chirps)
        pulses, crystals = np.ascontiguousarray(strips[:, :, SIDE_COLUMNS]), self._crystals
        log_lines = math.log(trials_per_chirp(window, self._sf) / crystals.chirp_s)
        has_whole, pieces = self._coherent and chirps > PIECE_CHIRPS, {}
        pairs = piece_search(chirps, PAIR_CHIRPS, crystals).fits(pulses, log_lines, threshold)
        if self._coherent:
            least = threshold - WHOLE_SHORTFALL * has_whole
            pieces = piece_search(chirps, min(PIECE_CHIRPS, chirps), crystals).fits(pulses, log_lines, least)
        for index in sorted(pairs | pieces):
            best, powers = max(each[index] for each in (pairs, pieces) if index in each), np.abs(pulses[index]) ** 2
            if _is_uneven(powers):
                continue
            row, *ends = lines[index].tolist()
            if has_whole and index in pieces and best.significance < threshold + CONVINCING:
                whole = whole_search(chirps, crystals).best(strips[index], ends, pieces[index], log_lines, threshold)
                best, ends = max((best, ends), whole)
            if best.significance >= threshold and not is_repeated_payload(np.sqrt(powers)):
                start_chip, slope = (row * self._width + ends[0]) / 2, (ends[1] - ends[0]) / (2 * chirps - 2)
                jerk = best.jerk if best.coherence_chirps > PIECE_CHIRPS else None
                hints = slope, best.doppler % 1, best.drift, best.coherence_chirps, jerk
                yield Preamble(start_chip, chirps, float(powers.sum()) / chirps - 1, best.significance, *hints), row

    def _strips(self, lines: np.ndarray, chirps: int) -> np.ndarray:
        strips = np.zeros((len(lines), chirps, STRIP_COLUMNS), np.complex64)
        for start, pulses in self._pulses.chunks:
            fill_strips(pulses, start, self._width, lines, strips)
        return strips

    def _clutter(self, row: float, chirps: int) -> list[float]:
        """At each frequency, the SNR of what is steady in most columns: periodic interference fills them all."""
        strips, length = self._strips(np.add(_comb(self._width), (row, 0, 0)), chirps), min(chirps, PIECE_CHIRPS)
        medians, count = np.empty(points := 2 * PIECE_CHIRPS), chirps // length
        median_spectrum(strips, length, twiddles(points), bit_reversed(points), medians)
        noise = count + math.sqrt(count)  # and over four sds of its median
        return [(median / length - noise) / chirps for median in medians.tolist()]


@cache
def _comb(width: int) -> np.ndarray:
    """Lines straight down from row 0, spread over the columns."""
    return np.outer(np.arange(CLUTTER_COLUMNS) * (width // CLUTTER_COLUMNS - 1), [0.0, 1.0, 1.0])


def _is_uneven(powers: np.ndarray) -> bool:
    """A repeated payload chirp fills one row in five or fewer. A preamble's kurtosis is within 3 sds of noise's."""
    return bool(powers @ powers * len(powers) >= (2 + 3 * 2 / math.sqrt(len(powers))) * powers.sum() ** 2)


def is_repeated_payload(amplitudes: np.ndarray) -> bool:
    """Whether a line's pulses come once a block. Nothing else tells of a packet that has lost its start.

    Fading, and a preamble that fills only part of a window, make nearer pulses alike too.
    """
    if len(amplitudes) <= 2 * CODING_RATES[-1]:
        return False
    uneven = amplitudes - amplitudes.mean()
    alike = np.correlate(uneven, uneven, "full")[len(uneven) - 1 :].tolist()
    periodic = max(alike[chirps] + alike[2 * chirps] for chirps in CODING_RATES) - max(0, alike[2] + alike[3])
    return bool(periodic > REPEATED_SDS * math.sqrt(2 / len(uneven)) * alike[0])


def _is_clutter(clutter: list[float], found: Preamble) -> bool:
    """Whether the interference within a fit's resolution of its frequency could be this loud in one column."""
    bins = len(clutter)
    middle, reach = round(found.doppler * bins), math.ceil(bins / (2 * found.coherence_chirps))
    power = CLUTTER_RATIO * max(clutter[i % bins] for i in range(middle - reach, middle + reach + 1))
    return power > 0 and found.snr < power * squeeze(power) ** 2
