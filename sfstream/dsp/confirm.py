"""The detector's second stage: a search over carrier frequency and drift along each lead."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cache

import numpy as np

from sfstream.dsp.accumulate import Window
from sfstream.dsp.buffer import SampleBuffer
from sfstream.dsp.compiled import kernel
from sfstream.dsp.statistics import surprise

SHORT_SPAN, FIRST_SPAN, LONG_SPAN = 2, 16, 128
SHORT_SPAN_LOOKS = 8  # measured: the sum of many short pieces peaks more often than its grid suggests
TYPICAL_DRIFT = 0.15  # of the largest; bigger drifts must be more convincing
MOST_DRIFTS = 128  # on each side of zero
SECOND_LOOK_NATS = 5.0  # leads this close to passing are searched again, more finely
SECOND_LOOKS = 4  # per window and step
NUDGES = np.array([(a, b) for a in (0, -0.7, 0.7) for b in (0, -0.7, 0.7)])  # of a lead's two ends, in columns


@dataclass(frozen=True)
class Preamble:
    """A run of up-chirps. Carrier offset and delay are still confounded: only their difference is known."""

    start_chip: float  # the first chirp's pulse
    chirps: int
    slope: float  # chips by which each pulse comes later than the one before
    doppler: float  # cycles per chirp at the middle, modulo 1
    drift: float  # cycles per chirp squared
    drift_step: float  # how finely the drift was searched
    power: float  # of a pulse, over the noise
    nats: float  # -ln of how many such runs noise makes in a second


@cache
def _dft(span: int) -> np.ndarray:
    """Real and imaginary planes of a twice-oversampled DFT."""
    radians = -np.pi * np.outer(np.arange(span), np.arange(2 * span)) / span
    return np.array([np.cos(radians), np.sin(radians)], np.float32) / np.float32(np.sqrt(span))


@kernel("float64[:, ::1](complex64[:, ::1], float32[:, :, ::1], float64[::1], float64[::1])")
def _search(series: np.ndarray, dft: np.ndarray, drifts: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """For each series, the best (sum of piecewise coherent powers, doppler, drift)."""
    span, bins, chirps = dft.shape[1], dft.shape[2], series.shape[1]
    pieces = chirps // span
    best = np.zeros((len(series), 3))
    powers = np.empty((len(series), pieces, 2 * bins), np.float32)
    real, imag, total = np.empty(bins, np.float32), np.empty(bins, np.float32), np.empty(bins, np.float32)
    turns = np.empty(chirps, np.complex64)
    removed = np.inf
    for trial in range(len(drifts)):
        # Neighbouring drifts share their spectra, and differ only in how the pieces are lined up.
        if abs(drifts[trial] - removed) > 1 / span**2:
            removed = drifts[trial] + (pieces > 1) * 0.9 / span**2
            for i in range(chirps):
                radians = -np.pi * removed * (i - (chirps - 1) / 2) ** 2
                turns[i] = complex(np.cos(radians), np.sin(radians))
            for lead in range(len(series)):
                for piece in range(pieces):
                    real.fill(0)
                    imag.fill(0)
                    for i in range(span):
                        pulse = series[lead, piece * span + i] * turns[piece * span + i]
                        for k in range(bins):
                            real[k] += pulse.real * dft[0, i, k] - pulse.imag * dft[1, i, k]
                            imag[k] += pulse.real * dft[1, i, k] + pulse.imag * dft[0, i, k]
                    for k in range(2 * bins):
                        powers[lead, piece, k] = real[k & bins - 1] ** 2 + imag[k & bins - 1] ** 2
        for lead in range(len(series)):
            total.fill(0)
            for piece in range(pieces):
                shift = np.uint64(
                    round((drifts[trial] - removed) * (piece - (pieces - 1) / 2) * span * bins) & bins - 1
                )
                for k in range(np.uint64(bins)):
                    total[k] += powers[lead, piece, shift + k]
            bar = np.float32(best[lead, 0] + penalties[trial])
            for k in range(bins):
                if total[k] > bar:
                    bar = total[k]
                    best[lead, 0], best[lead, 1], best[lead, 2] = bar - penalties[trial], k / bins, drifts[trial]
    return best


class Confirmer:
    """Keeps enough rows to read any lead's pulses, and judges them."""

    def __init__(self, sf: int, chirp_s: float, max_drift: float, history_rows: int, max_span: int) -> None:
        self._sf, self._chirp_s, self._max_drift, self._max_span = sf, chirp_s, max_drift, max_span
        self._history, self._width, self._pulses_by_index = history_rows, 2 * 2**sf, SampleBuffer()

    def push(self, rows: np.ndarray, first_row: int) -> None:
        self._pulses_by_index.append(first_row * self._width, rows.reshape(-1))
        self._pulses_by_index.forget_before((first_row + len(rows) - self._history) * self._width)

    def confirm(self, leads: np.ndarray, window: Window, least_nats: float) -> list[Preamble]:
        """Judge the leads of one window length."""
        chirps, width = window.chirps, self._width
        walk = leads["slope"] * (chirps - 1)
        ends = np.stack([leads["column"] - walk, leads["column"] + walk], axis=1)
        pulses = self._pulses(leads["row"], ends, chirps)
        power = pulses.real**2 + pulses.imag**2
        # A repeated payload chirp fills one row in five or fewer; a preamble is no more uneven than noise.
        even = (power**2).sum(axis=1) * chirps < (2 + 6 / math.sqrt(chirps)) * power.sum(axis=1) ** 2
        if not even.any():
            return []
        leads, ends, pulses, power = leads[even], ends[even], pulses[even], power[even]
        spans = {min(span, chirps, self._max_span) for span in (SHORT_SPAN, FIRST_SPAN)}
        looks = np.array([self._look(pulses, window, span) for span in sorted(spans)])
        looks = looks[looks[:, :, 0].argmax(axis=0), np.arange(len(leads))]
        hopeful = np.flatnonzero(
            looks[:, 0] >= least_nats - SECOND_LOOK_NATS * ((chirps > FIRST_SPAN) + (chirps == LONG_SPAN))
        )
        found: list[Preamble] = []
        taken: Counter[float] = Counter()
        for lead in hopeful[np.argsort(-looks[hopeful, 0])]:
            taken[leads["row"][lead]] += 1
            if taken[leads["row"][lead]] > (SECOND_LOOKS if looks[lead, 0] > least_nats - SECOND_LOOK_NATS else 1):
                continue
            look, (first, last), row = looks[lead], ends[lead], leads["row"][lead]
            if looks[lead, 0] < least_nats + SECOND_LOOK_NATS and min(chirps, self._max_span) > FIRST_SPAN:
                nudged = self._pulses(np.full(len(NUDGES), row), ends[lead] + NUDGES, chirps)
                span = chirps // 2 if chirps > 2 * FIRST_SPAN else chirps
                closer = self._look(nudged, window, span, around=look[2])
                nudge = closer[:, 0].argmax()
                if closer[nudge, 0] > look[0]:
                    look, (first, last) = closer[nudge], ends[lead] + NUDGES[nudge]
                if span < chirps <= self._max_span and least_nats - SECOND_LOOK_NATS < look[0] < least_nats:
                    whole = self._look(nudged[nudge : nudge + 1], window, chirps, around=look[2])[0]
                    look = whole if whole[0] > look[0] else look
            if look[0] >= least_nats:
                slope, mean_power = (last - first) / (2 * chirps - 2), float(power[lead].mean()) - 1
                found.append(
                    Preamble((row * width + first) / 2, chirps, slope, look[1], look[2], look[3], mean_power, look[0])
                )
        return found

    def _pulses(self, first_rows: np.ndarray, ends: np.ndarray, chirps: int) -> np.ndarray:
        steps = np.arange(chirps)
        columns = np.rint(ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * steps / (chirps - 1))
        return self._pulses_by_index.pick(((first_rows[:, None] + steps) * self._width + columns).astype(np.int64))

    def _look(self, pulses: np.ndarray, window: Window, span: int, around: float | None = None) -> np.ndarray:
        """For each series: (nats, doppler, drift, drift step) of its best fit, coherent over `span` chirps."""
        step, all_drifts, log_trials = _drift_grid(window, span, self._max_drift, self._sf, self._chirp_s)
        drifts = all_drifts if around is None else around + step * np.arange(-8, 9)
        best = _search(pulses, _dft(span), drifts, _penalties(drifts, self._max_drift))
        nats = [surprise(total, window.chirps // span) - log_trials for total in best[:, 0]]
        return np.column_stack([nats, best[:, 1], best[:, 2], np.full(len(best), step)])


def _penalties(drifts: np.ndarray, max_drift: float) -> np.ndarray:
    return 0.5 * np.log1p((drifts / (TYPICAL_DRIFT * max_drift + 1e-12)) ** 2)


@cache
def _drift_grid(
    window: Window, span: int, max_drift: float, sf: int, chirp_s: float
) -> tuple[float, np.ndarray, float]:
    """The step, the drifts, and ln of the independent trials that noise gets each second."""
    step = 1 / (span * window.chirps)
    count = min(MOST_DRIFTS, round(max_drift / step))
    drifts = step * np.arange(-count, count + 1.0)
    trials = window.trials_per_chirp(sf) / chirp_s * span * np.exp(-_penalties(drifts, max_drift)).sum()
    return step, drifts, math.log(trials * (SHORT_SPAN_LOOKS if span == SHORT_SPAN else 1))
