"""A packet's samples, read through matched filters that follow its offsets: the paper's compensation step.

Windows move with the transmitter's clock and fractions of a chip are removed in the frequency domain, so the two
parts of a chirp, either side of its fold, stay in phase.
"""

import copy
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from sfstream.kernels import matched
from sfstream.kernels.fft import bit_reversed, tangled, twiddles
from sfstream.kernels.lanes import aligned
from sfstream.phy.chirps import chirp
from sfstream.rx import work
from sfstream.rx.item_checks import check_item, check_offsets
from sfstream.rx.items import Baseband, Offsets

# The frequency offsets, in bins, at which `responses` gives a chirp's correlation.
RESPONSE_BINS = (np.arange(matched.RESPONSE_POINTS) - matched.RESPONSE_POINTS // 2) / matched.POINTS_PER_BIN
LEAST_NOISE_GAIN = 1e-6  # 60 dB, as the channel filter gives: less is a window with no noise, whose SNRs would overflow
CALIBRATION_BINS = 2**12  # so many measure the noise to 0.1 dB


@cache
def _references(sf: int) -> np.ndarray:
    """As `correlate_all` describes them. With the base chirp twice, any cyclic shift of it is contiguous."""
    base, size = chirp(sf), 2**sf
    response, bins = np.fft.fft(base.astype(complex)).conj() / len(base), np.fft.fftfreq(size, 1 / size).astype(int)
    spectra = map(tangled, (response[bins], response[(bins + size) % len(base)], np.exp(-1j * np.pi * bins / size)))
    return np.concatenate([base, base, *spectra, base[::2]], out=aligned(8 * size)).reshape(4, -1)


@cache
def _response_transform() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    points = matched.RESPONSE_POINTS
    centring = np.exp(2j * np.pi * RESPONSE_BINS * (0.5 - 0.5 / matched.SLICES)).astype(np.complex64)
    return twiddles(points), np.roll(bit_reversed(points), points // 2), centring


@cache
def kernel_tables(sf: int) -> tuple[np.ndarray, ...]:
    """What `correlate_all`, and after it `correlate_known`, must be given besides samples and places."""
    return _references(sf), twiddles(2**sf), bit_reversed(2**sf // 16), *_response_transform()


class MatchedFilter:
    """Each chirp's noise is taken from the energy in its own window, so that a burst of interference counts less."""

    def __init__(self, baseband: Baseband, noise_gain: float = 1.0) -> None:
        self.baseband, self.size = baseband, 2**baseband.channel.sf
        self.noise_gain = noise_gain  # a correlation's noise power over its window's energy

    @cached_property
    def _variances(self) -> np.ndarray:
        return matched.window_variances(self.baseband.iq, 2 * self.size // matched.LEVELS_PER_CHIRP)

    def around(self, offsets: Offsets) -> "MatchedFilter":
        """For these chirps alone, which are in order of time."""
        whole, chips = self.baseband, (offsets.start_chip[0] - self.size, offsets.start_chip[-1] + 2 * self.size)
        first, stop = (max(0, int(2 * chip) - whole.start) for chip in chips)
        return MatchedFilter(Baseband(whole.iq[first:stop], whole.start + first, whole.channel), self.noise_gain)

    def calibrated(self, offsets: Offsets) -> "MatchedFilter":
        """With the noise gain measured on the last of these chirps. It depends on what fills the channel's edges."""
        spectra = self.spectra(offsets[-max(4, CALIBRATION_BINS // self.size) :])
        powers = sorted(np.vecdot(parts := spectra.view(np.float32), parts).tolist())
        calibrated = copy.copy(self)
        calibrated.noise_gain *= max(powers[len(powers) // 2] / self.size or 1.0, LEAST_NOISE_GAIN)
        return calibrated

    def noise(self, offsets: Offsets) -> np.ndarray:
        """The variance of each chirp's amplitude as the filter measures it. Infinite where there are no samples."""
        pieces = (2 * offsets.start_chip - self.baseband.start) * (matched.LEVELS_PER_CHIRP / 2 / self.size)
        return self._variances.take(pieces.astype(np.int64), mode="clip") * self.noise_gain

    def typical_noise(self, offsets: Offsets) -> float:
        """The median, over the chirps that do not lie in a gap."""
        noises = np.sort(self.noise(offsets))
        return float(noises[np.count_nonzero(noises < np.inf) // 2])

    def _places(self, offsets: Offsets, slopes: ArrayLike, values: ArrayLike, units: ArrayLike) -> np.ndarray:
        places = np.empty((len(offsets), 6))
        columns = places.T
        columns[matched.START], columns[matched.PHASE] = (
            2 * offsets.start_chip - self.baseband.start,
            offsets.phase_cycles,
        )
        columns[matched.FREQUENCY], columns[matched.SLOPE], columns[matched.VALUE] = offsets.cfo_bins, slopes, values
        columns[matched.SCALE] = np.divide(0.5 / self.size, units)
        return places

    def spectra(self, offsets: Offsets, slopes: ArrayLike = 1, units: ArrayLike | None = None) -> np.ndarray:
        """Each chirp's correlation with every value, at unit noise power and conjugated for down-chirps."""
        places = self._places(offsets, slopes, 0, np.sqrt(self.noise(offsets)) if units is None else units)
        work.spend(bins=len(offsets) * self.size)
        return matched.correlate_all(self.baseband.iq, places, *kernel_tables(self.baseband.channel.sf)[:3])

    def responses(
        self, offsets: Offsets, values: ArrayLike, slopes: ArrayLike, units: ArrayLike
    ) -> tuple[np.ndarray, ...]:
        """Each chirp's amplitude, in these units, at each of RESPONSE_BINS before and after its fold; and its peak."""
        places, references = self._places(offsets, slopes, values, units), _references(self.baseband.channel.sf)
        return matched.correlate_known(self.baseband.iq, places, references, *_response_transform())


def matched_filter(baseband: Baseband, offsets: Offsets, down: bool = False) -> np.ndarray:
    """Each chirp's correlation with every value, as (chirps, 2^sf), in units in which noise has a power of one.

    Fractions of a chip and of a bin are taken out, so a chirp of value z has all its power in column z.
    """
    check_item(baseband)
    check_offsets(offsets, "offsets")
    filter = MatchedFilter(replace(baseband, iq=np.require(baseband.iq, np.complex64, ["C", "W"])))
    if not len(offsets):
        return np.zeros((0, filter.size), np.complex64)
    spectra = filter.calibrated(offsets).spectra(offsets, -1 if down else 1)
    return spectra.conj() if down else spectra
