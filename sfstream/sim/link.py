"""One packet's way from a transmitter's crystal to a receiver's samples."""

from dataclasses import dataclass, replace

import numpy as np

from sfstream.phy import coding
from sfstream.phy.chirps import Waveform
from sfstream.protocols.transmission import Transmission

GRID_HZ = 1000  # phase noise and fading are drawn at this rate, then interpolated
WARM_UP_S = 0.025
PIECE_SAMPLES = 2**15  # keeps the temporaries in cache


@dataclass(frozen=True)
class Impairments:
    """What happens to one packet."""

    crystal_ppm: float = 0.0  # moves carrier and chip clock together
    tuning_ppm: float = 0.0  # moves the carrier alone
    drift_hz_s: float = 0.0  # at switch-on
    settling_s: float = 5.0  # time constant with which the drift dies away
    warm_up_hz: float = 0.0  # a further carrier error over the first chirps
    phase_walk: float = 0.0  # radians per root second
    doppler_hz: float = 0.0  # above 0: Rayleigh fading

    def draw(self, rng: np.random.Generator) -> "Impairments":
        """Take these as limits, and pick one packet's impairments within them."""
        signed = ("crystal_ppm", "tuning_ppm", "drift_hz_s", "warm_up_hz")
        drawn = {name: getattr(self, name) * rng.uniform(-1, 1) for name in signed}
        return replace(self, settling_s=self.settling_s * rng.uniform(0.6, 2), **drawn)

    def crystal_cycles(self, seconds: np.ndarray, freq_hz: float) -> np.ndarray:
        """Carrier cycles that the crystal has gained since switch-on."""
        heating = seconds - self.settling_s * (1 - np.exp(-seconds / self.settling_s))
        warming = WARM_UP_S * (1 - np.exp(-seconds / WARM_UP_S))
        steady = self.crystal_ppm * 1e-6 * freq_hz * seconds
        return steady + self.drift_hz_s * self.settling_s * heating + self.warm_up_hz * warming


_CRYSTAL = Impairments(crystal_ppm=20, tuning_ppm=0.3, drift_hz_s=80, warm_up_hz=10, phase_walk=0.2)
CHANNELS = {
    "ideal": Impairments(),
    "bench": Impairments(crystal_ppm=10, tuning_ppm=0.3, drift_hz_s=10, phase_walk=0.1),
    "crystal": _CRYSTAL,
    "fading": replace(_CRYSTAL, doppler_hz=10),
}


def _rayleigh_gain(seconds: np.ndarray, doppler_hz: float, rng: np.random.Generator, paths: int = 48) -> np.ndarray:
    """Clarke's model: equal echoes from random directions."""
    gain = np.zeros(len(seconds), complex)
    for bearing, phase in rng.uniform(0, 2 * np.pi, (paths, 2)):
        gain += np.exp(1j * (2 * np.pi * doppler_hz * np.cos(bearing) * seconds + phase))
    return gain / np.sqrt(paths)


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
    fade = _rayleigh_gain(grid, impairments.doppler_hz, rng) if impairments.doppler_hz else None
    samples, late = np.empty(int(duration_s * rate_hz), np.complex64), rng.random()
    for start in range(0, len(samples), PIECE_SAMPLES):
        piece = samples[start : start + PIECE_SAMPLES]
        seconds = (np.arange(start, start + len(piece)) + late) / rate_hz
        cycles = sent.cycles(np.interp(seconds, grid, clock)) + np.interp(seconds, grid, carrier)
        radians = (2 * np.pi * (cycles - np.floor(cycles))).astype(np.float32)
        piece.real, piece.imag = np.cos(radians), np.sin(radians)
        if fade is not None:
            piece *= np.interp(seconds, grid, fade)
    return samples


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
