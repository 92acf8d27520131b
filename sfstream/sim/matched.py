"""A cheap measure of what a disturbance costs: the matched-filter SNR that known, weak chirps lose."""

import math
from collections.abc import Sequence

import numpy as np

from sfstream.io.arrays import from_array
from sfstream.kernels.matched import MEDIAN_CHIRPS
from sfstream.phy.chirps import chirp_cycles
from sfstream.rx.channel import Channel
from sfstream.rx.items import Baseband
from sfstream.sim.interference import Band, Disturbance
from sfstream.sim.link import noise
from sfstream.support.errors import require

PROBE_SNR_DB = -15.0  # too weak to sway `suppress`, and strong enough to measure in a second
PULSE_LAGS = 8  # either side of the peak, these hold signal and not only noise


class MatchedFilterProbe:
    """Random chirps in noise, weighted chirp by chirp as the receiver does and summed with perfect synchronisation."""

    def __init__(self, channel: Channel, rate_hz: float, seconds: float, seed: int) -> None:
        size, count = 2**channel.sf, int(seconds / channel.chirp_s)
        require(count >= 1, f"{seconds:g} s cannot hold a chirp")
        self._channel, self._seed, rng = channel, seed, np.random.default_rng(seed)
        self._band = Band(rate_hz, channel.bandwidth_hz, 10 ** (-PROBE_SNR_DB / 10))
        values = rng.integers(size, size=count)

        def chirps(samples_per_chip: float) -> np.ndarray:
            index, chip = np.divmod(np.arange(int(count * size * samples_per_chip)) / samples_per_chip, size)
            return np.exp(2j * np.pi * chirp_cycles(chip, values[index.astype(int)], channel.sf)).astype(np.complex64)

        self._responses = np.fft.fft(chirps(2).reshape(count, -1)).conj()
        self._samples = chirps(rate_hz / channel.bandwidth_hz)
        self._samples += noise(len(self._samples), PROBE_SNR_DB, rate_hz, channel.bandwidth_hz, rng)
        self._clean_db = self._snr_db(self.disturbed([]))

    def disturbed(self, disturbances: Sequence[Disturbance]) -> np.ndarray:
        """The channel's baseband under these disturbances."""
        samples, rng = self._samples, np.random.default_rng([self._seed, 1])
        for disturbance in disturbances:
            samples = disturbance.apply(samples, self._band, rng)
        source, pieces = from_array(samples, self._band.rate_hz, self._channel.freq_hz), list[Baseband]()
        sink = source.channelize(self._channel).sink(pieces.append)
        source.run()
        sink.destroy()
        return np.concatenate([piece.iq for piece in pieces])

    def cost_db(self, baseband: np.ndarray) -> float:
        """The SNR lost against the undisturbed baseband."""
        return self._clean_db - self._snr_db(baseband)

    def _snr_db(self, baseband: np.ndarray) -> float:
        windows = baseband[: self._responses.size].reshape(self._responses.shape)
        energies = np.sum(np.abs(windows) ** 2, axis=1, dtype=float)
        around = np.lib.stride_tricks.sliding_window_view(np.pad(energies, MEDIAN_CHIRPS // 2, "edge"), MEDIAN_CHIRPS)
        scales = np.maximum(energies, np.median(around, axis=1)) ** -0.5
        lags = np.fft.ifft(np.fft.fft(windows) * self._responses) * scales[:, None].astype(np.float32)
        noise_power = np.mean(np.abs(lags[:, PULSE_LAGS:-PULSE_LAGS]) ** 2, axis=1).sum()
        return 10 * math.log10(abs(lags[:, 0].sum()) ** 2 / noise_power)
