"""The detector's first stage: sliding sub-windows that sum dechirped rows along slopes, and their thresholds."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from sfstream.kernels.lanes import FLOATS, LANES
from sfstream.kernels.sliding_sums import LAG_WEIGHT, MOST_PEAKS, SEGMENT_ROWS, accumulate
from sfstream.rx.items import CANDIDATE_FIELDS, Window
from sfstream.rx.statistics import threshold

WINDOWS = (8, 16, 32, 64, 128)
LONGEST_STEP = 16  # rows. A window steps by a quarter of its length, but the longest, whose packets are faintest, less.
LAG_PHASES = 6  # |R| is the best of about this many independent phases
DRIFT_STEP = 0.4  # cycles by which neighbouring drifts turn R apart over a window: halfway between, 7% of it is lost
GATE_SHARE = 0.4  # of a threshold's significance, which P alone must have. Nine in ten that only just pass have it.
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
    return np.stack([np.cos(radians), np.sin(radians)], axis=1).astype(np.float32)


@lru_cache(maxsize=1024)
def _limits(window: Window, probability: float, max_drift: float, coherent: bool) -> tuple[float, ...]:
    """Thresholds that noise passes with this probability, and the significance of each unit above them."""
    significance = -math.log(min(probability, MAX_PROBABILITY) / (1 + coherent))
    # P + w Re(R) is matched, in its first three cumulants, by a scaled and shifted gamma variable.
    variance, half_skew = 1 + LAG_WEIGHT**2 / 2, 1 + 1.5 * LAG_WEIGHT**2
    scale, terms = half_skew / variance, window.chirps * variance**3 / half_skew**2
    lag, lag_rate = threshold(significance + math.log(LAG_PHASES * (1 + 2 * _drifts(window, max_drift))), terms)
    lag_limit = window.chirps + scale * (lag - terms) if coherent else math.inf
    gate = threshold(significance * (GATE_SHARE if coherent else 1), window.chirps)[0]
    return *threshold(significance, window.chirps), lag_limit, lag_rate / scale, gate


def _ring(windows: Sequence[int], rows: int, columns: int) -> np.ndarray:
    """For the sums of so many rows each. The unseen past counts as noise."""
    ring = np.zeros((max(windows, default=rows) // rows, 3, columns), np.float32)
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
        self._rings = _ring(single, SEGMENT_ROWS, width + 2 * pad), _ring(paired, 2 * SEGMENT_ROWS, width + 2 * pad)
        self._previous, self._has_begun = np.zeros(width, np.complex64), False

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
