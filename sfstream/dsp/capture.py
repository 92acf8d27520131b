"""Matched filters that follow a track through a packet's samples: the paper's compensation step.

Windows move with the transmitter's clock and fractions of a chip are removed in the frequency domain, so the two
chip sets of a chirp, either side of its fold, stay in phase.
"""

from functools import cache

import numpy as np
from scipy import fft

from sfstream.dsp.compiled import helper, kernel
from sfstream.dsp.compress import base_chirp
from sfstream.dsp.track import Chirps, Track
from sfstream.phy.chirps import chirp_cycles

SLICES = 32  # parts of a chirp that `despread` keeps apart
LEVELS_PER_CHIRP = 8
MEDIAN_CHIRPS = 9
BATCH_SAMPLES = 2**17


@helper
def _tone(cycles: float, step: float, out: np.ndarray) -> None:
    value, turn = np.exp(2j * np.pi * cycles), np.exp(2j * np.pi * step)
    for i in range(len(out)):
        out[i] = value
        value *= turn


@helper
def _window(samples: np.ndarray, first: int, spare: np.ndarray) -> np.ndarray:
    if first >= 0 and first + len(spare) <= len(samples):
        return samples[first : first + len(spare)]
    for i in range(len(spare)):
        spare[i] = samples[first + i] if 0 <= first + i < len(samples) else 0
    return spare


@kernel("complex64[:, ::1](complex64[::1], int64, int64[::1], float64[::1], float64[::1], float64[::1], int64[::1])")
def _derotate(
    samples: np.ndarray,
    width: int,
    firsts: np.ndarray,
    cycles: np.ndarray,
    steps: np.ndarray,
    scales: np.ndarray,
    slopes: np.ndarray,
) -> np.ndarray:
    """Windows with the carrier removed. Down-chirps are conjugated into up-chirps."""
    out, length = np.empty((len(firsts), width), np.complex64), width // SLICES
    fine, coarse, spare = np.empty(length, np.complex64), np.empty(SLICES, np.complex64), np.empty(width, np.complex64)
    tone = fine.view(np.float32)
    for chirp in range(len(firsts)):
        source, target = _window(samples, firsts[chirp], spare).view(np.float32), out[chirp].view(np.float32)
        _tone(0.0, -steps[chirp], fine)
        _tone(-cycles[chirp], -steps[chirp] * length, coarse)
        sign = np.float32(slopes[chirp])
        for part in range(SLICES):
            turn = coarse[part] * np.float32(scales[chirp])
            x, y = source[2 * part * length :], target[2 * part * length :]
            for i in range(length):
                real = tone[2 * i] * turn.real - tone[2 * i + 1] * turn.imag
                imag = tone[2 * i] * turn.imag + tone[2 * i + 1] * turn.real
                y[2 * i] = x[2 * i] * real - x[2 * i + 1] * imag
                y[2 * i + 1] = (x[2 * i] * imag + x[2 * i + 1] * real) * sign
    return out


@kernel("complex64[:, ::1](complex64[:, ::1], complex64[::1], float64[::1])")
def _match_and_fold(spectra: np.ndarray, response: np.ndarray, late: np.ndarray) -> np.ndarray:
    """Correlate with the base chirp, `late` samples into each window, and keep one lag per chip."""
    size = spectra.shape[1] // 2
    out, length = np.empty((len(spectra), size), np.complex64), size // SLICES
    fine, coarse = np.empty(length, np.complex64), np.empty(SLICES, np.complex64)
    for chirp in range(len(spectra)):
        _tone(0.0, late[chirp] / (2 * size), fine)
        _tone(0.0, late[chirp] / (2 * size) * length, coarse)
        negative = np.complex64(np.exp(-1j * np.pi * late[chirp]))
        for part in range(SLICES):
            at = part * length
            low, high, target = spectra[chirp, at:], spectra[chirp, size + at :], out[chirp, at:]
            low_response, high_response, turn = response[at:], response[size + at :], coarse[part]
            for i in range(length):
                target[i] = (low[i] * low_response[i] + high[i] * high_response[i] * negative) * (fine[i] * turn)
    return out


@kernel("complex128[:, ::1](complex64[:, ::1], complex64[::1], int64[::1])")
def _slice_sums(windows: np.ndarray, doubled_chirp: np.ndarray, values: np.ndarray) -> np.ndarray:
    out, length = np.empty((len(windows), SLICES), np.complex128), windows.shape[1] // SLICES
    for chirp in range(len(windows)):
        for part in range(SLICES):
            x = windows[chirp, part * length :].view(np.float32)
            reference = doubled_chirp[2 * values[chirp] + part * length :].view(np.float32)
            real = imag = np.float32(0)
            for i in range(length):
                real += x[2 * i] * reference[2 * i] + x[2 * i + 1] * reference[2 * i + 1]
                imag += x[2 * i + 1] * reference[2 * i] - x[2 * i] * reference[2 * i + 1]
            out[chirp, part] = complex(real, imag) * doubled_chirp[2 * values[chirp]]
    return out


