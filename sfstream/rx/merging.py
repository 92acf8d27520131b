"""One report for a packet that several branches of a channel hear, or that one finds twice."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from sfstream.rx.channel import Channel
from sfstream.rx.duplicates import REMEMBERED_PACKETS, is_repeat
from sfstream.rx.packet import Packet

WAIT_S, WAIT_CHIRPS = 1.0, 64  # after a packet's end, by when every branch has usually reported it
LEAK_DB = 50.0  # a channel's filter leaves less than this of another channel, which shows where there is no noise


class _Report(NamedTuple):
    branch: Channel
    packet: Packet

    @property
    def due_s(self) -> float:
        return self.packet.time_s + self.packet.duration_s + WAIT_S + WAIT_CHIRPS * self.branch.chirp_s

    def repeats(self, earlier: "_Report") -> bool:
        """Channels that the user named each report their own, but not what leaks in from another."""
        is_alike = self.packet.payload == earlier.packet.payload
        if is_alike and self.branch == earlier.branch:  # from both halves of a preamble that a gap or a fade has split
            return abs(self.due_s - earlier.due_s) < self.branch.chirp_s and is_repeat(self.packet, earlier.packet)
        if is_alike and self.packet.level_dbfs < earlier.packet.level_dbfs - LEAK_DB:
            return is_repeat(self.packet, earlier.packet)
        has_side = bool(self.branch.offset_hz or earlier.branch.offset_hz)
        return has_side and self.branch != earlier.branch and is_repeat(self.packet, earlier.packet)


class Merger:
    """A packet beyond a branch's reach may show there as a failed one, so failed packets wait for a better hearing."""

    def __init__(self, has_sides: bool, has_neighbours: bool = False) -> None:
        self._has_sides, self._has_neighbours = has_sides, has_neighbours
        self._fresh: list[_Report] = []  # until the other frequencies have had the same samples
        self._reported: deque[_Report] = deque(maxlen=REMEMBERED_PACKETS)
        self._waiting: list[_Report] = []

    def hear(self, branch: Channel, packet: Packet) -> Iterator[Packet]:
        if packet.verified is False and self._has_sides:
            self._waiting.append(_Report(branch, packet))
        elif self._has_neighbours:
            self._fresh.append(_Report(branch, packet))
        else:
            yield from self._unless_reported(_Report(branch, packet))

    def release(self, now_s: float) -> Iterator[Packet]:
        fresh, self._fresh = self._fresh, []
        for report in fresh:
            louder = (each for each in fresh if each.packet.level_dbfs > report.packet.level_dbfs + LEAK_DB)
            if not any(map(report.repeats, louder)):
                yield from self._unless_reported(report)
        if any(each.due_s <= now_s for each in self._waiting):
            # Of several failed hearings, the strongest is the true one.
            for report in sorted(self._waiting, key=lambda each: -each.packet.level_dbfs):
                if report.due_s <= now_s or any(e.due_s <= now_s and e.repeats(report) for e in self._waiting):
                    self._waiting.remove(report)
                    yield from self._unless_reported(report)

    def _unless_reported(self, report: _Report) -> Iterator[Packet]:
        payload = report.packet.payload
        if not any(
            report.repeats(each) for each in self._reported if self._has_sides or each.packet.payload == payload
        ):
            self._reported.append(report)
            yield report.packet
