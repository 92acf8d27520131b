"""Matched filters that follow a track through a packet's samples: the paper's compensation step.

Windows move with the transmitter's clock and fractions of a chip are removed in the frequency domain, so the two
chip sets of a chirp, either side of its fold, stay in phase.
"""

from functools import cache
from typing import Any

import numpy as np

from sfstream.dsp.compiled import helper, kernel
from sfstream.dsp.compress import base_chirp
from sfstream.dsp.convolve import backward, bit_reversed, forward, matched_response, twiddles
from sfstream.dsp.lanes import LANES, load, splat, store, times, times_conjugate, total
from sfstream.dsp.track import Chirps, Track

SLICES = 32  # parts of a chirp that `despread` keeps apart
LEVELS_PER_CHIRP = 8
MEDIAN_CHIRPS = 9
MOST_UNMUTING = 30.0  # beyond this, a chirp's own side lobes would pass for signals


@helper
def _tone(cycles: float, step: float, out: np.ndarray) -> None:
    """Fills a whole number of vectors."""
    value, turn = np.exp(2j * np.pi * cycles), np.exp(2j * np.pi * step)
    for lane in range(LANES):
        out[lane] = value
        value *= turn
    first, stride = load(out, 0), value * np.exp(-2j * np.pi * cycles)
    value = stride
    for i in range(LANES, len(out), LANES):
        store(out, i, times(first, splat(value)))
        value *= stride


@helper
def _window(samples: np.ndarray, first: int, spare: np.ndarray) -> np.ndarray:
    if first >= 0 and first + len(spare) <= len(samples):
        return samples[first : first + len(spare)]
    for i in range(len(spare)):
        spare[i] = samples[first + i] if 0 <= first + i < len(samples) else 0
    return spare


