"""The last step of a receiver."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from streamz import Stream

from sfstream.io.recordings.recording import MAX_SECONDS
from sfstream.operators.tap import tap
from sfstream.rx.branches import REACH
from sfstream.rx.channel import Channel
from sfstream.rx.items import Detected, Samples
from sfstream.rx.packet import Packet
from sfstream.stream.operator import Operator

RECENT_PACKETS = 256
WAIT_S, WAIT_CHIRPS = 1.0, 64  # after a packet's end, by when every branch has usually reported it


class Heard(NamedTuple):
    branch: Channel
    packet: Packet

    @property
    def due_s(self) -> float:
        return self.packet.time_s + self.packet.duration_s + WAIT_S + WAIT_CHIRPS * self.branch.chirp_s

    def is_twin_of(self, heard: "Heard") -> bool:
        """Whether another branch heard the same signal. Channels that the user named each report their own."""
        one, other = self.packet, heard.packet
        apart_hz = abs(one.freq_hz + one.cfo_hz - other.freq_hz - other.cfo_hz)
        return (
            self.branch != heard.branch
            and bool(self.branch.offset_hz or heard.branch.offset_hz)
            and (one.sf, one.bandwidth_hz) == (other.sf, other.bandwidth_hz)
            and abs(one.time_s - other.time_s) < min(one.duration_s, other.duration_s) / 2
            and (one.freq_hz == other.freq_hz or apart_hz < REACH * one.bandwidth_hz)
        )


class merge(Operator):
    """The packets of all branches. One that a side branch hears too is passed on once.

    A packet beyond a branch's reach may show there as a failed one. So with side branches, failed packets wait for a
    better hearing, by the time that the `clocks` show: streams of the samples or detections.
    """

    accepts = emits = Packet

    def __init__(self, branches: Mapping[Channel, Stream], clocks: Iterable[Stream]) -> None:
        super().__init__(*branches.values())
        self._branches = {stream: branch for branch, stream in branches.items()}
        self._speaker = next(iter(branches))
        self._has_sides = len(branches) > 1 and any(branch.offset_hz for branch in branches)
        self._reported: deque[Heard] = deque(maxlen=RECENT_PACKETS)
        self._waiting: list[Heard] = []
        for clock in clocks if self._has_sides else ():
            tap(clock, self._tick)

    def _tick(self, item: Samples | Detected) -> None:
        if isinstance(item, Samples):
            now_s = item.start / item.rate_hz
        elif (now_s := item.baseband.start / 2 / item.baseband.channel.bandwidth_hz) >= MAX_SECONDS:
            return  # a gateway that leaves is quiet for ever, which says nothing of the others
        self._pass_on(lambda: self._release(now_s))

    def update(self, x: Any, who: Stream | None = None, metadata: Any = None) -> list[Any]:
        self._speaker = self._branches.get(who, self._speaker)
        return super().update(x, who, metadata)

    def process(self, packet: Packet) -> Iterator[Packet]:
        if not self._has_sides:
            yield packet
        elif packet.verified is False:
            self._waiting.append(Heard(self._speaker, packet))
        else:
            yield from self._unless_reported(Heard(self._speaker, packet))

    def flush(self) -> Iterator[Packet]:
        return self._release(math.inf)

    def _release(self, now_s: float) -> Iterator[Packet]:
        if any(each.due_s <= now_s for each in self._waiting):
            # Of several failed hearings, the strongest is the true one.
            for heard in sorted(self._waiting, key=lambda each: -each.packet.level_dbfs):
                if heard.due_s <= now_s or any(e.due_s <= now_s and e.is_twin_of(heard) for e in self._waiting):
                    self._waiting.remove(heard)
                    yield from self._unless_reported(heard)

    def _unless_reported(self, heard: Heard) -> Iterator[Packet]:
        packet = heard.packet
        twins = [each.packet for each in self._reported if each.is_twin_of(heard)]
        said = [(twin.payload, twin.node) for twin in twins if twin.verified is not False]
        if not (twins and packet.verified is False) and (packet.payload, packet.node) not in said:
            self._reported.append(heard)
            yield packet
