"""Operators that stand in for a step of the receiver, and give what a simulation really sent.

What the receiver gains with one of them in a step's place is what that step loses.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from sfstream.rx.buffer import SampleBuffer
from sfstream.rx.channel import Channel
from sfstream.rx.items import DELIMITER_CHIRPS, Baseband, Burst, Detected
from sfstream.sim.simulation import Simulation
from sfstream.sim.truth import TruePacket
from sfstream.stream.chain import AnyStream
from sfstream.stream.graph import heads_of
from sfstream.stream.operator import Operator
from sfstream.support.errors import require

MARGIN_CHIRPS = 2  # of samples on either side of a burst


class _Oracle(Operator):
    def __init__(self, upstream: AnyStream) -> None:
        super().__init__(upstream)
        self._upcoming: deque[TruePacket] | None = None

    def _packets(self, channel: Channel, from_chip: float) -> deque[TruePacket]:
        """Those still to come on this channel. The source is sought late: pipelines are checked without one."""
        if self._upcoming is None:
            air, *others = heads_of(self) or [None]
            is_simulated = isinstance(air, Simulation) and not others
            require(is_simulated, f"{type(self).__name__} needs the truth, so its only source must come from simulate")
            assert isinstance(air, Simulation)
            is_tuned = (channel.freq_hz, channel.bandwidth_hz) == (air.freq_hz, air.bandwidth_hz)
            self._upcoming = deque(
                TruePacket(air, index)
                for index, sent in enumerate(air.truth)
                if is_tuned and sent.plan.sent.modem.sf == channel.sf and not channel.inverted
                if sent.time_s * channel.bandwidth_hz >= from_chip
            )
        return self._upcoming

    def flush(self) -> Iterator[Burst]:
        self._upcoming = None
        return iter(())


class true_detect(_Oracle):
    """Takes the place of `dechirp`, `window_accumulate` and `detect`: every preamble once, and no false alarm."""

    accepts, emits = Baseband, Detected

    def process(self, baseband: Baseband) -> Iterator[Detected]:
        packets, found = self._packets(baseband.channel, baseband.start / 2), []
        stop_chip = (baseband.start + len(baseband.iq)) / 2
        while packets and packets[0].preamble.start_chip + packets[0].preamble.chirps * packets[0].size <= stop_chip:
            found.append(packets.popleft().preamble)
        yield Detected(baseband, found)


class true_sync(_Oracle):
    """Takes the place of detection and `sync`: every packet's samples, with its true frame, offsets and paths."""

    accepts, emits = Baseband, Burst

    def __init__(self, upstream: AnyStream) -> None:
        super().__init__(upstream)
        self._buffer, self._channel = SampleBuffer(), Channel()

    def process(self, baseband: Baseband) -> Iterator[Burst]:
        packets, self._channel = self._packets(baseband.channel, baseband.start / 2), baseband.channel
        self._buffer.append(baseband.start, baseband.iq)
        while packets and _samples_of(packets[0]).stop <= self._buffer.stop:
            yield self._burst(packets.popleft())
        self._buffer.forget_before(_samples_of(packets[0]).start if packets else self._buffer.stop)

    def flush(self) -> Iterator[Burst]:
        packets, self._upcoming = self._upcoming or deque(), None
        while packets and 2 * packets[0].payload_chip < self._buffer.stop:
            yield self._burst(packets.popleft())
        self._buffer = SampleBuffer()

    def _burst(self, packet: TruePacket) -> Burst:
        span = _samples_of(packet)
        baseband = Baseband(self._buffer.read(span.start, span.stop), span.start, self._channel)
        views = [packet.view(baseband, packet.modem.preamble)]
        return Burst(self._channel, packet.frame, packet.modem.sync_word, views)


def _samples_of(packet: TruePacket) -> range:
    first_chip, last_chip = packet.offsets.start_chip[[0, -1]]
    margin = MARGIN_CHIRPS * packet.size
    return range(2 * math.floor(first_chip - margin), 2 * math.ceil(last_chip + packet.size + margin))


class true_offsets(_Oracle):
    """Takes the place of `estimate_offsets`. A burst whose frame is wrong or misplaced passes unchanged."""

    accepts = emits = Burst

    def process(self, burst: Burst) -> Iterator[Burst]:
        view = burst.views[0]
        payload_chip = view.offsets.start_chip[view.preamble + DELIMITER_CHIRPS]
        alike = (packet for packet in self._packets(burst.channel, -math.inf) if packet.frame == burst.frame)
        nearest = min(alike, key=lambda packet: abs(packet.payload_chip - payload_chip), default=None)
        if nearest and abs(nearest.payload_chip - payload_chip) < nearest.size / 2:
            burst = replace(burst, views=[nearest.view(view.baseband, view.preamble)])
        yield burst
