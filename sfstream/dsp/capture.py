"""A packet's samples, read through matched filters that follow a track: the paper's compensation step.

Windows move with the transmitter's clock and fractions of a chip are removed in the frequency domain, so the two
chip sets of a chirp, either side of its fold, stay in phase.
"""

from typing import Any

import numpy as np

from sfstream.dsp.compiled import kernel
from sfstream.dsp.convolve import bit_reversed, twiddles
from sfstream.dsp.matched import LEVELS_PER_CHIRP, correlate_all, correlate_known, references_for
from sfstream.dsp.track import Chirps, Track

MEDIAN_CHIRPS = 9
MOST_UNMUTING = 30.0  # beyond this, a chirp's own side lobes would pass for signals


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
        return self.samples, origin, self._scales, model, np.array(chirps, float), references_for(self.sf)

    def spectra(self, track: Track, chirps: Chirps) -> np.ndarray:
        """Each chirp's correlation with every value, conjugated for down-chirps: shape (chirps, 2^sf)."""
        width = 2 * 2**self.sf
        return correlate_all(*self._placed(track, chirps), twiddles(width), bit_reversed(width))

    def despread(self, track: Track, chirps: Chirps) -> tuple[np.ndarray, np.ndarray]:
        """Each chirp's correlation with its own value, in slices; and each slice's frequency, in cycles per chip.

        From these, the correlation along any nearby track follows without going back to the samples.
        """
        return correlate_known(*self._placed(track, chirps))
