"""One random packet, as each gateway hears it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfstream.evaluation.link import Link
from sfstream.phy import coding
from sfstream.phy.chirps import Waveform
from sfstream.rx.branches import farthest_offset_hz
from sfstream.rx.channel import Channel
from sfstream.rx.items import Samples
from sfstream.sim.link import GRID_HZ, Impairments, noise, radiate
from sfstream.sim.scene import LEVEL
from sfstream.stream.source import CHUNK_SAMPLES, Source

SAMPLES_PER_CHIP = 2  # or more, to hold side branches
FREQ_HZ = Channel().freq_hz
QUIET_S, QUIET_CHIRPS = 0.25, 12  # noise before and after the packet: whichever is longer
GATEWAY_PPM, GATEWAY_LATE_S = 2.0, 0.1


class Arrival(NamedTuple):
    """The truth at one gateway."""

    start: int  # sample
    impairments: Impairments


def oversampling(link: Link) -> int:
    return max(SAMPLES_PER_CHIP, math.ceil(1 + 2 * farthest_offset_hz(link.tuning()) / link.bandwidth_hz))


def in_turns(heard: list[np.ndarray], rate_hz: float, center_hz: float) -> Iterator[Samples]:
    step = min(CHUNK_SAMPLES, round(rate_hz / 4))  # no gateway runs far ahead of the others
    for start in range(0, len(heard[0]), step):
        for port, iq in enumerate(heard):
            yield Samples(iq[start : start + step], start, rate_hz, center_hz, port=port)


class Air(Source):
    """Every draw depends on `seed` and `index` alone, so two links can be compared on the same luck."""

    def __init__(self, link: Link, snr_db: float, seed: int, index: int) -> None:
        super().__init__()
        self.link, self.snr_db, self.ports, self._key = link, snr_db, link.gateways, (seed, index)
        rng = self._rng(0)
        transmitter, padding = link.impairments.draw(rng), int(rng.integers(16))
        self.payload = self._rng(1).bytes(link.length)
        sent = link.send(self.payload)
        self._oversampling = oversampling(link)
        self.modem, self.rate_hz = sent.modem, self._oversampling * sent.modem.bandwidth_hz
        self._waveform = Waveform(sent.modem, coding.encode(sent.modem, sent.fifo, padding), sent.inverted_symbols)
        quiet_s, several = max(QUIET_S, QUIET_CHIRPS * self.modem.chirp_s), link.gateways > 1
        start_s = quiet_s + rng.random() * self.modem.chirp_s
        self.arrivals = [
            Arrival(
                round((start_s + several * GATEWAY_LATE_S * late) * self.rate_hz),
                replace(transmitter, crystal_ppm=transmitter.crystal_ppm + several * GATEWAY_PPM * (2 * fast - 1)),
            )
            for late, fast in rng.random((link.gateways, 2))
        ]
        heard_s = self.modem.preamble * self.modem.chirp_s if link.detection_only else sent.airtime_s
        self._count = max(arrival.start for arrival in self.arrivals) + round((heard_s + quiet_s) * self.rate_hz)

    def _rng(self, purpose: int, port: int = 0) -> np.random.Generator:
        return np.random.default_rng([*self._key, purpose, port])

    def _signal(self, port: int) -> np.ndarray:
        """Phase, sampling instant and fading are the gateway's own; the phase noise is the transmitter's."""
        impairments, waveform = self.arrivals[port].impairments, self._waveform
        if self.link.detection_only:
            waveform = replace(waveform, values=waveform.values[:QUIET_CHIRPS])
        steady = replace(impairments, phase_walk=0.0)
        signal = radiate(waveform, self.rate_hz, self._rng(2, port), steady, freq_hz=FREQ_HZ)
        hold = math.ceil(self.rate_hz / GRID_HZ)
        radians = self.link.phase_noise(
            impairments.phase_walk, len(signal) // hold + 1, hold / self.rate_hz, self._rng(3)
        )
        signal *= np.exp(1j * radians).astype(np.complex64).repeat(hold)[: len(signal)]
        return signal

    def _heard(self, port: int) -> np.ndarray:
        iq = noise(self._count, self.snr_db, self.rate_hz, self.modem.bandwidth_hz, self._rng(4, port))
        start = self.arrivals[port].start
        signal = self._signal(port)[: self._count - start]
        iq[start : start + len(signal)] += signal
        iq *= np.float32(LEVEL / math.sqrt(1 + self._oversampling * 10 ** (-self.snr_db / 10)))
        return iq

    def chunks(self) -> Iterator[Samples]:
        return in_turns([self._heard(port) for port in range(self.ports)], self.rate_hz, FREQ_HZ)

    def pulse_chips(self, port: int) -> np.ndarray:
        """Where each preamble chirp correlates best: its start, less the carrier offset in bins."""
        start, impairments = self.arrivals[port]
        seconds = np.arange(self.modem.preamble + 1) * self.modem.chirp_s
        gained = impairments.crystal_cycles(seconds, FREQ_HZ)
        offset_bins = np.diff(gained) + impairments.tuning_ppm * 1e-6 * FREQ_HZ * self.modem.chirp_s
        return start / self._oversampling + (seconds - gained / FREQ_HZ)[:-1] * self.modem.bandwidth_hz - offset_bins
