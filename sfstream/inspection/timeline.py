"""Quantities against time, in a fixed number of columns however long the recording is."""

import numpy as np
from scipy import fft

from sfstream.io.recordings.recording import Recording
from sfstream.rx.items import Samples

MOST_COLUMNS = 900
BINS = 256
LEAST_FRAMES = 2  # per column


class Waterfall:
    """Mean power against time and frequency, of the first port."""

    def __init__(self, recording: Recording) -> None:
        self._first, self._count = recording.first_sample, recording.sample_count or 1
        self.rate_hz, self.center_hz = recording.rate_hz, recording.true_center_hz or 0.0
        self.start_s, self.stop_s = self._first / self.rate_hz, (self._first + self._count) / self.rate_hz
        columns = min(MOST_COLUMNS, max(1, self._count // BINS // LEAST_FRAMES))
        self.sums, self.frames = np.zeros((columns, BINS)), np.zeros(columns)
        window = np.hanning(BINS + 2)[1:-1]
        self._window = window / np.sqrt(BINS * np.sum(window**2))  # the bins add up to the samples' mean power

    @property
    def freqs_hz(self) -> np.ndarray:
        return self.center_hz + (np.arange(BINS) - BINS // 2) * self.rate_hz / BINS

    @property
    def power(self) -> np.ndarray:
        """Shape (columns, bins), and NaN in gaps."""
        return self.sums / np.where(self.frames, self.frames, np.nan)[:, None]

    def add(self, chunk: Samples) -> None:
        count = len(chunk.iq) // BINS
        if chunk.port or not count:
            return
        # In double precision: float files come at any scale, and these are squares.
        spectra = fft.fft(chunk.iq[: count * BINS].reshape(count, BINS) * self._window, overwrite_x=True)
        columns = ((chunk.start - self._first + BINS * (np.arange(count) + 0.5)) / self._count * len(self.frames)) // 1
        present, firsts, frames = np.unique(columns.astype(int), return_index=True, return_counts=True)
        sums = fft.fftshift(np.add.reduceat(spectra.real**2 + spectra.imag**2, firsts), axes=1)
        retuned = np.arange(BINS) + round((chunk.center_hz - self.center_hz) / self.rate_hz * BINS)
        visible = (retuned >= 0) & (retuned < BINS)
        self.sums[np.ix_(present, retuned[visible])] += sums[:, visible]
        self.frames[present] += frames


class Peaks:
    """The highest value in each column, and NaN where there was none."""

    def __init__(self, start_s: float, stop_s: float, columns: int = MOST_COLUMNS) -> None:
        self._start_s, self._column_s = start_s, (stop_s - start_s) / columns
        self.times_s = start_s + self._column_s * (np.arange(columns) + 0.5)
        self.values = np.full(columns, np.nan)

    def add(self, times_s: np.ndarray, values: np.ndarray) -> None:
        columns = np.clip((times_s - self._start_s) // self._column_s, 0, len(self.values) - 1)
        np.fmax.at(self.values, columns.astype(int), values)
