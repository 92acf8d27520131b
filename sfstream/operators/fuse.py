"""The `fuse` operator."""

import math
from collections.abc import Iterator
from typing import Any

from streamz import Stream

from sfstream.dsp.fit import SPANS
from sfstream.dsp.fusion import MAX_OFFSET_S, Gateway, Matcher, strength
from sfstream.dsp.pursuit import Pursuer
from sfstream.dsp.synchronise import Lock
from sfstream.dsp.track import longest_packet_chirps
from sfstream.errors import require
from sfstream.graph import Operator
from sfstream.operators.items import Burst, Detected

MARGIN_CHIRPS = 48
MOST_LAG_S = 30.0  # a gateway further behind the others is not waited for


class fuse(Operator):
    """`sync` for several gateways: each burst holds every gateway's view of one packet, to be decoded once.

    The gateways may have their own clocks and frequency errors, and start up to a second apart. Feed them in step.

    >>> a.detect().fuse(b.detect(), c.detect()).estimate_offsets().combine_quasi_sf().block_decode()
    """

    accepts, emits = Detected, Burst

    def __init__(self, upstream: Stream, *others: Stream, coherent: bool = True) -> None:
        super().__init__(upstream, *others)
        self.spans = SPANS if coherent else SPANS[:1]
        self._gateways: list[Gateway] = []
        self._sender = 0

    def update(self, x: Any, who: Stream | None = None, metadata: Any = None) -> list[Any]:
        self._sender = self.upstreams.index(who)
        return super().update(x, who, metadata)

    def process(self, detected: Detected) -> Iterator[Burst]:
        baseband = detected.baseband
        if not self._gateways:
            self._gateways = [Gateway(Pursuer(baseband.channel, self.spans)) for _ in self.upstreams]
            self._gateways[0].offset_chips = 0.0
        gateway = self._gateways[self._sender]
        require(baseband.channel == gateway.pursuer.channel, "fuse needs the same channel from every gateway")
        gateway.locks += gateway.pursuer.push(baseband.iq, baseband.start, detected.preambles)
        yield from self._fuse_ready(wait=True)
        self._forget()

    def flush(self) -> Iterator[Burst]:
        for gateway in self._gateways:
            gateway.locks += gateway.pursuer.advance(math.inf)
        yield from self._fuse_ready(wait=False)
        self._gateways = []

    def _reach_samples(self) -> int:
        channel = self._gateways[0].pursuer.channel
        return 2 * round(MAX_OFFSET_S * channel.bandwidth_hz + MARGIN_CHIRPS * 2**channel.sf)

    def _in_step(self) -> list[Gateway]:
        newest = max(gateway.pursuer.buffer.stop for gateway in self._gateways)
        lag = 2 * MOST_LAG_S * self._gateways[0].pursuer.channel.bandwidth_hz
        return [gateway for gateway in self._gateways if gateway.pursuer.buffer.stop > newest - lag]

    def _heard_by_all(self, lock: Lock) -> bool:
        """Whether every gateway has had its chance to report the same packet."""
        reception, reach = lock.reception, self._reach_samples()
        chirps = (
            lock.frame.chirp_count if lock.frame and lock.doubt < 0.01 else longest_packet_chirps(reception.capture.sf)
        )
        stop = 2 * reception.chip(0) + 2 * chirps * 2**reception.capture.sf + reach
        return all(
            gateway.pursuer.buffer.stop >= stop and not gateway.pursuer.pursues_before(2 * reception.chip(0) + reach)
            for gateway in self._in_step()
        )

    def _fuse_ready(self, wait: bool) -> Iterator[Burst]:
        while pending := [(lock, gateway) for gateway in self._gateways for lock in gateway.locks]:
            ready = [(lock, gateway) for lock, gateway in pending if not wait or self._heard_by_all(lock)]
            if not ready:
                return
            first = min(lock.reception.chip(0) for lock, _ in ready)
            rivals = [(lock, g) for lock, g in ready if lock.reception.chip(0) < first + self._reach_samples() / 2]
            lead, home = max(rivals, key=lambda rival: strength(rival[0]))
            views = Matcher(self._gateways, home, lead, self.spans).gather()
            if views and (frame := views[0].frame) and (word := views[0].sighting.sync_word) is not None:
                receptions, evidence = [view.reception for view in views], sum(view.evidence for view in views)
                yield Burst(home.pursuer.channel, frame, word, receptions, evidence, views[0].doubt)

    def _forget(self) -> None:
        starts = [lock.reception.capture.start for gateway in self._gateways for lock in gateway.locks]
        oldest = min([*starts, *(gateway.pursuer.oldest_needed for gateway in self._in_step())])
        for gateway in self._gateways:
            gateway.pursuer.buffer.forget_before(min(oldest - self._reach_samples(), gateway.pursuer.oldest_needed))
