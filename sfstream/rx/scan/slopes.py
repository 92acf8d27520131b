"""Preambles of one slope and length, anywhere in a subband.

Dechirped in windows one chirp long, a preamble is the same two tones in every window, a bandwidth apart: the parts
before and after its fold. Their shares say where the fold lies, and so where the channel is.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from scipy import special

from sfstream.kernels import slope_sums
from sfstream.kernels.fft import bit_reversed, transform, twiddles
from sfstream.kernels.lanes import LANES
from sfstream.kernels.slope_sums import GROUP, sum_windows
from sfstream.phy.modem import BANDWIDTHS_HZ, SHORT_FACTORS, SPREADING_FACTORS
from sfstream.rx.scan.sighting import Sighting
from sfstream.rx.scan.subbands import Subband

LEVELS = 3  # sums of 8, 32 and 128 windows: LoRa's preamble, and SFusion's longer ones
LONGEST_SUM_S = 2 * GROUP * 2 ** SPREADING_FACTORS[-1] / BANDWIDTHS_HZ[0]  # the first level's, at the slowest slope
FALSE_ALARMS_PER_CELL = 1e-9  # about one in five seconds over all, at 2 MS/s. Each costs a short reception.
LEAST_SIGHTED_SNR = 4.0  # in a typical window, of the 9 or more that a packet at the data sheet's limit has
NEAR_BINS = 64  # either side of a tone, whose median is its noise


@cache
def _reference(sf: int, width: int) -> np.ndarray:
    return np.exp(-1j * np.pi * (np.arange(width * 2**sf) / width) ** 2 / 2**sf).astype(np.complex64)


@cache
def _places(size: int) -> np.ndarray:
    return np.append(LANES * bit_reversed(size // LANES), size)


class SlopeSearch:
    def __init__(self, subband: Subband, sf: int, inverted: bool, is_folded: bool) -> None:
        """`is_folded`: the band is one bandwidth wide, so that the two tones are one."""
        self._subband, self._sf, self._inverted = subband, sf, inverted
        self._size, self._chirp_s = subband.width * 2**sf, 2**sf / subband.bandwidth_hz
        groups = GROUP ** np.arange(1, 2 if sf in SHORT_FACTORS else LEVELS + 1)
        groups = groups[2 * groups * self._chirp_s < 1.01 * LONGEST_SUM_S]
        self._thresholds = (1 + is_folded) * special.gammainccinv(4 * groups / (1 + is_folded), FALSE_ALARMS_PER_CELL)
        self._groups = groups

    @cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray]:
        """Each level's last group and its unfinished one. Made late: over a wide band they come to gigabytes."""
        before = np.repeat(self._groups[:, None].astype(np.float32), 2 * self._size, axis=1)
        return before, np.zeros_like(before[1:])

    def advance(self, samples: np.ndarray, first_chip: int, read: Callable[[int, int], np.ndarray]) -> list[Sighting]:
        """`samples` begin a group, and are mirrored if the chirps are. `read` gives such samples between two chips."""
        chips, size = 2**self._sf, self._size
        if len(samples) < GROUP * size:
            return []
        rows = np.empty((len(samples) // (GROUP * size) * LEVELS * LANES, slope_sums.COLUMNS), np.float32)
        plan = _reference(self._sf, self._subband.width), twiddles(size), _places(size)
        first_group = first_chip // (GROUP * chips)
        count = sum_windows(samples, *plan, first_group, 2 * chips, self._thresholds, *self._sums, rows)
        rows, found = rows[:count], list[Sighting]()
        is_short = rows[:, slope_sums.LEVEL] == 0
        for level, group, half_bin, upper, lower in rows[~is_short].tolist():
            stop, windows = GROUP * (first_group + int(group) + 1), 2 * GROUP ** (int(level) + 1)
            found += self._sighting((upper + lower) / windows, stop - windows, stop, half_bin / 2, upper, lower)
        short = rows[is_short]
        for group in np.unique(short[:, slope_sums.GROUP_NUMBER]).astype(int).tolist():
            stop = GROUP * (first_group + group + 1)
            windows = np.zeros((2 * GROUP, 2 * size), np.complex64)  # padded, for half bins
            windows[:, :size] = read((stop - 2 * GROUP) * chips, stop * chips).reshape(-1, size) * plan[0]
            powers = np.abs(transform(windows)) ** 2
            for half_bin in short[short[:, slope_sums.GROUP_NUMBER] == group, slope_sums.HALF_BIN].tolist():
                found += self._confirmed(powers, int(half_bin), stop)
        return found

    def _confirmed(self, powers: np.ndarray, half_bin: int, stop: int) -> list[Sighting]:
        """Measured again without a ceiling, and by the middle window, which few payloads and bursts can raise."""
        reach, own = min(2 * NEAR_BINS, 2**self._sf), 2 * slope_sums.OWN_BINS
        around = powers[:, (half_bin + np.arange(-reach, reach) - [[0], [2 * 2**self._sf]]) % (2 * self._size)]
        noise = np.partition(around, reach)[..., reach].max(axis=1) / math.log(2) + 1e-30
        tones = around / noise[:, None, None] - 1
        pairs = tones.sum(axis=1)
        peak = reach - own + int(np.sort(pairs[:, reach - own : reach + own + 1], axis=0)[GROUP - 1].argmax())
        drifted = peak - 2 + pairs[:, peak - 2 : peak + 3].argmax(axis=1)
        heights = pairs[np.arange(2 * GROUP), drifted]
        windows = np.argsort(-heights)[: GROUP + 1]
        if (snr := float(heights[windows[-1]])) < LEAST_SIGHTED_SNR:
            return []
        upper, lower = tones[windows, :, drifted[windows]].sum(axis=0)
        return self._sighting(snr, stop - 2 * GROUP, stop, (half_bin + peak - reach) / 2, upper, lower)

    def _sighting(self, snr: float, start: int, stop: int, peak: float, upper: float, lower: float) -> list[Sighting]:
        """Empty if the channel is a neighbouring subband's."""
        bandwidth_hz, width, middle_hz, (lowest_hz, highest_hz) = self._subband
        # A part's energy is its share of the window, but its peak holds only the square of that.
        upper, lower = math.sqrt(max(upper, 0)), math.sqrt(max(lower, 0))
        bandwidths = peak / 2**self._sf + upper / (upper + lower or 1) - 0.5
        offset_hz = ((bandwidths + width / 2) % width - width / 2) * bandwidth_hz * (-1) ** self._inverted
        times_s = start * self._chirp_s, stop * self._chirp_s
        sighting = Sighting(snr, *times_s, middle_hz + offset_hz, bandwidth_hz, self._sf, self._inverted)
        return [sighting] * (lowest_hz <= sighting.offset_hz <= highest_hz)
