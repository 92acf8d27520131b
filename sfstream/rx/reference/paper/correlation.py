"""One chirp's correlation with the signal, and the line on which a preamble's peaks add in phase (for Section 5.1)."""

from itertools import product
from typing import NamedTuple

import numpy as np

from sfstream.phy.chirps import phasors
from sfstream.rx.buffer import SampleBuffer

LAGS = 4  # to a chip


def correlations(buffer: SampleBuffer, sf: int, start: float, chirps: int, template: np.ndarray) -> np.ndarray:
    """With one chirp, at LAGS lags to a chip from this whole chip on, in units of the noise."""
    count = (chirps // 8 + 1) * 8 * len(template)  # a length that transforms quickly
    spectrum = np.fft.fft(buffer.read(round(2 * start), round(2 * start) + count)) * np.fft.fft(template, count).conj()
    padded = np.concatenate(
        [spectrum[: count // 2], np.zeros(count * (LAGS - 2) // 2, spectrum.dtype), spectrum[count // 2 :]]
    )
    lagged = np.fft.ifft(padded)[: chirps * LAGS * 2**sf]
    levels = np.abs(lagged[:: LAGS + 1])
    levels = levels[levels >= levels.max() * 1e-5]  # not those of a gap
    return lagged / max(float(np.median(levels)) / np.sqrt(np.log(2)), 1e-30)


class Line(NamedTuple):
    """A preamble's peaks, from chirp to chirp: they lie at τ - δ, and δ turns them. Times count from `middle`."""

    middle: float
    chip: float
    walk: float
    bins: float  # δ, but for whole bins
    drift: float

    def chips(self, times: np.ndarray, size: int) -> np.ndarray:
        return self.chip + times * size + (times - self.middle) * self.walk

    def cycles(self, times: np.ndarray) -> np.ndarray:
        return (times - self.middle) * (self.bins + self.drift / 2 * (times - self.middle))

    def peaks(self, ups: np.ndarray, times: np.ndarray, size: int) -> np.ndarray:
        return at_chips(ups, self.chips(times, size)) * phasors(-self.cycles(times))


def at_chips(lagged: np.ndarray, chips: np.ndarray) -> np.ndarray:
    return lagged.take(np.rint(chips * LAGS).astype(int), mode="clip")


def best_line(ups: np.ndarray, times: np.ndarray, around: Line, reach: float, drifts: np.ndarray, size: int) -> Line:
    """Of those whose ends lie within `reach` chips of this one's."""
    middle, best, best_height = float(times.mean()), around, 0.0
    chip, span = around.chip + (middle - around.middle) * around.walk, np.ptp(times)
    unturn, steps = phasors(-np.outer(drifts / 2, (times - middle) ** 2)), reach * np.linspace(-1, 1, 7)
    for first, last in product(steps, steps):
        line = Line(middle, chip + (first + last) / 2, around.walk + (last - first) / span, 0, 0)
        heights = np.abs(np.fft.fft(line.peaks(ups, times, size) * unturn, 4 * len(times)))
        if heights.max() > best_height:
            drift, place = np.unravel_index(heights.argmax(), heights.shape)
            best = line._replace(bins=(place / heights.shape[1] + 0.5) % 1 - 0.5, drift=drifts[drift])
            best_height = heights.max()
    return best


def end_of(peaks: np.ndarray, first: int, stop: int) -> int:
    """Of a preamble whose peaks are in phase, and which holds most of those from `first` to `stop`."""
    gain = peaks[first:stop].mean()
    return first + int(np.cumsum((peaks[first:] * gain.conjugate()).real - abs(gain) ** 2 / 2).argmax()) + 1