@helper
def _place(
    model: np.ndarray, chirps: np.ndarray, origin: int, size: int, scales: np.ndarray
) -> tuple[int, float, float, float, float]:
    """A window's first sample and its chirp's start within it; the carrier's phase there and per sample; the scale."""
    cycles, bins, delay = model[0], model[1], model[2]
    start = 2 * (chirps[0] * size + delay) + origin
    first, step = round(start), bins / (2 * size)
    scale = scales[min(max(first * LEVELS_PER_CHIRP // (2 * size), 0), len(scales) - 1)]
    return first, start - first, cycles + chirps[3] - step * (size + start - first), step, scale


@kernel(
    "complex64[:, ::1](complex64[::1], int64, float64[::1], float64[:, :], float64[:, ::1], complex64[:, ::1],"
    " complex64[::1], int64[::1])"
)
def _spectra(
    samples: np.ndarray,
    origin: int,
    scales: np.ndarray,
    model: np.ndarray,
    chirps: np.ndarray,
    references: np.ndarray,
    table: np.ndarray,
    frequencies: np.ndarray,
) -> np.ndarray:
    chirp, response, width = references[0], references[2], references.shape[1]
    size, length, vectors = width // 2, width // SLICES, width // LANES
    out, work, spare = np.empty((chirps.shape[1], size), np.complex64), np.empty_like(chirp), np.empty_like(chirp)
    fine, coarse, ramp = np.empty(length, np.complex64), np.empty(SLICES, np.complex64), np.empty(vectors, np.complex64)
    lane_ramp = np.empty(LANES, np.complex64)
    for index in range(len(out)):
        first, late, cycles, step, scale = _place(model[:, index], chirps[:, index], origin, size, scales)
        window, mirror = _window(samples, first, spare), splat(complex(1, chirps[2, index]))
        _tone(0.0, -step, fine)
        _tone(-cycles, -step * length, coarse)
        for part in range(SLICES):  # remove the carrier, and conjugate a down-chirp into an up-chirp
            turn = splat(coarse[part] * scale)
            for i in range(0, length, LANES):
                at = part * length + i
                store(work, at, times(load(window, at), times(load(fine, i), turn)) * mirror)
        forward(work, table)
        _tone(0.0, late / width, ramp)  # move the chirp's start onto the first sample
        for lane in range(LANES):
            lane_ramp[lane] = np.exp(2j * np.pi * late * ((frequencies[lane] / width + 0.5) % 1 - 0.5))
        for i in range(0, width, LANES):
            store(work, i, times(load(work, i), times(load(lane_ramp, 0), splat(ramp[frequencies[i]]))))
        backward(work, response, table)
        target = out[index]
        for value in range(size):
            target[value] = work[np.uint64(-2 * value & width - 1)] * chirp[np.uint64(2 * value)]
    return out


@kernel(
    "Tuple((complex128[:, ::1], float64[:, ::1]))(complex64[::1], int64, float64[::1], float64[:, :],"
    " float64[:, ::1], complex64[:, ::1])"
)
def _despread(
    samples: np.ndarray, origin: int, scales: np.ndarray, model: np.ndarray, chirps: np.ndarray, references: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    width, count = references.shape[1], chirps.shape[1]
    size, length = width // 2, width // SLICES
    sums, sweeps = np.empty((count, SLICES), np.complex128), np.empty((count, SLICES))
    fine, spare = np.empty(length, np.complex64), np.empty(width, np.complex64)
    for index in range(count):
        first, late, cycles, step, scale = _place(model[:, index], chirps[:, index], origin, size, scales)
        window, shift, slope = _window(samples, first, spare), 2 * int(chirps[1, index]), chirps[2, index]
        mirror, start_phase = splat(complex(1, slope)), references[0, shift]
        _tone(0.0, -step, fine)
        for part in range(SLICES):
            heard = splat(0j)
            for i in range(0, length, LANES):
                at = part * length + i
                heard = heard + times_conjugate(
                    times(load(window, at), load(fine, i)), load(references, shift + at) * mirror
                )
            sweep = slope * (((part + 0.5) / SLICES + shift / width) % 1 - 0.5)
            turns = late * sweep / 2 - cycles - step * length * part
            radians = np.float32(2 * np.pi * (turns - np.floor(turns)))
            turn = complex(np.cos(radians), np.sin(radians)) * complex(start_phase.real, slope * start_phase.imag)
            sums[index, part], sweeps[index, part] = total(heard) * turn * scale, sweep
    return sums, sweeps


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
def _references(sf: int) -> np.ndarray:
    """The base chirp twice, so that any cyclic shift is contiguous, and its matched response."""
    chirp = base_chirp(sf)
    return np.array([chirp, chirp, matched_response(chirp, len(chirp))])


class Capture:
    """The samples around one packet. Matched-filter outputs come scaled to unit noise power, chirp by chirp."""

    def __init__(self, samples: np.ndarray, start: int, sf: int) -> None:
        self.samples, self.start, self.sf = samples, start, sf
        # A chirp in a gap is not scaled up: it should count for little.
        energies = _levels(samples, 2 * 2**sf // LEVELS_PER_CHIRP).max(axis=0)
        self._energies = np.maximum(energies, np.append(energies[1:], 0))  # a window lies between two of these
        self.calibrate(1.0, 1.0)

    def calibrate(self, noise_gain: float, muting: float) -> None:
        """Set a matched filter's noise power over its window's energy, and by how much more a loud packet is muted."""
        self._noise_gain, self._muting = noise_gain, muting
        self._scales = np.where(self._energies > 0, np.maximum(self._energies * noise_gain * muting, 1e-74) ** -0.5, 0)

    def with_samples(self, samples: np.ndarray) -> "Capture":
        """More or fewer of them, from the same start."""
        capture = Capture(samples, self.start, self.sf)
        capture.calibrate(self._noise_gain, self._muting)
        return capture

    def emptied(self) -> "Capture":
        return self.with_samples(np.zeros(0, np.complex64))

    def unmuted(self, heard: np.ndarray, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, ...]:
        """Fits want a loud packet muted, but decisions need its faded chirps at their true worth."""
        if self._muting == 1:
            return heard, means, variances
        gain = min(self._muting, MOST_UNMUTING) ** 0.5
        return heard * np.float32(gain), means * gain, variances * gain**2

    def scale_near(self, first_chip: float, last_chip: float) -> float:
        """What the samples between these chips are typically multiplied by."""
        first, last = (
            max(0, int((2 * chip - self.start) * LEVELS_PER_CHIRP / 2 / 2**self.sf)) for chip in (first_chip, last_chip)
        )
        scales = np.sort(self._scales[first : last + 1])
        return float(scales[len(scales) // 2]) if len(scales) else 0.0

    def _placed(self, track: Track, chirps: Chirps) -> tuple[Any, ...]:
        origin, model = 2 * track.model.origin_chip - self.start, track.at(chirps.times + 0.5)
        return self.samples, origin, self._scales, model, np.array(chirps, float), _references(self.sf)

    def spectra(self, track: Track, chirps: Chirps) -> np.ndarray:
        """Each chirp's correlation with every value, conjugated for down-chirps: shape (chirps, 2^sf)."""
        width = 2 * 2**self.sf
        return _spectra(*self._placed(track, chirps), twiddles(width), bit_reversed(width))

    def despread(self, track: Track, chirps: Chirps) -> tuple[np.ndarray, np.ndarray]:
        """Each chirp's correlation with its own value, in slices; and each slice's frequency, in cycles per chip.

        From these, the correlation along any nearby track follows without going back to the samples.
        """
        return _despread(*self._placed(track, chirps))


SLICE_TIMES = (np.arange(SLICES) + 0.5) / SLICES - 0.5  # from a chirp's middle, in chirps
