"""The sampled band, cut into overlapping parts that have a power of two of samples for each chip."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import fft

from sfstream.phy.modem import BANDWIDTHS_HZ
from sfstream.rx.branches import OVERHANG
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.scan.carriers import CarrierCutter
from sfstream.rx.scan.deadline import Deadline

FEWEST_WIDTH, MOST_WIDTH = 4, 8  # in bandwidths. Wider parts overlap less, but their spectra outgrow the cache.
COMMON_S = 3 / BANDWIDTHS_HZ[0]  # holds a whole number of every bandwidth's chips
FEWEST_BLOCK_SAMPLES = 2**16  # so that rounding a block to whole samples errs by less than a crystal does
LASTING_S = 1.0  # a carrier's least
LOWEST_FLOOR = 1e-8  # of a block's power, carriers included: below any radio's noise
PROBES = 1024  # values whose median is taken for a block's floor


class Subband(NamedTuple):
    bandwidth_hz: float  # of the signals that it is for
    width: int  # in bandwidths, and so its samples for each chip
    offset_hz: float
    own_hz: tuple[float, float]  # the offsets of the channels that it answers for


def subbands(rate_hz: float, bandwidth_hz: float) -> list[Subband]:
    """Every channel lies wholly in one of them."""
    ratio = rate_hz / bandwidth_hz
    width = FEWEST_WIDTH if ratio - 2 * OVERHANG <= FEWEST_WIDTH else MOST_WIDTH
    count = max(1, math.ceil((ratio - 1 - 2 * OVERHANG) / (width - 1)))
    middles_hz = ((np.arange(count) - (count - 1) / 2) * (width - 1) * bandwidth_hz).tolist()
    reach_hz, edge_hz = (width - 0.5) / 2 * bandwidth_hz, rate_hz / 2
    return [
        Subband(bandwidth_hz, width, hz, (max(hz - reach_hz, -edge_hz), min(hz + reach_hz, edge_hz)))
        for hz in middles_hz
    ]


def _spectrum(cut: np.ndarray, uncut: np.ndarray, seed: int) -> np.ndarray:
    """With some noise, which is the sums' unit. Without any, a tone's rounding would pass for preambles everywhere."""
    parts, size = uncut.view(np.float32), len(cut)
    least = math.sqrt(LOWEST_FLOOR * float(np.einsum("i,i", parts, parts, dtype=float))) / size  # in a bin
    in_time = np.median(np.abs(cut[:: size // PROBES])) / math.sqrt(size)  # a click fills only the spectrum
    spectrum: np.ndarray = fft.fft(cut, norm="forward", overwrite_x=True)
    if min(in_time, np.median(np.abs(spectrum[:: size // PROBES]))) < least / 2:
        noise = np.random.default_rng(abs(seed)).standard_normal(2 * size, np.float32)
        spectrum += noise.view(np.complex64) * np.float32(least / math.sqrt(2))
    return spectrum


class BlockSpectra:
    """The stream's recent past as the spectra of successive blocks, without carriers. They give any subband."""

    def __init__(self, rate_hz: float, start: int) -> None:
        self._start, self._cutter = start, CarrierCutter(rate_hz)
        self.block_s = COMMON_S * 2 ** math.ceil(math.log2(FEWEST_BLOCK_SAMPLES / (COMMON_S * rate_hz)))
        self.block_samples = round(self.block_s * rate_hz)
        self.stretch = self.block_samples / rate_hz / self.block_s  # from a subband's seconds to true ones
        self._spectra: deque[np.ndarray] = deque()
        self._first, self._probed_samples = 0, round(LASTING_S * rate_hz)

    def _chips(self, bandwidth_hz: float) -> int:
        return round(self.block_s * bandwidth_hz)

    def chips_held(self, bandwidth_hz: float) -> int:
        """Since the stream began."""
        return (self._first + len(self._spectra)) * self._chips(bandwidth_hz)

    def catch_up(self, buffer: SampleBuffer, has_ended: bool, deadline: Deadline) -> None:
        size = self.block_samples
        done = self._start + (self._first + len(self._spectra)) * size
        self._cutter.probe(buffer, max(self._start, min(done, buffer.stop - self._probed_samples)))
        for start in range(done, buffer.stop - (0 if has_ended else size + 2 * self._cutter.hop), size):
            if deadline.has_passed:
                return
            cut = self._cutter.read(buffer, start, start + size)
            self._spectra.append(_spectrum(cut, buffer.view(start, start + size), start))

    def forget_before(self, sample: int) -> None:
        while self._spectra and self._start + (self._first + 1) * self.block_samples <= sample:
            self._spectra.popleft()
            self._first += 1

    def read(self, subband: Subband, first_chip: int, stop_chip: int) -> np.ndarray:
        """Zeros wherever nothing is held. Beyond its edges the band repeats, which keeps the noise white."""
        chips = self._chips(subband.bandwidth_hz)
        size, blocks = subband.width * chips, range(first_chip // chips, -(-stop_chip // chips))
        middle, parts = round(subband.offset_hz * self.block_s), np.zeros((len(blocks), size), np.complex64)
        bins = (middle + fft.ifftshift(np.arange(-size // 2, size // 2))) % self.block_samples
        for part, block in zip(parts, blocks, strict=True):
            if 0 <= block - self._first < len(self._spectra):
                self._spectra[block - self._first].take(bins, out=part, mode="clip")
        samples = fft.ifft(parts, norm="forward", overwrite_x=True).ravel()
        return samples[subband.width * (first_chip % chips) :][: subband.width * (stop_chip - first_chip)]
