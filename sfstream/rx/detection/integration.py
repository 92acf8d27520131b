"""The detector's first stage: sliding sub-windows that sum dechirped rows along slopes, and their thresholds."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from sfstream.kernels.lanes import FLOATS, LANES
from sfstream.kernels.sliding_sums import ALL_SUMS, LAG_WEIGHT, MOST_PEAKS, SECOND_LAGS, SEGMENT_ROWS, accumulate
from sfstream.rx.items import CANDIDATE_FIELDS, Window
from sfstream.rx.statistics import threshold

WINDOWS = (8, 16, 32, 64, 128)
LONGEST_STEP = 16  # rows. A window steps by a quarter of its length, but the longest, whose packets are faintest, less.
LAG_PHASES = 6  # |R| is the best of about this many independent phases, and twice as many with the second products
SECOND_LAG_WEIGHT, SECOND_LAG_CHIRPS = 1.5, 32  # drift turns them twice as fast. A shorter window's chirps are louder.
SECOND_GATE_LLR = 4.0  # by which the sum with R may fall short of a threshold, and still pass with the second products
FADING_SHARE = 0.1  # of a long window's candidates pass by P alone: `detect` confirms only those far above it
DRIFT_STEP = 0.4  # cycles by which neighbouring drifts turn R apart over a window: halfway between, 7% of it is lost
GATE_SHARE = 0.4  # of its own threshold's significance, which P must have to be worth R. Nine in ten at threshold do.
# Rows are first summed straight down, eight at a time, so a pulse that walks faster than this loses over 2 dB.
# Beyond it, rows are sheared along several slopes, each of which serves this narrower range either side.
STEEPEST_SLOPE, SHEARED_SLOPE = 0.19, 0.12
MAX_PROBABILITY = 0.05  # of a false alarm in one cell: beyond it peaks merge, and a lower threshold adds none

CANDIDATE = np.dtype([(field, float) for field in CANDIDATE_FIELDS])


def window_of(chirps: int, max_slope: float) -> Window:
    step = min(LONGEST_STEP, max(SEGMENT_ROWS, chirps // 4))
    return Window(chirps, step, round(max_slope * chirps))


def trials_per_chirp(window: Window, sf: int) -> float:
    """Independent cells, roughly: neighbouring columns, slopes and steps overlap."""
    return 2**sf * (2 * window.slopes + 1) / window.step


def _drifts(window: Window, max_drift: float) -> int:
    """Tried on each side of zero."""
    return min(round(max_drift * window.chirps / DRIFT_STEP), FLOATS - 1)


@lru_cache(maxsize=1024)
def _turns(window: Window, max_drift: float) -> np.ndarray:
    """As `accumulate` takes them."""
    count = window.chirps // (SEGMENT_ROWS * (1 + (window.step > SEGMENT_ROWS)))
    cycles = DRIFT_STEP * np.minimum(np.arange(FLOATS), _drifts(window, max_drift))
    radians = 2 * np.pi * np.outer(np.arange(WINDOWS[-1] // SEGMENT_ROWS // 2) / count, cycles)
    return np.array([np.stack([np.cos(lag * radians), np.sin(lag * radians)], axis=1) for lag in (1, 2)], np.float32)


def _lag_threshold(window: Window, significance: float, max_drift: float, second: float) -> tuple[float, float]:
    """The power and the weighted products are matched, in three cumulants, by a scaled and shifted gamma variable."""
    squares = LAG_WEIGHT**2 + second**2
    variance, half_skew = 1 + squares / 2, 1 + 1.5 * squares + 0.75 * LAG_WEIGHT**2 * second
    scale, terms = half_skew / variance, window.chirps * variance**3 / half_skew**2
    trials = LAG_PHASES * (1 + bool(second)) * (1 + 2 * _drifts(window, max_drift))
    total, rate = threshold(significance + math.log(trials), terms)
    return window.chirps + scale * (total - terms), rate / scale


@lru_cache(maxsize=1024)
def _limits(window: Window, probability: float, max_drift: float, coherent: bool) -> tuple[float, ...]:
    """As `accumulate` takes them. Noise passes the thresholds with this probability."""
    significance = -math.log(min(probability, MAX_PROBABILITY))
    if not coherent:
        return *(by_power := threshold(significance, window.chirps)), math.inf, 1.0, by_power[0], math.inf, 0.0
    second = SECOND_LAG_WEIGHT * (window.chirps >= SECOND_LAG_CHIRPS)
    share = FADING_SHARE if second else 0.5
    of_power, of_lags = significance - math.log(share), significance - math.log(1 - share)
    gate = threshold(of_power * GATE_SHARE, window.chirps)[0]
    second_gate = _lag_threshold(window, of_lags - SECOND_GATE_LLR * bool(second), max_drift, 0)[0]
    by_power, by_lags = threshold(of_power, window.chirps), _lag_threshold(window, of_lags, max_drift, second)
    return *by_power, *by_lags, gate, second_gate, second


def _ring(windows: Sequence[int], rows: int, sums: int, columns: int) -> np.ndarray:
    """For the sums of so many rows each. The unseen past counts as noise."""
    ring = np.zeros((max(windows, default=rows) // rows, sums, columns), np.float32)
    ring[:, 0] = rows
    return ring


class _Sums:
    """Noise passes each window's threshold, in any one cell, with that window's probability."""

    def __init__(
        self, sf: int, windows: Sequence[Window], probabilities: Sequence[float], max_drift: float, coherent: bool
    ) -> None:
        width, pad = 2 * 2**sf, max(LANES, *(window.slopes for window in windows))
        self._windows = np.array(windows, np.int64)
        limits = [_limits(*each, max_drift, coherent) for each in zip(windows, probabilities, strict=True)]
        self._limits = np.array(limits, np.float32)
        self._turns = np.array([_turns(window, max_drift) for window in windows])
        paired = [window.chirps for window in windows if window.step > SEGMENT_ROWS]
        single = [window.chirps for window in windows if window.step <= SEGMENT_ROWS]
        shape = ALL_SUMS if windows[-1].chirps >= SECOND_LAG_CHIRPS else SECOND_LAGS, width + 2 * pad
        self._rings = _ring(single, SEGMENT_ROWS, *shape), _ring(paired, 2 * SEGMENT_ROWS, *shape)
        self._previous, self._has_begun = np.zeros((2, width), np.complex64), False

    def push(self, rows: np.ndarray, first_row: int) -> np.ndarray:
        if not self._has_begun:  # perhaps within a segment, which then holds nothing yet
            self._has_begun, self._rings[0][first_row // SEGMENT_ROWS % len(self._rings[0])] = True, 0
        peaks = np.empty(((len(rows) // SEGMENT_ROWS + 1) * len(self._windows) * MOST_PEAKS, CANDIDATE.itemsize // 8))
        plan = self._windows, self._limits, self._turns
        found = accumulate(rows, first_row, self._previous, *self._rings, *plan, peaks)
        return peaks[:found].copy().view(CANDIDATE)[:, 0]


class Accumulator:
    """The windows' sums along every slope that they name."""

    def __init__(
        self, sf: int, windows: Sequence[Window], probabilities: Sequence[float], max_drift: float, coherent: bool
    ) -> None:
        steepest = windows[-1].slopes / windows[-1].chirps
        count = (
            1
            if steepest <= STEEPEST_SLOPE or windows[-1].chirps <= 2 * SEGMENT_ROWS
            else math.ceil(steepest / SHEARED_SLOPE)
        )
        narrow = [window._replace(slopes=math.ceil(window.slopes / count)) for window in windows]
        shears = steepest * (2 * np.arange(count) + 1 - count) / count
        self._sums = {float(shear): _Sums(sf, narrow, probabilities, max_drift, coherent) for shear in shears}

    def push(self, rows: np.ndarray, first_row: int) -> np.ndarray:
        """The candidates that end in these rows. A column is that of the middle, and a slope is in chips per chirp."""
        found, width = [], rows.shape[1]
        for shear, sums in self._sums.items():
            if not shear:
                found.append(sums.push(rows, first_row))
                continue
            sheared = np.array([np.roll(row, -round(2 * shear * (first_row + i))) for i, row in enumerate(rows)])
            found.append(candidates := sums.push(sheared, first_row))
            candidates["column"] = (
                candidates["column"] + 2 * shear * (candidates["row"] + (candidates["chirps"] - 1) / 2)
            ) % width
            candidates["slope"] += shear
        return found[0] if len(found) == 1 else np.concatenate(found)
