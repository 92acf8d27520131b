"""One packet from a recording, as each gateway heard it, with noise added down to a chosen SNR."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sfstream.evaluation.air import QUIET_CHIRPS, QUIET_S, SAMPLES_PER_CHIP, in_turns
from sfstream.evaluation.link import Link
from sfstream.io.recordings.opening import open_recording
from sfstream.rx.branches import farthest_offset_hz
from sfstream.rx.channel import Channel
from sfstream.rx.frontend.resampling import Resampler
from sfstream.rx.items import Samples
from sfstream.sim.link import noise
from sfstream.sim.scene import LEVEL
from sfstream.stream.source import Source

FLAT_BANDWIDTHS = 0.75  # either side of a channel's centre, at two samples a chip


class Gateway(NamedTuple):
    """One port of one recording, and how to open it in any process."""

    path: str
    rate_hz: float | None
    center_hz: float | None
    format: str | None
    ppm: float
    swap_iq: bool
    port: int

    def chunks(self, start_s: float, duration_s: float) -> Iterator[Samples]:
        options = {name: getattr(self, name) for name in ("rate_hz", "center_hz", "format", "ppm", "swap_iq")}
        with _quietly():
            recording = open_recording(self.path, start_s=start_s, duration_s=duration_s, **options)
            yield from (chunk for chunk in recording.chunks() if chunk.port == self.port)


@contextmanager
def _quietly() -> Iterator[None]:
    """What there is to say about a file is said when it is surveyed, and not again in every trial."""
    logger = logging.getLogger("sfstream")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled


class Take(NamedTuple):
    """A packet at one gateway."""

    gateway: Gateway
    start_s: float
    duration_s: float
    level_dbfs: float
    snr_db: float
    pulses_chips: tuple[float, ...] = ()  # where each preamble chirp correlates best, from `start_s`

    def samples(self, freq_hz: float, rate_hz: float) -> np.ndarray:
        """Around the channel, with the packet at unit power."""
        resampler, pieces = None, []
        for chunk in self.gateway.chunks(self.start_s, self.duration_s):
            resampler = resampler or Resampler(chunk.rate_hz, freq_hz - chunk.center_hz, rate_hz / 2, chunk.start)
            lost = np.zeros(chunk.start - resampler.next_input, np.complex64)
            pieces += [resampler.push(each).copy() for each in (lost, chunk.iq) if len(each)]
        return np.concatenate(pieces) * np.float32(10 ** (-self.level_dbfs / 20))


class Clip(NamedTuple):
    payload: bytes
    channel: Channel
    takes: tuple[Take, ...]


@dataclass(frozen=True)
class RecordedLink(Link):
    """Its other fields describe the typical clip."""

    clips: tuple[Clip, ...] = field(default=(), repr=False, compare=False)
    digest: str = ""  # of the clips, and stands for them

    def check(self) -> None:
        """The packets exist, whether or not the simulator could make them."""


class RecordedAir(Source):
    """The recording's own noise counts towards the SNR. Before and after the packet, all of the noise is new."""

    def __init__(self, clips: tuple[Clip, ...], snr_db: float, seed: int, index: int) -> None:
        super().__init__()
        self.snr_db, self._key = snr_db, (seed, index)
        rng = np.random.default_rng([*self._key, 0])
        self.payload, self.channel, self._takes = clips[rng.integers(len(clips))]
        self.ports, bandwidth_hz = len(self._takes), self.channel.bandwidth_hz
        reach = 1 + farthest_offset_hz(self.channel) / bandwidth_hz / FLAT_BANDWIDTHS
        self.rate_hz = math.ceil(SAMPLES_PER_CHIP * reach) * bandwidth_hz
        self.amplitude = LEVEL / math.sqrt(1 + self.rate_hz / bandwidth_hz * 10 ** (-snr_db / 10))
        quiet_s = max(QUIET_S, QUIET_CHIRPS * self.channel.chirp_s)
        self._start = round((quiet_s + rng.random() * self.channel.chirp_s) * self.rate_hz)
        self.start_chip = self._start / self.rate_hz * bandwidth_hz  # of each take
        self._count = self._start + round((max(take.duration_s for take in self._takes) + quiet_s) * self.rate_hz)

    def _heard(self, port: int) -> np.ndarray:
        take, bandwidth_hz = self._takes[port], self.channel.bandwidth_hz
        iq = noise(self._count, self.snr_db, self.rate_hz, bandwidth_hz, np.random.default_rng([*self._key, 4, port]))
        recorded = take.samples(self.channel.freq_hz, self.rate_hz)
        span = iq[self._start :][: len(recorded)]
        span *= np.float32(math.sqrt(max(0, 1 - 10 ** ((self.snr_db - take.snr_db) / 10))))
        span += recorded
        iq *= np.float32(self.amplitude)
        return iq

    def chunks(self) -> Iterator[Samples]:
        return in_turns([self._heard(port) for port in range(self.ports)], self.rate_hz, self.channel.freq_hz)

    def pulse_chips(self, port: int) -> np.ndarray:
        return self.start_chip + np.array(self._takes[port].pulses_chips)
