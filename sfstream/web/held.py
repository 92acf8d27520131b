"""Recent samples, and those of recent packets. Chunks are shared with the receiver, and never copied."""

from collections import deque

from sfstream.rx.items import Samples
from sfstream.rx.packet import Packet

RECENT_S, RECENT_BYTES = 20.0, 160e6  # the longest packet, and the time that it takes to report, at 2 MS/s
KEPT_BYTES = 160e6
MARGIN_S, MARGIN_CHIRPS = 0.05, 12


class HeldSamples:
    def __init__(self) -> None:
        self._recent: deque[Samples] = deque()
        self._recent_bytes = self._kept_bytes = 0
        self.kept: dict[int, list[Samples]] = {}  # by the packet's number, the oldest first

    def add(self, chunk: Samples) -> None:
        self._recent.append(chunk)
        self._recent_bytes += chunk.iq.nbytes
        while self._recent_bytes > min(RECENT_BYTES, RECENT_S * chunk.rate_hz * chunk.iq.itemsize) + chunk.iq.nbytes:
            self._recent_bytes -= self._recent.popleft().iq.nbytes

    def keep(self, number: int, packet: Packet) -> None:
        """Unless the packet's start has gone already."""
        first_s, last_s = span_s(packet)
        chunks: list[Samples] = []
        for chunk in reversed(self._recent):
            if (chunk.start + len(chunk.iq)) / chunk.rate_hz <= first_s:
                break
            chunks += [chunk] * (chunk.start / chunk.rate_hz < last_s)
        if chunks and chunks[-1].start / chunks[-1].rate_hz <= packet.time_s:
            self.kept[number] = chunks[::-1]
            self._kept_bytes += sum(chunk.iq.nbytes for chunk in chunks)
        while self._kept_bytes > KEPT_BYTES and len(self.kept) > 1:
            self.forget(next(iter(self.kept)))

    def forget(self, number: int) -> None:
        self._kept_bytes -= sum(chunk.iq.nbytes for chunk in self.kept.pop(number, ()))


def span_s(packet: Packet) -> tuple[float, float]:
    margin_s = MARGIN_S + MARGIN_CHIRPS * 2**packet.sf / packet.bandwidth_hz
    return packet.time_s - margin_s, packet.time_s + packet.duration_s + margin_s
