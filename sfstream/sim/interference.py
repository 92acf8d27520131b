"""What a real band adds to noise. Powers are in dB over the noise within the channel's bandwidth, while they last."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sfstream.phy.chirps import Waveform
from sfstream.phy.modem import Modem, check_sf
from sfstream.sim.link import CHANNELS, noise, radiate
from sfstream.support.errors import require


@dataclass(frozen=True)
class Band:
    """The samples that a disturbance is applied to."""

    rate_hz: float
    bandwidth_hz: float
    noise_power: float = 1.0  # within the bandwidth

    def amplitude(self, power_db: float) -> np.float32:
        return np.float32(math.sqrt(self.noise_power) * 10 ** (power_db / 20))


class Disturbance(Protocol):
    def apply(self, samples: np.ndarray, band: Band, rng: np.random.Generator) -> np.ndarray:
        """A disturbed copy of the samples."""


def _check_timing(duration_s: float, duty: float) -> None:
    require(0 < duration_s < math.inf, f"a duration must be above zero, not {duration_s:g} s")
    require(0 < duty <= 1, f"a duty cycle must be above 0 and at most 1, not {duty:g}")


def _stretches(count: int, length: int, duty: float, rng: np.random.Generator) -> Iterator[slice]:
    """Stretches that cover `duty` of the samples, with pauses of up to twice the mean between them."""
    pause = length * (1 / duty - 1)
    start = -rng.uniform(0, length + pause)
    while start < count:
        if (stop := min(count, round(start) + length)) > 0:
            yield slice(max(0, round(start)), stop)
        start += length + rng.uniform(0, 2 * pause)


@dataclass(frozen=True)
class Carrier:
    """An unmodulated carrier, or at no offset a DC spike. With a `duty` below 1 it is keyed, on for `duration_s`."""

    power_db: float
    offset_hz: float = 0.0
    drift_hz_s: float = 0.0
    duration_s: float = 1.0
    duty: float = 1.0

    def __post_init__(self) -> None:
        _check_timing(self.duration_s, self.duty)

    def apply(self, samples: np.ndarray, band: Band, rng: np.random.Generator) -> np.ndarray:
        out, phase = samples.copy(), rng.random()
        for on in _stretches(len(out), math.ceil(self.duration_s * band.rate_hz), self.duty, rng):
            seconds = np.arange(on.start, on.stop) / band.rate_hz
            cycles = phase + seconds * (self.offset_hz + self.drift_hz_s * seconds / 2)
            radians = (2 * np.pi * (cycles - np.floor(cycles))).astype(np.float32)
            out[on] += band.amplitude(self.power_db) * (np.cos(radians) + 1j * np.sin(radians))
        return out


@dataclass(frozen=True)
class Impulses:
    """Bursts of white noise, each at least one sample long."""

    power_db: float
    duration_s: float
    duty: float

    def __post_init__(self) -> None:
        _check_timing(self.duration_s, self.duty)

    def apply(self, samples: np.ndarray, band: Band, rng: np.random.Generator) -> np.ndarray:
        out, on = samples.copy(), np.zeros(len(samples), bool)
        for burst in _stretches(len(out), math.ceil(self.duration_s * band.rate_hz), self.duty, rng):
            on[burst] = True
        out[on] += band.amplitude(self.power_db) * noise(int(on.sum()), 0, band.rate_hz, band.bandwidth_hz, rng)
        return out


@dataclass(frozen=True)
class GainSteps:
    """The receiver's gain rises by `step_db` for `duration_s` at a time, half of the time."""

    step_db: float
    duration_s: float

    def __post_init__(self) -> None:
        _check_timing(self.duration_s, 0.5)

    def apply(self, samples: np.ndarray, band: Band, rng: np.random.Generator) -> np.ndarray:
        out = samples.copy()
        for raised in _stretches(len(out), math.ceil(self.duration_s * band.rate_hz), 0.5, rng):
            out[raised] *= np.float32(10 ** (self.step_db / 20))
        return out


@dataclass(frozen=True)
class LoraTraffic:
    """Packets of random symbols and of about `duration_s`, each from another crystal, centred on the channel."""

    power_db: float
    sf: int
    duration_s: float
    duty: float
    bandwidth_ratio: float = 1.0  # to the channel's

    def __post_init__(self) -> None:
        check_sf(self.sf)
        _check_timing(self.duration_s, self.duty)

    def apply(self, samples: np.ndarray, band: Band, rng: np.random.Generator) -> np.ndarray:
        modem = Modem(self.sf, band.bandwidth_hz * self.bandwidth_ratio)
        require(band.rate_hz >= modem.bandwidth_hz, f"{band.rate_hz:g} samples a second cannot hold this traffic")
        opening_chirps = Waveform(modem, []).chips / 2**self.sf
        symbols = max(8, round(self.duration_s / modem.chirp_s - opening_chirps))
        out, length = samples.copy(), round((opening_chirps + symbols) * modem.chirp_s * band.rate_hz)
        for on in _stretches(len(out), length, self.duty, rng):
            waveform = Waveform(modem, rng.integers(2**self.sf, size=symbols).tolist())
            packet = radiate(waveform, band.rate_hz, rng, CHANNELS["crystal"].draw(rng))
            heard = packet[-on.stop :] if on.start == 0 else packet[: on.stop - on.start]
            out[on.start : on.start + len(heard)] += band.amplitude(self.power_db) * heard
        return out
