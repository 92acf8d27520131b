"""One packet's way from a transmitter's crystal to a receiver's samples."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfstream.phy import coding
from sfstream.phy.chirps import Waveform
from sfstream.protocols.transmission import Transmission
from sfstream.support.arguments import check_fields
from sfstream.support.errors import require
from sfstream.support.units import MOST_DRIFT_HZ_S, MOST_PPM, USUAL_DRIFT_HZ_S, USUAL_PPM

GRID_HZ = 1000  # phase noise and fading are drawn at this rate, then interpolated
WARM_UP_S = 0.025
MAX_CRYSTAL_PPM = 10_000  # a packet's length allows for it to first order only
MAX_ECHOES, MAX_ECHO_S = 16, 1e-3
PIECE_SAMPLES = 2**15  # keeps the temporaries in cache


@dataclass(frozen=True)
class Impairments:
    """What happens to one packet."""

    crystal_ppm: float = 0.0  # moves carrier and chip clock together
    tuning_ppm: float = 0.0  # moves the carrier alone
    drift_hz_s: float = 0.0  # at switch-on
    settling_s: float = 5.0  # time constant with which the drift dies away; infinite keeps it steady
    warm_up_hz: float = 0.0  # a further carrier error over the first chirps
    phase_walk: float = 0.0  # radians per root second
    doppler_hz: float = 0.0  # above 0: Rayleigh fading
    echo_s: float = 0.0  # above 0: weaker paths up to this much later, each fading on its own
    echoes: int = 2  # how many of those
    jump_hz: float = 0.0  # a step in the crystal's frequency, as when a digital TCXO corrects itself
    jump_s: float = 1.0  # when, after switch-on

    def __post_init__(self) -> None:
        check_fields(self)
        for name, value in vars(self).items():
            require(math.isfinite(value) or name == "settling_s", f"{name} must be finite, not {value}")
        require(abs(self.crystal_ppm) <= MAX_CRYSTAL_PPM, f"crystal_ppm must be within {MAX_CRYSTAL_PPM} either way")
        require(self.settling_s > 0, f"settling_s must be above 0, not {self.settling_s}")
        require(self.phase_walk >= 0, f"phase_walk must not be negative, as {self.phase_walk} is")
        require(0 <= self.doppler_hz <= GRID_HZ / 4, f"doppler_hz must be 0 to {GRID_HZ // 4}, not {self.doppler_hz}")
        require(0 <= self.echo_s <= MAX_ECHO_S, f"echo_s must be 0 to {MAX_ECHO_S:g}, not {self.echo_s}")
        require(0 <= self.echoes <= MAX_ECHOES, f"echoes must be 0 to {MAX_ECHOES}, not {self.echoes}")
        require(self.jump_s >= 0, f"jump_s must not be negative, as {self.jump_s} is")

    def draw(self, rng: np.random.Generator) -> "Impairments":
        """Take these as limits, and pick one packet's impairments within them."""
        signed = ("crystal_ppm", "tuning_ppm", "drift_hz_s", "warm_up_hz")
        drawn: dict[str, Any] = {name: getattr(self, name) * rng.uniform(-1, 1) for name in signed}
        drawn["settling_s"] = self.settling_s * rng.uniform(0.6, 2)
        if self.jump_hz:  # otherwise the generator is left alone, so that a seed keeps its samples
            drawn |= {"jump_hz": self.jump_hz * rng.uniform(-1, 1), "jump_s": self.jump_s * rng.random()}
        return replace(self, **drawn)

    def crystal_cycles(self, seconds: np.ndarray, freq_hz: float) -> np.ndarray:
        """Carrier cycles that the crystal has gained since switch-on."""
        if math.isinf(self.settling_s):
            drifted = self.drift_hz_s * seconds**2 / 2
        else:
            heating = seconds - self.settling_s * (1 - np.exp(-seconds / self.settling_s))
            drifted = self.drift_hz_s * self.settling_s * heating
        warming = WARM_UP_S * (1 - np.exp(-seconds / WARM_UP_S))
        steady = self.crystal_ppm * 1e-6 * freq_hz * seconds
        return steady + drifted + self.warm_up_hz * warming + self.jump_hz * np.maximum(seconds - self.jump_s, 0)


