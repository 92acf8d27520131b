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


class excerpt(Operator):
    """Keep only the baseband around packets, for a gateway to send to `fuse`.

    Excerpts come in order and never overlap. An empty one says that nothing before its start is still to come.
    """

    accepts, emits = Detected, Baseband

    def __init__(self, upstream: Stream) -> None:
        super().__init__(upstream)
        self._pursuer: Pursuer | None = None
        self._wanted: list[tuple[int, int]] = []
        self._sent = -(2**62)

    def process(self, detected: Detected) -> Iterator[Baseband]:
        baseband = detected.baseband
        pursuer = self._pursuer = self._pursuer or Pursuer(baseband.channel, SPANS)
        self._want(pursuer, pursuer.push(baseband.iq, baseband.start, detected.preambles))
        yield from self._send(pursuer, pursuer.oldest_needed)

    def flush(self) -> Iterator[Baseband]:
        pursuer, self._pursuer = self._pursuer, None
        if pursuer:
            self._want(pursuer, pursuer.advance(math.inf))
            yield from self._send(pursuer, pursuer.buffer.stop)
            self._wanted = []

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
            start, stop = max(start, self._sent), min(stop, pursuer.buffer.stop)
            if start < stop:
                self._sent = stop
                yield Baseband(pursuer.buffer.read(start, stop), start, pursuer.channel)
        self._wanted = [(start, stop) for start, stop in self._wanted if stop > self._sent]
        if self._sent < settled:
            self._sent = settled
            yield Baseband(np.zeros(0, np.complex64), settled, pursuer.channel)
        pursuer.buffer.forget_before(settled)
