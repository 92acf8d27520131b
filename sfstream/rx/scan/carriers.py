"""Cutting lasting carriers out of the whole band. Dechirped, each would raise the noise over two bandwidths.

`suppress` cuts what stands out for milliseconds, which the slowest chirps do too.
"""

import numpy as np
from scipy import fft, ndimage

from sfstream.rx.buffer import SampleBuffer

PLACES, FRAMES = 8, 4  # a carrier stands out at each of so many places in the stream, in the mean of so many frames
LEAST_HEIGHT, SKIRT_HEIGHT = 12.0, 3.0  # over the floor, which as the least of the places is 0.4 of the noise
FLOOR_BINS = 256
FRAME_S = 0.008  # at least: a carrier then takes a few hundred hertz with it


class CarrierCutter:
    def __init__(self, rate_hz: float) -> None:
        self.hop = max(FLOOR_BINS, 2 ** int(np.ceil(np.log2(FRAME_S * rate_hz / 2))))
        # Hann windows half a frame apart add up to one.
        self._taper = (np.sin(np.pi * (np.arange(2 * self.hop) + 0.5) / (2 * self.hop)) ** 2).astype(np.float32)
        self._is_carrier = np.zeros(2 * self.hop, bool)

    def _spectra(self, samples: np.ndarray) -> np.ndarray:
        frames = np.lib.stride_tricks.sliding_window_view(samples, 2 * self.hop)[:: self.hop]
        return fft.fft(frames * self._taper, overwrite_x=True)

    def probe(self, buffer: SampleBuffer, start: int) -> None:
        """Finds those that last from `start` to the buffer's end."""
        length = (FRAMES + 1) * self.hop
        if buffer.stop - start < PLACES * length:
            return
        firsts = np.linspace(start, buffer.stop - length, PLACES).astype(int).tolist()
        powers = np.array([np.mean(np.abs(self._spectra(buffer.read(at, at + length))) ** 2, axis=0) for at in firsts])
        lasting = powers.min(axis=0)
        floor = np.repeat(np.median(lasting.reshape(-1, FLOOR_BINS), axis=1), FLOOR_BINS)
        peaks = lasting > LEAST_HEIGHT * floor
        self._is_carrier = ndimage.binary_propagation(peaks, mask=lasting > SKIRT_HEIGHT * floor)
        self._is_carrier |= np.roll(self._is_carrier, 1) | np.roll(self._is_carrier, -1)

    def read(self, buffer: SampleBuffer, start: int, stop: int) -> np.ndarray:
        """It needs two hops beyond `stop`."""
        if not self._is_carrier.any():
            return buffer.read(start, stop)
        samples = buffer.read(start - self.hop, stop + -(stop - start) % self.hop + self.hop)
        carriers = fft.ifft(self._spectra(samples) * self._is_carrier, overwrite_x=True)
        hops = samples.reshape(-1, self.hop)
        hops[:-1] -= carriers[:, : self.hop]
        hops[1:] -= carriers[:, self.hop :]
        return samples[self.hop :][: stop - start]