@kernel("float64[:, ::1](complex64[::1], int64)")
def _levels(samples: np.ndarray, length: int) -> np.ndarray:
    """For a chirp starting at each multiple of `length`: its energy, and the median energy around it."""
    count = len(samples) // length + 1
    levels = np.zeros((2, count))
    for block in range(count):
        piece, energy = samples[block * length : (block + 1) * length].view(np.float32), 0.0
        for i in range(len(piece)):
            energy += np.float64(piece[i]) ** 2
        for start in range(max(0, block + 1 - LEVELS_PER_CHIRP), block + 1):
            levels[0, start] += energy
    by_chirp = levels[0, ::LEVELS_PER_CHIRP]
    for chirp in range(len(by_chirp)):
        near, median = by_chirp[max(0, chirp - MEDIAN_CHIRPS // 2) : chirp + MEDIAN_CHIRPS // 2 + 1], 0.0
        for candidate in near:
            below = 0
            for other in near:
                below += other < candidate
            if below <= len(near) // 2:
                median = max(median, candidate)
        for block in range(chirp * LEVELS_PER_CHIRP, min(count, (chirp + 1) * LEVELS_PER_CHIRP)):
            levels[1, block] = median
    return levels


@cache
def _references(sf: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    chirp = base_chirp(sf)
    start_phases = np.exp(2j * np.pi * chirp_cycles(np.arange(2**sf), 0, sf)).astype(np.complex64)
    return np.tile(chirp, 2), np.conj(fft.fft(chirp)) / np.float32(len(chirp)), start_phases


class Capture:
    """The samples around one packet. Matched-filter outputs come scaled to unit noise power, chirp by chirp."""

    def __init__(self, samples: np.ndarray, start: int, sf: int, noise_gain: float = 1.0) -> None:
        self.samples, self.start, self.sf = samples, start, sf
        self.noise_gain = noise_gain  # a matched filter's noise power over its window's energy
        self._level_samples = 2 * 2**sf // LEVELS_PER_CHIRP
        # A chirp in a gap is not scaled up: it should count for little.
        energies = _levels(samples, self._level_samples).max(axis=0)
        self._energies = np.maximum(energies, np.append(energies[1:], 0))  # a window lies between two of these

    def _place(self, track: Track, chirps: Chirps) -> tuple[np.ndarray, ...]:
        """Each window's first sample, its chirp's start within it, and its carrier and scale."""
        size = 2**self.sf
        cycles, bins, delay = track.at(chirps.times + 0.5)
        starts = 2 * (chirps.times * size + delay) + (2 * track.model.origin_chip - self.start)
        firsts = np.rint(starts).astype(np.int64)
        late, steps = starts - firsts, bins / (2 * size)
        energies = self._energies[np.clip(firsts // self._level_samples, 0, len(self._energies) - 1)]
        scales = np.where(energies > 0, np.maximum(energies * self.noise_gain, 1e-74) ** -0.5, 0)
        return firsts, late, (cycles + chirps.cycles - steps * (size + late)) % 1, steps, scales

    def _batches(self, count: int) -> list[slice]:
        chirps = BATCH_SAMPLES // (2 * 2**self.sf)
        return [slice(first, first + chirps) for first in range(0, count, chirps)]

    def scales(self, track: Track, chirps: Chirps) -> np.ndarray:
        """What each chirp's samples are multiplied by."""
        return self._place(track, chirps)[-1]

    def spectra(self, track: Track, chirps: Chirps) -> np.ndarray:
        """Each chirp's correlation with every value, conjugated for down-chirps: shape (chirps, 2^sf)."""
        _, response, start_phases = _references(self.sf)
        firsts, late, cycles, steps, scales = self._place(track, chirps)
        out = np.empty((len(firsts), 2**self.sf), np.complex64)
        for b in self._batches(len(firsts)):
            windows = _derotate(
                self.samples, len(response), firsts[b], cycles[b], steps[b], scales[b], chirps.slopes[b]
            )
            folded = _match_and_fold(fft.fft(windows, overwrite_x=True), response, late[b])
            np.multiply(fft.fft(folded, overwrite_x=True), start_phases, out=out[b])
        return out

    def despread(self, track: Track, chirps: Chirps) -> tuple[np.ndarray, np.ndarray]:
        """Each chirp's correlation with its own value, in slices; and each slice's frequency, in cycles per chip.

        From these, the correlation along any nearby track follows without going back to the samples.
        """
        doubled_chirp, size = _references(self.sf)[0], 2**self.sf
        firsts, late, cycles, steps, scales = self._place(track, chirps)
        sums = np.empty((len(firsts), SLICES), complex)
        for b in self._batches(len(firsts)):
            windows = _derotate(self.samples, 2 * size, firsts[b], cycles[b], steps[b], scales[b], chirps.slopes[b])
            sums[b] = _slice_sums(windows, doubled_chirp, chirps.values[b])
        sweep = ((SLICE_TIMES + 0.5) + chirps.values[:, None] / size) % 1 - 0.5
        sums *= np.exp(1j * np.pi * late[:, None] * sweep)
        sums.imag *= chirps.slopes[:, None]
        return sums, sweep * chirps.slopes[:, None]


SLICE_TIMES = (np.arange(SLICES) + 0.5) / SLICES - 0.5  # from a chirp's middle, in chirps
