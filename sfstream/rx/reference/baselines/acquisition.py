"""The paper's synchronization, as the scheduler wants it."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace

from sfstream.protocols.catalogue import LONGEST_PREAMBLE
from sfstream.protocols.frame import Frame
from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel
from sfstream.rx.items import Burst, Preamble
from sfstream.rx.reference.baselines.framing import STRONG_SNR, Arrival, header_chirps, read_frame, synchronize
from sfstream.rx.reference.baselines.views import as_burst, first_sample
from sfstream.rx.reference.paper.detection import RUN_GAP_CHIRPS, SUB_WINDOWS, Detection
from sfstream.rx.reference.paper.signal import DELIMITER_LENGTH
from sfstream.rx.reference.paper.synchronization import is_weak, last_chip, possible_ends
from sfstream.rx.scheduling.acquirer import Acquirer, Extent, Found

CAPTURE_SNR = 4.0  # a preamble with this many times a packet's power is no echo of that packet's repeated symbols
OVERLAP_CHIRPS = 16  # no packet is this short, so of two that start so close only the stronger is tried


@dataclass(frozen=True)
class Arrived(Found):
    preamble: Preamble
    arrival: Arrival
    frame: Frame | None
    listener: Channel

    @property
    def error_probability(self) -> float:  # type: ignore[override]
        """The paper gives no odds. What matters is that other gateways may overrule a weak one."""
        return 0.0 if self.snr > STRONG_SNR else 0.5

    @property
    def channel(self) -> Channel:
        return self.listener

    @property
    def sync_word(self) -> int:
        return self.arrival.sync_word

    @property
    def is_foreign(self) -> bool:
        return self.channel.sync_words is not None and self.sync_word not in self.channel.sync_words

    @property
    def is_clear(self) -> bool:
        return self.snr > STRONG_SNR or self.is_foreign

    @property
    def snr(self) -> float:
        return self.arrival.fit.snr

    @property
    def strength(self) -> float:
        return self.snr

    @property
    def cfo_bins(self) -> float:
        return self.arrival.fit.offsets.cfo_bins

    @property
    def start_chip(self) -> float:
        return self.arrival.fit.chip(-DELIMITER_LENGTH - self.arrival.fit.preamble)

    @property
    def first_sample(self) -> int:
        return first_sample(self.arrival.fit)

    def chip(self, index: int) -> float:
        return self.arrival.fit.chip(index)

    def burst(self, buffer: SampleBuffer) -> Burst:
        assert self.frame
        return as_burst([replace(self.arrival.fit, buffer=buffer)], self.channel, self.frame, self.sync_word)


@dataclass
class _Acquisition:
    preamble: Preamble
    channel: Channel
    buffer: SampleBuffer
    earliest_chip: float = math.inf
    is_cheap: bool = True
    is_locked: bool = False

    @property
    def _detection(self) -> Detection:
        return Detection(
            round(self.preamble.start_chip), self.preamble.chirps, math.sqrt(1 + max(self.preamble.snr, 0))
        )

    @property
    def margin_chirps(self) -> int:
        return possible_ends(self._detection, is_weak(self._detection)).stop - self.preamble.chirps

    @property
    def first_sample(self) -> int:
        return 2 * (self._detection.start_chip - LONGEST_PREAMBLE * 2**self.channel.sf)

    def run(self) -> Generator[int, None, Arrived | None]:
        yield 2 * last_chip(self._detection, self.channel.sf)
        if not (arrival := synchronize(self.buffer, self.channel, self._detection)):
            return None
        found = Arrived(self.preamble, arrival, None, self.channel)
        if found.is_foreign:
            return found
        yield 2 * math.ceil(found.chip(header_chirps(arrival) + 1))
        return replace(found, frame=read_frame([arrival], self.channel))


class PaperAcquirer(Acquirer[Arrived]):
    # A detection is reported up to two sub-windows after its start, and the preamble may have begun long before that.
    history_chirps = 2 * max(SUB_WINDOWS) + RUN_GAP_CHIRPS + LONGEST_PREAMBLE
    keeps_order = True

    def acquire(self, preamble: Preamble, channel: Channel, buffer: SampleBuffer) -> _Acquisition:
        return _Acquisition(preamble, channel, buffer)

    def mimics(self, packet: Extent, preamble: Preamble, size: int) -> bool:
        return (
            packet.start <= preamble.start_chip + preamble.chirps // 2 * size < packet.end and preamble.snr < packet.snr
        )

    def hides(self, packet: Extent, other: Extent, size: int) -> bool:
        if packet.end == packet.payload:  # without a frame, it may be a chance fit to anything
            return False
        if abs(other.payload - packet.payload) < OVERLAP_CHIRPS * size:
            return other.snr <= packet.snr
        return packet.payload <= other.payload < packet.end and other.snr <= CAPTURE_SNR * max(packet.snr, 1.0)