def needed_limits(impairments: Impairments) -> dict[str, Any]:
    """Those fields of a `Channel` whose defaults would miss faint packets with these impairments."""
    ppm, drift_hz_s = abs(impairments.crystal_ppm) + abs(impairments.tuning_ppm), abs(impairments.drift_hz_s)
    needs = {"max_ppm": (ppm, USUAL_PPM, MOST_PPM), "max_drift_hz_s": (drift_hz_s, USUAL_DRIFT_HZ_S, MOST_DRIFT_HZ_S)}
    return {name: min(math.ceil(value), most) for name, (value, usual, most) in needs.items() if value > usual}


_CRYSTAL = Impairments(crystal_ppm=20, tuning_ppm=0.3, drift_hz_s=80, warm_up_hz=10, phase_walk=0.2)
CHANNELS = {
    "ideal": Impairments(),
    "bench": Impairments(crystal_ppm=10, tuning_ppm=0.3, drift_hz_s=10, phase_walk=0.1),
    "crystal": _CRYSTAL,
    "fading": replace(_CRYSTAL, doppler_hz=10),
    "urban": replace(_CRYSTAL, doppler_hz=0.5, echo_s=6e-6),
    "hot": replace(_CRYSTAL, drift_hz_s=400, warm_up_hz=50, phase_walk=0.5),
    "tcxo": Impairments(crystal_ppm=2, tuning_ppm=0.3, drift_hz_s=5, phase_walk=0.1, jump_hz=130, jump_s=3),
    "dongle": replace(_CRYSTAL, crystal_ppm=70, phase_walk=0.5),
    "orbit": replace(_CRYSTAL, crystal_ppm=30, drift_hz_s=200, settling_s=math.inf),
}


def _rayleigh_gain(seconds: np.ndarray, doppler_hz: float, rng: np.random.Generator, paths: int = 48) -> np.ndarray:
    """Clarke's model: equal echoes from random directions."""
    gain = np.zeros(len(seconds), complex)
    for bearing, phase in rng.uniform(0, 2 * np.pi, (paths, 2)):
        gain += np.exp(1j * (2 * np.pi * doppler_hz * np.cos(bearing) * seconds + phase))
    return gain / np.sqrt(paths)


@dataclass(frozen=True)
class Ray:
    """One path from transmitter to receiver."""

    delay_s: float
    gain: np.ndarray | None  # over the emission's `seconds`; None is a constant 1


def _draw_rays(seconds: np.ndarray, impairments: Impairments, rng: np.random.Generator) -> tuple[Ray, ...]:
    """The direct path first. Mean powers fall as the triangular numbers do: 60, 30 and 10% with two echoes."""
    echoes, doppler_hz = impairments.echoes if impairments.echo_s else 0, impairments.doppler_hz
    if not echoes:
        return (Ray(0.0, _rayleigh_gain(seconds, doppler_hz, rng) if doppler_hz else None),)
    powers = np.cumsum(np.arange(1, echoes + 2))[::-1]
    rays = []
    for delay_s, share in zip([0, *rng.uniform(0, impairments.echo_s, echoes)], powers / powers.sum(), strict=True):
        gain = _rayleigh_gain(seconds, doppler_hz, rng) if doppler_hz else np.exp(2j * np.pi * rng.random())
        rays.append(Ray(float(delay_s), np.broadcast_to(gain * np.sqrt(share), seconds.shape)))
    return tuple(rays)


