"""Packet detection (Section 5.1, first paragraph)."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.reference.paper.noise import excess, margin, normalised
from sfstream.rx.reference.paper.signal import up_chirp

SUB_WINDOWS = (8, 16, 32, 64)  # chirps
STEPS = 4  # to a chirp
FALSE_ALARMS_PER_CHIRP = 1e-3  # for each sub-window; the mask then rejects them
BATCH_CHIPS = 2**17  # bounds the temporaries
SAME_PEAK_CHIPS, RUN_GAP_CHIRPS = 4, 4  # a peak that comes back this near and this soon is the same preamble's
PLATEAU = 0.8  # of a run's best score: lower, and the sub-window has begun to leave the preamble


class Detection(NamedTuple):
    start_chip: int  # where the sub-window's first chirp would peak in bin 0
    chirps: int
    level: float  # the cumulative SNR, as a ratio of magnitudes

    @property
    def score(self) -> float:
        return float(excess(self.level * self.chirps, self.chirps))


def snr_margins(sub_windows: Sequence[int], sf: int) -> dict[int, float]:
    """Γ1 for each sub-window, as a ratio of magnitudes.

    Our choice: Table 1 holds for SF12 and the authors' noise alone, and the SNR that it bounds is not defined. Like
    Section 6.2.1, we put Γ1 just above the peaks that noise makes.
    """
    each_half = math.sqrt(FALSE_ALARMS_PER_CHIRP / (STEPS * 2**sf))
    return {chirps: margin(chirps // 2, each_half) for chirps in sub_windows}


def sliding_spectra(samples: np.ndarray, sf: int) -> np.ndarray:
    """The magnitudes of a 2^sf-point FFT at each quarter chirp: shape (chirps, STEPS, 2^sf)."""
    size = 2**sf
    chirps = len(samples) // (2 * size) - 1
    windows = np.lib.stride_tricks.sliding_window_view(samples, 2 * size)[:: 2 * size // STEPS][: STEPS * chirps]
    wide = np.fft.fft(windows)
    chips = np.fft.ifft(np.concatenate([wide[:, : size // 2], wide[:, -size // 2 :]], axis=1))
    return normalised(np.abs(np.fft.fft(chips * up_chirp(sf)[::2].conj()))).reshape(chirps, STEPS, size)


def cumulative_snr(spectra: np.ndarray, sub_windows: Sequence[int]) -> Iterator[tuple[int, np.ndarray]]:
    """For each sub-window, at each position: the mean magnitude of the weaker of its two quasi-SF chirps."""
    sums, half = spectra, 1
    while 2 * half <= max(sub_windows):
        if 2 * half in sub_windows:
            yield 2 * half, np.minimum(sums[:-half], sums[half:]) / half
        sums, half = sums[:-half] + sums[half:], 2 * half


class Detector:
    """Slides the window along a stream. Our choice: a preamble is reported once, after its peak has gone."""

    def __init__(self, sf: int, margins: Mapping[int, float], start: int) -> None:
        self._sf, self._margins, self._tape = sf, margins, SampleBuffer()
        self._chirp = start // (2 * 2**sf)  # the next to be analysed
        self._history = np.zeros((max(margins) - 1, STEPS, 2**sf), np.float32)
        self._runs: list[tuple[int, Detection, float]] = []  # the chirp last seen, what to report, the best score

    def push(self, start: int, iq: np.ndarray) -> Iterator[Detection]:
        width = 2 * 2**self._sf
        self._tape.append(start, iq)
        while (count := min((start + len(iq)) // width - 1 - self._chirp, BATCH_CHIPS >> self._sf)) > 0:
            samples = self._tape.read(self._chirp * width, (self._chirp + count + 1) * width)
            spectra = np.concatenate([self._history, sliding_spectra(samples, self._sf)])
            for chirp, detection in sorted(self._passes(spectra, count).items()):
                yield from self.finish(chirp)
                self._extend_run(chirp, detection)
            self._history, self._chirp = spectra[count:], self._chirp + count
            yield from self.finish(self._chirp)
        self._tape.forget_before(self._chirp * width)

    def finish(self, chirp: float = math.inf) -> list[Detection]:
        """The runs that were over by this chirp."""
        over = [run for run in self._runs if chirp - run[0] > RUN_GAP_CHIRPS]
        self._runs = [run for run in self._runs if run not in over]
        return [detection for _, detection, _ in over]

    def _passes(self, spectra: np.ndarray, count: int) -> dict[int, Detection]:
        """For each of the last `count` chirps, the best sub-window that ends there, if any passes its margin."""
        size, best = 2**self._sf, dict[int, Detection]()
        for chirps, levels in cumulative_snr(spectra, tuple(self._margins)):
            levels = levels[-count:].reshape(count, -1)
            for row in np.flatnonzero(levels.max(axis=1) > self._margins[chirps]).tolist():
                step, peak = divmod(int(levels[row].argmax()), size)
                chirp, late = self._chirp + row, (step * size // STEPS - peak) % size
                found = Detection((chirp + 1 - chirps) * size + late, chirps, float(levels[row].max()))
                best[chirp] = max(best.get(chirp, found), found, key=lambda each: each.score)
        return best

    def _extend_run(self, chirp: int, found: Detection) -> None:
        size = 2**self._sf
        for index, (_, kept, score) in enumerate(self._runs):
            if abs((found.start_chip - kept.start_chip + size // 2) % size - size // 2) <= SAME_PEAK_CHIPS:
                self._runs[index] = (chirp, found if found.score >= PLATEAU * score else kept, max(score, found.score))
                return
        self._runs.append((chirp, found, found.score))
