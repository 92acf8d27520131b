"""The detector's second stage: a search along each candidate for the frequency and drift that add it up in phase."""

import math
from collections import Counter
from functools import cache, lru_cache

import numpy as np

from sfstream.kernels import coherent_search as fit
from sfstream.kernels.compression import squeeze
from sfstream.kernels.fft import bit_reversed, twiddles
from sfstream.kernels.strips import SIDE_COLUMNS, STRIP_COLUMNS, fill_strips, median_spectrum
from sfstream.phy.modem import CODING_RATES
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.detection.integration import trials_per_chirp
from sfstream.rx.items import Preamble, Window

PAIR_CHIRPS = 2  # the coherence length that outlasts fading
PAIR_TRIALS = 8  # measured in noise: the sum of many pairs peaks so much more often than its grid suggests
FULL_SEARCH_CHIRPS = 16  # the longest that tries every drift, since the work grows with its square
MOST_DRIFTS = 256  # on each side of zero: 460 Hz/s for the longest window at SF12 and 250 kHz. It bounds the work.
TYPICAL_DRIFT = 0.15  # of the largest. Less favours steady crystals, at the cost of those that drift.
# A fit goes on to half the window's length, and then to all of it, if its significance is within so much below the
# threshold; those stages try so many drifts on each side of its own. Tuned on 64 to 128 chirps at threshold, for speed.
REFINEMENTS = ((2, 9.0, 11), (1, 5.0, 7))
CONVINCING = 5.0  # a fit this far above the threshold is not refined: sync does that better
CLUTTER_COLUMNS = 32  # their median ignores a dozen preambles, and varies in noise by 0.22 of one column's sd
CLUTTER_RATIO = 15.0  # periodic interference is this many times its median in one column of 30,000
REPEATED_SDS = 3.5  # a steady preamble's pulses seem so periodic less than once in a thousand


class Confirmer:
    """Keeps enough rows to read any candidate's pulses, and judges them."""

    def __init__(self, sf: int, chirp_s: float, max_drift: float, history_rows: int, coherent: bool) -> None:
        self._sf, self._chirp_s, self._max_drift, self._coherent = sf, chirp_s, max_drift, coherent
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
        strips = self._strips(lines, chirps)
        stages = _stages(window, threshold, self._max_drift, self._sf, self._chirp_s, self._coherent)
        # A repeated payload chirp fills one row in five or fewer. A preamble's kurtosis is within 3 sds of noise's.
        max_kurtosis, typical_drift = 2 + 3 * 2 / math.sqrt(chirps), TYPICAL_DRIFT * self._max_drift
        fits = fit.search(strips, lines, stages, typical_drift, max_kurtosis, *fit.transforms(chirps))
        passed = [
            (fits[i].tolist(), float(lines[i, 0]))
            for i in np.flatnonzero(fits[:, fit.SIGNIFICANCE] >= threshold)
            if chirps <= 2 * CODING_RATES[-1] or not is_repeated_payload(np.abs(strips[i, :, SIDE_COLUMNS]))
        ]
        clutter = {row: self._clutter(row, chirps) for row in {row for _, row in passed}}
        preambles, taken = [], Counter[float]()
        for (significance, doppler, drift, coherence, first, last, power), row in sorted(passed, reverse=True):
            # Each costs an acquisition, so a step reports only so many: 3 to 15, as more preambles fit a longer window.
            if taken[row] < 3 + chirps // 10 and not _is_clutter(clutter[row], power - 1, doppler, coherence):
                taken[row] += 1
                start_chip, slope = (row * self._width + first) / 2, (last - first) / (2 * chirps - 2)
                preambles.append(
                    Preamble(start_chip, chirps, power - 1, significance, slope, doppler, drift, int(coherence))
                )
        return preambles

    def _strips(self, lines: np.ndarray, chirps: int) -> np.ndarray:
        strips = np.zeros((len(lines), chirps, STRIP_COLUMNS), np.complex64)
        for start, pulses in self._pulses.chunks:
            fill_strips(pulses, start, self._width, lines, strips)
        return strips

    def _clutter(self, row: float, chirps: int) -> list[float]:
        """At each frequency, the SNR of what is steady in most columns: periodic interference fills them all."""
        strips, length = self._strips(np.add(_comb(self._width), (row, 0, 0)), chirps), min(chirps, FULL_SEARCH_CHIRPS)
        medians, count = np.empty(points := 2 * FULL_SEARCH_CHIRPS), chirps // length
        median_spectrum(strips, length, twiddles(points), bit_reversed(points), medians)
        noise = count + math.sqrt(count)  # and over four sds of its median
        return [(median / length - noise) / chirps for median in medians.tolist()]


@cache
def _comb(width: int) -> np.ndarray:
    """Lines straight down from row 0, spread over the columns."""
    return np.outer(np.arange(CLUTTER_COLUMNS) * (width // CLUTTER_COLUMNS - 1), [0.0, 1.0, 1.0])


def is_repeated_payload(amplitudes: np.ndarray) -> bool:
    """Whether a line's pulses come once a block. Nothing else tells of a packet that has lost its start.

    Fading, and a preamble that fills only part of a window, make nearer pulses alike too.
    """
    uneven = amplitudes - amplitudes.mean()
    alike = np.correlate(uneven, uneven, "full")[len(uneven) - 1 :].tolist()
    periodic = max(alike[chirps] + alike[2 * chirps] for chirps in CODING_RATES) - max(0, alike[2] + alike[3])
    return bool(periodic > REPEATED_SDS * math.sqrt(2 / len(uneven)) * alike[0])


def _is_clutter(clutter: list[float], snr: float, doppler: float, coherence: float) -> bool:
    """Whether the interference within a fit's resolution of its frequency could be this loud in one column."""
    bins = len(clutter)
    middle, reach = round(doppler * bins), math.ceil(bins / (2 * coherence))
    power = CLUTTER_RATIO * max(clutter[i % bins] for i in range(middle - reach, middle + reach + 1))
    return power > 0 and snr < power * squeeze(power) ** 2


@lru_cache(maxsize=1024)
def _stages(window: Window, threshold: float, max_drift: float, sf: int, chirp_s: float, coherent: bool) -> np.ndarray:
    """The coherence lengths to try, as `coherent_search` describes them."""

    def stage(length: int, shortfall: float = math.inf, near_drifts: int = 0) -> tuple[float, ...]:
        step = 1 / (length * window.chirps)
        drifts = min(MOST_DRIFTS, round(max_drift / step))
        penalties = [fit.drift_penalty(i * step, TYPICAL_DRIFT * max_drift) for i in range(-drifts, drifts + 1)]
        # A stage that refines is charged for every drift, since the one before it chose among them.
        trials = trials_per_chirp(window, sf) / chirp_s * length * np.exp(np.negative(penalties)).sum()
        log_trials = math.log(trials * (PAIR_TRIALS if length == PAIR_CHIRPS else 1))
        if not near_drifts:
            return length, drifts, False, log_trials, -math.inf, math.inf
        return length, min(near_drifts, 2 * drifts), True, log_trials, threshold - shortfall, threshold + CONVINCING

    stages = [stage(PAIR_CHIRPS)]
    if coherent:
        stages.append(stage(min(FULL_SEARCH_CHIRPS, window.chirps)))
        for pieces, shortfall, near_drifts in REFINEMENTS:
            if window.chirps // pieces > FULL_SEARCH_CHIRPS:
                stages.append(stage(window.chirps // pieces, shortfall, near_drifts))
    return np.array(stages, float)
