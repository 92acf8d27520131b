"""The `excerpt` operator."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from streamz import Stream

from sfstream.dsp.fit import SPANS
from sfstream.dsp.pursuit import Pursuer, last_sample
from sfstream.dsp.synchronise import Lock
from sfstream.dsp.track import longest_packet_chirps
from sfstream.graph import Operator
from sfstream.operators.items import Baseband, Detected

SURE_PREAMBLE_NATS = 8.0  # such a preamble is passed on even if its frame could not be read
HEARTBEAT_S = 1.0
PADDING_S, PADDING_CHIRPS = 0.25, 24  # more than the silence with which `dechirp` ends a stream


class excerpt(Operator):
    """Keep only the baseband around packets, for a gateway to send to `fuse`.

    Excerpts come in order and never overlap. An empty one says that nothing before its start is still to come;
    while no samples are sent there is one such heartbeat for each second of the stream.
    """

    accepts, emits = Detected, Baseband

    def __init__(self, upstream: Stream) -> None:
        super().__init__(upstream)
        self._pursuer: Pursuer | None = None
        self._wanted: list[tuple[int, int]] = []
        self._sent = self._heard = self._beat_at = 0  # in samples

    def process(self, detected: Detected) -> Iterator[Baseband]:
        baseband = detected.baseband
        pursuer = self._pursuer = self._pursuer or Pursuer(baseband.channel, SPANS)
        self._note_heard(baseband)
        self._want(pursuer, pursuer.push(baseband.iq, baseband.start, detected.preambles))
        settled = min(pursuer.oldest_needed, self._heard)
        yield from self._send(pursuer, settled)
        if pursuer.buffer.stop >= self._beat_at:
            self._beat_at = pursuer.buffer.stop + round(2 * HEARTBEAT_S * baseband.channel.bandwidth_hz)
            self._sent = max(self._sent, settled)
            yield Baseband(np.zeros(0, np.complex64), self._sent, baseband.channel)
        pursuer.buffer.forget_before(settled)

    def flush(self) -> Iterator[Baseband]:
        pursuer, self._pursuer = self._pursuer, None
        if pursuer:
            self._want(pursuer, pursuer.advance(math.inf))
            yield from self._send(pursuer, self._heard)
            self._wanted = []

    def _note_heard(self, baseband: Baseband) -> None:
        """Padding must not count as sent: after a break, the stream carries on from where the padding began."""
        iq, channel = baseband.iq, baseband.channel
        padding = 2 * round(PADDING_S * channel.bandwidth_hz + PADDING_CHIRPS * 2**channel.sf)
        self._heard = max(self._heard, baseband.start + len(iq) - padding)
        if len(iq) and (iq[-1] or iq.any()):
            self._heard = max(self._heard, baseband.start + (len(iq) if iq[-1] else int(np.flatnonzero(iq)[-1]) + 1))

    def _want(self, pursuer: Pursuer, locks: Iterable[Lock]) -> None:
        width = 2 * 2**pursuer.channel.sf
        for lock in locks:
            if lock.frame or lock.surprise > SURE_PREAMBLE_NATS:
                unknown = 0 if lock.frame and lock.doubt < 0.01 else longest_packet_chirps(pursuer.channel.sf)
                stop = max(last_sample(lock, pursuer.channel), 2 * round(lock.reception.chip(unknown)))
                self._wanted = sorted([*self._wanted, (lock.reception.capture.start, stop + 4 * width)])

    def _send(self, pursuer: Pursuer, settled: int) -> Iterator[Baseband]:
        """Whatever is wanted, as far as no earlier excerpt can still turn up."""
        for start, stop in self._wanted:
            if start > max(settled, self._sent):
                break
            start, stop = max(start, self._sent), min(stop, self._heard)
            if start < stop:
                self._sent = stop
                yield Baseband(pursuer.buffer.read(start, stop), start, pursuer.channel)
        self._wanted = [(start, stop) for start, stop in self._wanted if stop > self._sent]