@dataclass(frozen=True)
class Emission:
    """All that chance decided about one packet. The arrays run over `seconds` since the transmitter was switched on."""

    waveform: Waveform  # with the padding that the modem chose
    duration_s: float
    seconds: np.ndarray
    clock_chips: np.ndarray
    carrier_cycles: np.ndarray
    rays: tuple[Ray, ...]
    late_samples: float  # from switch-on to the first sample, less than 1

    def sample_count(self, rate_hz: float) -> int:
        return int(self.duration_s * rate_hz)

    def samples(self, rate_hz: float, part: slice = slice(None)) -> np.ndarray:
        wanted = range(self.sample_count(rate_hz))[part]
        samples, grid = np.zeros(len(wanted), np.complex64), self.seconds
        for start in range(0, len(samples), PIECE_SAMPLES):
            piece = samples[start : start + PIECE_SAMPLES]
            seconds = (np.arange(start, start + len(piece)) + wanted.start + self.late_samples) / rate_hz
            chips, carrier = np.interp(seconds, grid, self.clock_chips), np.interp(seconds, grid, self.carrier_cycles)
            for ray in self.rays:
                late = chips - ray.delay_s * self.waveform.modem.bandwidth_hz
                first = int(np.searchsorted(late, 0))  # an echo has not arrived before this
                cycles = self.waveform.cycles(late[first:]) + carrier[first:]
                radians = (2 * np.pi * (cycles - np.floor(cycles))).astype(np.float32)
                heard = np.empty(len(radians), np.complex64)
                heard.real, heard.imag = np.cos(radians), np.sin(radians)
                if ray.gain is not None:
                    heard *= np.interp(seconds[first:], grid, ray.gain)
                piece[first:] += heard
        return samples


def draw_emission(
    sent: Transmission | Waveform, rng: np.random.Generator, impairments: Impairments, freq_hz: float, offset_hz: float
) -> Emission:
    if isinstance(sent, Transmission):
        values = coding.encode(sent.modem, sent.fifo, padding=int(rng.integers(16)))
        sent = Waveform(sent.modem, values, sent.inverted_symbols)
    bandwidth_hz = sent.modem.bandwidth_hz
    duration_s = sent.chips / bandwidth_hz * (1 - impairments.crystal_ppm * 1e-6)
    grid = np.arange(int(duration_s * GRID_HZ) + 3) / GRID_HZ
    gained = impairments.crystal_cycles(grid, freq_hz)
    walk = np.cumsum(rng.normal(0, impairments.phase_walk / np.sqrt(GRID_HZ), len(grid))) / (2 * np.pi)
    carrier = gained + (offset_hz + impairments.tuning_ppm * 1e-6 * freq_hz) * grid + walk + rng.random()
    clock = (grid + gained / freq_hz) * bandwidth_hz
    return Emission(sent, duration_s, grid, clock, carrier, _draw_rays(grid, impairments, rng), rng.random())


def radiate(
    sent: Transmission | Waveform,
    rate_hz: float,
    rng: np.random.Generator,
    impairments: Impairments = CHANNELS["ideal"],
    *,
    freq_hz: float = 433.92e6,
    offset_hz: float = 0.0,
) -> np.ndarray:
    """The packet alone, at unit mean power, `offset_hz` from the centre and a random part of a sample late."""
    return draw_emission(sent, rng, impairments, freq_hz, offset_hz).samples(rate_hz)


def noise(count: int, snr_db: float, rate_hz: float, bandwidth_hz: float, rng: np.random.Generator) -> np.ndarray:
    """White noise in which a signal of unit power has this SNR within the bandwidth."""
    samples = rng.standard_normal((count, 2), np.float32).view(np.complex64)[:, 0]
    samples *= np.float32(np.sqrt(rate_hz / bandwidth_hz / 2) * 10 ** (-snr_db / 20))
    return samples


def bury(
    signal: np.ndarray,
    snr_db: float,
    rate_hz: float,
    bandwidth_hz: float,
    rng: np.random.Generator,
    lead_s: float = 0.25,
    trail_s: float = 0.25,
) -> np.ndarray:
    """The signal in noise, with more noise before and after it."""
    lead = round(lead_s * rate_hz)
    samples = noise(lead + len(signal) + round(trail_s * rate_hz), snr_db, rate_hz, bandwidth_hz, rng)
    samples[lead : lead + len(signal)] += signal
    return samples
