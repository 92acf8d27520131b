"""A long window added up in one phase: near a fit of its pieces, the best line, course and run of rows.

A course is written in Legendre polynomials over the window, in cycles, so that each costs the same wherever it errs.
"""

import math
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from sfstream.kernels.strips import SIDE_COLUMNS
from sfstream.phy.chirps import phasors
from sfstream.rx.detection.courses import Crystals, Fit

SUMMED_ROWS = 32  # the rows are summed down to so many, within which no course nearby turns far
STEP_CYCLES = np.array([0.24, 0.31, 0.37])  # each costs 0.3 dB on average, which the finer search wins back
REACH_CYCLES = np.array([1.5, 1.4, 0.8])  # covers the grid of the pieces' fit. 60% more detects under 1% more.
NUDGE_COLUMNS = 0.8  # of each end of the line, and then half of that again
NEIGHBOURS_SHARE = 2 / math.pi  # the correlation of noise half a chip apart
RUNS = ((0, 8), (0, 7), (1, 8), (0, 6), (1, 7), (2, 8))  # in eighths of a window, which seldom fits its preamble
WHOLE_TRIALS = 20.0  # for the lines and runs nearby: about 10 in noise at SF12, doubled to spare `sync` false alarms
FINER_LLR = 6.0  # the finer search seldom gains more
_NUDGES = np.array(list(product((0, -1, 1), repeat=2))) * NUDGE_COLUMNS


class _Grid(NamedTuple):
    points: np.ndarray  # (courses, 3)
    unturns: np.ndarray  # (SUMMED_ROWS, courses)

    @classmethod
    def of(cls, steps: np.ndarray, counts: tuple[int, ...]) -> "_Grid":
        """So many steps either way, without the corners."""
        places = np.array(list(product(*(range(-count, count + 1) for count in counts))))
        points = places[((places / (np.array(counts) + 0.75)) ** 2).sum(axis=1) <= 1] * steps
        return cls(points, phasors(-_polynomials(SUMMED_ROWS) @ points.T))


@cache
def _polynomials(rows: int) -> np.ndarray:
    return legvander((2 * np.arange(rows) + 1) / rows - 1, 3)[:, 1:]


@cache
def _grids(counts: tuple[int, ...]) -> tuple[_Grid, _Grid]:
    return _Grid.of(STEP_CYCLES, counts), _Grid.of(STEP_CYCLES / 2, tuple(min(count, 1) for count in counts))


@cache
def _run_weights() -> np.ndarray:
    """As (runs, 1, SUMMED_ROWS). Each sum then has the noise of the whole window's."""
    eighths = np.arange(SUMMED_ROWS) * 8 // SUMMED_ROWS
    return np.array([[(a <= eighths) * (eighths < b) * math.sqrt(8 / (b - a))] for a, b in RUNS], np.float32)


class WholeSearch:
    def __init__(self, rows: int, crystals: Crystals) -> None:
        self._rows, self._crystals = rows, crystals
        self._scales = np.array([rows / 2, rows**2 / 12, rows**3 / 120])  # from doppler, drift and jerk to cycles
        widest = np.array([math.inf, crystals.max_drift, 2 * crystals.jerks(np.array(crystals.max_drift))[1]])
        counts = np.rint(np.minimum(REACH_CYCLES, widest * self._scales) / STEP_CYCLES).astype(int)
        self._grids = _grids(tuple(counts.tolist()))
        drifts = np.arange(-(most := round(crystals.max_drift * rows**2)), most + 1) / rows**2
        self._log_trials = math.log(WHOLE_TRIALS * rows * np.exp(-crystals.drift_penalties(drifts)).sum())
        self._down = np.linspace([1, 0], [0, 1], rows).T

    def best(
        self, strip: np.ndarray, line: list[float], pieces: Fit, log_lines: float, least: float
    ) -> tuple[Fit, list[float]]:
        """With its line. A line is its first and last column, and the one given runs down the strip's middle."""
        course, ends = self._scales * (pieces.doppler, pieces.drift, pieces.jerk), np.array(line)
        centres = np.floor(ends @ self._down + 0.5) - SIDE_COLUMNS
        for grid, nudges, runs in zip(self._grids, (_NUDGES, _NUDGES / 2), (slice(1), slice(None)), strict=True):
            unturns = phasors(-(_polynomials(self._rows) @ course))
            pulses = _between(strip, (ends + nudges) @ self._down - centres) * unturns
            sums = (pulses.reshape(len(nudges), SUMMED_ROWS, -1).sum(axis=2) * _run_weights()[runs]) @ grid.unturns
            powers = (sums.real**2 + sums.imag**2).max(axis=0)
            scores = powers.max(axis=0) / self._rows - self._penalties(course + grid.points)
            best = scores.argmax()
            course, ends = course + grid.points[best], ends + nudges[powers[:, best].argmax()]
            if (significance := float(scores[best]) - self._log_trials - log_lines) < least - FINER_LLR:
                break
        doppler, drift, jerk = (course / self._scales).tolist()
        return Fit(significance, doppler, drift, jerk, self._rows), ends.tolist()

    def _penalties(self, courses: np.ndarray) -> np.ndarray:
        drifts = courses[:, 1] / self._scales[1]
        means, sds = (each * self._scales[2] for each in self._crystals.jerks(drifts))
        cells = 1 + 2 * math.pi * (sds / STEP_CYCLES[2]) ** 2  # squared: how many jerks can be told apart at that drift
        misses = math.pi * ((courses[:, 2] - means) / STEP_CYCLES[2]) ** 2 / cells
        return self._crystals.drift_penalties(drifts) + misses + np.log(cells) / 2


def _between(strip: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each row's pulse at any place between its columns, at unit noise power."""
    left = np.clip(columns, 0, strip.shape[1] - 1.001)
    at = left.astype(int)
    share, at = (left - at).astype(np.float32), at + np.arange(0, strip.size, strip.shape[1])
    noises = 1 - 2 * (1 - NEIGHBOURS_SHARE) * share * (1 - share)
    return (strip.take(at) * (1 - share) + strip.take(at + 1) * share) / np.sqrt(noises)


whole_search = lru_cache(maxsize=256)(WholeSearch)
