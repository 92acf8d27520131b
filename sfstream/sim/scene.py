"""A stretch of simulated air: packets in noise, one after another or overlapping."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from sfstream.io.recordings.recording import check_rate
from sfstream.protocols.transmission import Transmission
from sfstream.rx.items import Samples
from sfstream.sim.link import CHANNELS, Emission, Impairments, draw_emission, noise
from sfstream.sim.traffic import check_traffic, peak_power, poisson_starts
from sfstream.stream.source import CHUNK_SAMPLES, Source
from sfstream.support.errors import require
from sfstream.support.units import format_hz

MAX_PACKET_SAMPLES = 2**26
MAX_GAP_S = 86400.0
MAX_SNR_DB = 200.0
LEVEL = 0.125  # rms at the busiest moment, with noise: 18 dB under full scale, so that peaks do not clip


@dataclass(frozen=True)
class Arrival:
    """The truth about one packet."""

    sent: Transmission
    start: int  # sample
    impairments: Impairments
    snr_db: float


class Scene(Source):
    """Packets with `gap_s` of noise before, between and after them. The same seed gives the same samples.

    Each packet draws its impairments within the limits of `channel`, or with `exact` takes them as they are. It is up
    to `spread_db` above `snr_db`. With a `load`, packets start at random, with this many on the air on average.
    """

    def __init__(
        self,
        packets: Sequence[Transmission],
        snr_db: float,
        rate_hz: float,
        *,
        channel: Impairments = CHANNELS["crystal"],
        exact: bool = False,
        freq_hz: float = 433.92e6,
        center_hz: float | None = None,
        gap_s: float = 0.5,
        load: float | None = None,
        spread_db: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.snr_db, self.rate_hz, self.freq_hz, self.seed = snr_db, rate_hz, freq_hz, seed
        self.limits = channel
        self.center_hz = freq_hz if center_hz is None else center_hz
        require(packets, "a scene needs at least one packet")
        self.bandwidth_hz = packets[0].modem.bandwidth_hz  # within which the SNR holds
        self._check(packets, gap_s)
        check_traffic(load, spread_db)
        rng, gap = np.random.default_rng([seed, 0]), round(gap_s * rate_hz)
        drawn = [channel if exact else channel.draw(rng) for _ in packets]
        lengths = [
            math.ceil(sent.airtime_s * (1 - impairments.crystal_ppm * 1e-6) * rate_hz)
            for sent, impairments in zip(packets, drawn, strict=True)
        ]
        if load is None:
            starts = list(accumulate((length + gap for length in lengths[:-1]), initial=gap))
        else:
            starts = [gap + start for start in poisson_starts(lengths, load, np.random.default_rng([seed, 3]))]
        above_db = np.random.default_rng([seed, 4]).uniform(0, spread_db, len(packets))
        self.arrivals = list(map(Arrival, packets, starts, drawn, (snr_db + above_db).tolist()))
        stops = [start + length for start, length in zip(starts, lengths, strict=True)]
        self.sample_count = max(stops) + gap
        self._peak_power = peak_power(starts, stops, (10 ** (above_db / 10)).tolist())

    def _check(self, packets: Sequence[Transmission], gap_s: float) -> None:
        check_rate(self.rate_hz)
        require(abs(self.snr_db) <= MAX_SNR_DB, f"the SNR must be within {MAX_SNR_DB:g} dB of 0, not {self.snr_db:g}")
        require(0 <= gap_s <= MAX_GAP_S, f"the gap must be 0 to {MAX_GAP_S:g} s, not {gap_s:g}")
        require(self.seed >= 0, f"the seed must not be negative, as {self.seed} is")
        require(self.freq_hz >= 1e6, f"the frequency must be at least 1 MHz, not {format_hz(self.freq_hz)}")
        needed_hz = 2 * abs(self.freq_hz - self.center_hz) + max(sent.modem.bandwidth_hz for sent in packets)
        require(
            needed_hz <= self.rate_hz,
            f"the channel does not fit in {format_hz(self.rate_hz)} around {format_hz(self.center_hz)}: "
            f"--rate must be at least {format_hz(needed_hz)}",
        )
        longest_s = max(sent.airtime_s for sent in packets)
        require(
            longest_s * self.rate_hz <= MAX_PACKET_SAMPLES,
            f"a packet of {longest_s:.1f} s is too long to simulate at this rate: "
            f"--rate must be at most {format_hz(MAX_PACKET_SAMPLES // longest_s)}",
        )

    @property
    def amplitude(self) -> float:
        """Of a packet at `snr_db` in the samples, before fading."""
        return LEVEL / math.sqrt(self._peak_power + self.rate_hz / self.bandwidth_hz * 10 ** (-self.snr_db / 10))

    def gain(self, index: int) -> float:
        """This packet's amplitude over `amplitude`."""
        return 10 ** ((self.arrivals[index].snr_db - self.snr_db) / 20)

    def chunks(self) -> Iterator[Samples]:
        rng = np.random.default_rng([self.seed, 1])
        upcoming, on_air = 0, dict[int, Emission]()
        for start in range(0, self.sample_count, CHUNK_SAMPLES):
            iq = noise(min(CHUNK_SAMPLES, self.sample_count - start), self.snr_db, self.rate_hz, self.bandwidth_hz, rng)
            while upcoming < len(self.arrivals) and self.arrivals[upcoming].start < start + len(iq):
                on_air[upcoming] = self.emission(upcoming)
                upcoming += 1
            for index, emission in list(on_air.items()):
                elapsed = start - self.arrivals[index].start  # below 0 in the chunk where the packet begins
                signal = emission.samples(self.rate_hz, slice(max(0, elapsed), elapsed + len(iq)))
                iq[max(0, -elapsed) :][: len(signal)] += signal * np.float32(self.gain(index))
                if elapsed + len(iq) >= emission.sample_count(self.rate_hz):
                    del on_air[index]
            iq *= np.float32(self.amplitude)
            yield Samples(iq, start, self.rate_hz, self.center_hz)

    def emission(self, index: int) -> Emission:
        arrival, rng = self.arrivals[index], np.random.default_rng([self.seed, 2, index])
        return draw_emission(arrival.sent, rng, arrival.impairments, self.freq_hz, self.freq_hz - self.center_hz)
