"""Rows of a waterfall, cheap enough to make whether or not anyone looks."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft

from sfstream.rx.items import Samples

BINS = 512
ROW_S = 0.05
MOST_FRAMES = 16  # averaged for a row; they leave noise a spread of about 1 dB
STEPS_PER_DB, REFERENCE_STEP = 2, 100  # a byte then reaches from 50 dB below the first noise to 77 above


class Spectra:
    """Row n shows the stream at n × ROW_S. It is made from the first chunk that reaches that time."""

    def __init__(self) -> None:
        self.level_dbfs = -math.inf
        self._taper = np.hanning(BINS).astype(np.float32)
        self._next_row, self._reference_db = 0, math.nan

    def rows(self, chunk: Samples) -> Iterator[tuple[int, bytes]]:
        stop_row = math.ceil((chunk.start + len(chunk.iq)) / chunk.rate_hz / ROW_S)
        if stop_row <= self._next_row or len(chunk.iq) < BINS:
            return
        numbers = np.arange(max(self._next_row, math.floor(chunk.start / chunk.rate_hz / ROW_S)), stop_row)
        self._next_row, span = stop_row, min(len(chunk.iq), max(BINS, round(ROW_S * chunk.rate_hz)))
        firsts = np.clip(np.rint(numbers * ROW_S * chunk.rate_hz).astype(int) - chunk.start, 0, len(chunk.iq) - span)
        within = np.linspace(0, span - BINS, min(MOST_FRAMES, 2 * span // BINS - 1)).astype(int)
        frames = np.lib.stride_tricks.sliding_window_view(chunk.iq, BINS)[firsts[:, None] + within] * self._taper
        powers = np.square(np.abs(fft.fft(frames, norm="forward", overwrite_x=True)), dtype=float).mean(axis=1)
        if (mean := powers[-1].sum() / np.mean(self._taper**2)) < math.inf:
            self.level_dbfs = 10 * math.log10(mean) if mean else -math.inf
        levels_db = 10 * np.log10(fft.fftshift(np.nan_to_num(powers), axes=1) + 1e-300)
        if math.isnan(self._reference_db) and powers[-1].any():
            self._reference_db = float(np.median(levels_db[-1]))
        steps = np.nan_to_num(REFERENCE_STEP + STEPS_PER_DB * (levels_db - self._reference_db))
        yield from zip(numbers.tolist(), map(bytes, np.clip(steps, 1, 255).astype(np.uint8)), strict=True)
