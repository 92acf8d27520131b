"""Operators that stand in for a receiver where only the machinery around it is under test."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from sfstream import Operator, Packet, Samples, SfstreamError


def packet(**changes):
    fields = {"protocol": "sfusion", "payload": b"hi", "verified": True, "time_s": 1.5, "duration_s": 0.5}
    fields |= {"freq_hz": 433.92e6, "bandwidth_hz": 250e3, "sf": 12, "m": 3, "cr": 8, "sync_word": 0x12}
    fields |= {"snr_db": -20.0, "level_dbfs": -40.0, "cfo_hz": 0.0, "sfo_ppm": 0.0, "drift_hz_s": 0.0}
    return Packet(**fields | {"coherent_span": 1} | changes)


class tunable(Operator):
    accepts = emits = Samples

    def __init__(
        self,
        upstream,
        on: bool = False,
        count: int = 1,
        share: float = 0.5,
        label: str = "",
        style: Literal["fast", "exact"] = "fast",
        spans: Sequence[int] = (),
        limit: float | None = None,
    ):
        super().__init__(upstream)
        if not 0 <= share <= 1:
            raise SfstreamError(f"share must be 0 to 1, not {share}")
        self.values = (on, count, share, label, style, spans, limit)

    def process(self, chunk):
        yield chunk


class count_samples(Operator):
    """Holds back one packet, whose payload is the count of samples, until it is flushed."""

    accepts, emits = Samples, Packet

    def __init__(self, upstream, channel, marker: str = ""):
        super().__init__(upstream)
        self.channel, self.marker, self.count = channel, marker, 0

    def process(self, chunk):
        self.count += len(chunk.iq)
        if self.marker:
            open(self.marker, "a").close()  # noqa: PTH123
        return ()

    def flush(self):
        count, self.count = self.count, 0
        if count:
            yield packet(payload=str(count).encode(), freq_hz=self.channel.freq_hz, sf=self.channel.sf)


class needs_a_value(count_samples):
    def __init__(self, upstream, channel, value: int):
        super().__init__(upstream, channel)


class divide_by_zero(Operator):
    accepts, emits = Samples, Packet

    def process(self, chunk):
        yield 1 / 0
