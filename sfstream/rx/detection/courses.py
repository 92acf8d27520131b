"""How a preamble's carrier may run over a window, and the search for the course that adds its pieces in phase.

Time is in rows from the window's middle: a course turns the pulses by drift t²/2 + jerk t³/6 cycles.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sfstream.kernels import coherent_search
from sfstream.kernels.gamma_tail import significance_of
from sfstream.kernels.lanes import LANES
from sfstream.rx.statistics import threshold
from sfstream.rx.tracking.priors import SETTLING_S, SETTLING_SPREAD

PAIR_CHIRPS = 2  # the coherence length that outlasts fading
PAIR_TRIALS = 8  # measured in noise: the sum of many pairs peaks so much more often than its grid suggests
MOST_DRIFTS = 256  # on each side of zero: 460 Hz/s for the longest window at SF12 and 250 kHz. It bounds the work.
TYPICAL_DRIFT = 0.15  # of the largest. Less favours steady crystals, at the cost of those that drift.
JERK_STEP, JERK_SDS, MOST_JERKS = 12.0, 1.6, 3  # a step, times a piece's length and the window's squared, costs 5%


class Crystals(NamedTuple):
    """What a search believes of them."""

    max_drift: float  # bins per chirp
    chirp_s: float

    def drift_penalties(self, drifts: np.ndarray) -> np.ndarray:
        """-ln of a prior that is flat up to the typical drift, and gives each octave beyond it the same weight."""
        return np.log1p((drifts / (TYPICAL_DRIFT * self.max_drift or 1)) ** 2) / 2

    def jerks(self, drifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd for each drift, which dies away as the crystal warms."""
        means = -drifts * self.chirp_s / SETTLING_S
        return means, SETTLING_SPREAD * np.abs(means)


class Fit(NamedTuple):
    significance: float
    doppler: float  # the slope of a straight line through its phases
    drift: float
    jerk: float
    coherence_chirps: int


class PieceSearch:
    """Over every course, for pieces of one length."""

    def __init__(self, rows: int, length: int, crystals: Crystals) -> None:
        self._rows, self._length, step = rows, length, 1 / (length * rows)
        count = 2 * min(MOST_DRIFTS, round(crystals.max_drift / step)) + 1
        # Drifts that share spectra stay within 1 / length² of their course's, which costs under 0.25 dB.
        shared = min(2 * rows // length - 1, -(-count // LANES)) | 1
        groups = -(-count // shared) | 1
        middles, offsets = step * shared * (np.arange(groups) - groups // 2), step * (np.arange(shared) - shared // 2)
        courses = []
        for drift, mean, sd in zip(middles, *crystals.jerks(middles), strict=True):
            many = min(max(1, math.ceil(2 * JERK_SDS * sd * length * rows**2 / JERK_STEP)), MOST_JERKS)
            courses += [(drift, mean + JERK_SDS * sd * ((2 * i + 1) / many - 1), math.log(many)) for i in range(many)]
        drifts, jerks, penalties = np.array(courses + [(0, 0, math.inf)] * (-len(courses) % LANES)).T
        all_drifts, t = np.add.outer(drifts, offsets), np.arange(rows) - (rows - 1) / 2
        penalties = penalties[:, None] + crystals.drift_penalties(all_drifts)
        penalties[np.abs(all_drifts) > count / 2 * step] = math.inf
        self._log_trials = math.log(length * np.exp(-penalties).sum() * (PAIR_TRIALS if length == PAIR_CHIRPS else 1))
        cycles = (np.outer(drifts, t**2 / 2) + np.outer(jerks, t**3 / 6)).reshape(-1, LANES, rows).swapaxes(1, 2)
        shifts = np.floor(np.outer(offsets, t.reshape(-1, length).mean(axis=1)) * 2 * length + 0.5).astype(np.int64)
        unturns = np.exp(-2j * np.pi * cycles).astype(np.complex64, order="C")
        self._drifts, self._jerks = all_drifts, jerks
        self._tables = unturns, shifts, penalties.astype(np.float32), *coherent_search.transform(length)

    def fits(self, lines: np.ndarray, log_lines: float, least: float) -> dict[int, Fit]:
        """By number, of the lines that reach this significance. Noise makes e^`log_lines` lines in a second."""
        found, fits, rows = coherent_search.search(lines, *self._tables), {}, self._rows
        pieces, log_trials = rows // self._length, self._log_trials + log_lines
        is_passed = found[:, coherent_search.SCORE] >= _least_score(least + log_trials, pieces)
        for index in np.flatnonzero(is_passed).tolist():
            score, doppler, course, line_up = found[index].tolist()
            drift, jerk = self._drifts[int(course), int(line_up)].item(), self._jerks[int(course)].item()
            significance = significance_of(score, pieces) - log_trials
            fits[index] = Fit(significance, doppler + jerk * rows**2 / 40, drift, jerk, self._length)
        return fits


@lru_cache(maxsize=1024)
def _least_score(significance: float, pieces: int) -> float:
    return threshold(max(significance, 3), pieces)[0]


piece_search = lru_cache(maxsize=256)(PieceSearch)
