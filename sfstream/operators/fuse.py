"""The `fuse` operator."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from streamz import Stream

from sfstream.rx.decoding.decoders import DecoderChoice, decoder_for
from sfstream.rx.gateways.clocks import Clocks
from sfstream.rx.gateways.gateway import Gateway, is_sure
from sfstream.rx.gateways.matcher import Matcher, strength
from sfstream.rx.items import Burst, Detected
from sfstream.rx.packet import Overheard
from sfstream.rx.sync.acquisition import FrameSync
from sfstream.rx.sync.frames import longest_packet_chirps
from sfstream.rx.sync.identification import HEADER_LIST
from sfstream.stream.operator import Operator
from sfstream.support.errors import require

FOREVER = 2**62  # a heartbeat this late says: do not wait for me
MARGIN_CHIRPS = 48
MOST_LAG_S = 30.0  # a gateway further behind the others than this and the longest packet is not waited for


class _inlet(Operator):
    """Notes which input broke off, which a flush does not say."""

    accepts = emits = Detected
    broke_off = False

    def process(self, detected: Detected) -> Iterator[Detected]:
        yield detected

    def flush(self) -> tuple[()]:
        self.broke_off = True
        return ()


class fuse(Operator):
    """`sync` for several gateways: each burst holds every gateway's view of one packet, to be decoded once.

    The gateways may have their own clocks and frequency errors, and start up to a second apart. Feed them in step.
    A break in one leaves the others alone. An item without samples is a heartbeat: nothing earlier is still to come.

    >>> a.detect().fuse(b.detect(), c.detect()).estimate_offsets().combine_quasi_sf().block_decode()
    """

    accepts, emits = Detected, Burst

    def __init__(
        self, upstream: Stream, *others: Stream, coherent: bool = True, decoder: DecoderChoice = "list"
    ) -> None:
        self._decoder = decoder_for(decoder, HEADER_LIST)
        self._inlets = [_inlet(each) for each in (upstream, *others)]
        super().__init__(*self._inlets)
        self.coherent = coherent
        self.overheard: Counter[Overheard] = Counter()
        self._gateways: list[Gateway] = []
        self._sender = self._first_sample = 0
        self.joined: set[int] = set()  # the inputs behind the latest burst
        self.reach_s = 0.0  # how far apart their views of one packet may be

    def update(self, x: Any, who: Stream | None = None, metadata: Any = None) -> list[Any]:
        self._sender = self.upstreams.index(who)
        return super().update(x, who, metadata)

    def process(self, detected: Detected) -> Iterator[Burst]:
        baseband = detected.baseband
        if not self._gateways:
            self._gateways = [
                Gateway(baseband.channel, self._decoder, self.coherent, self.overheard) for _ in self.upstreams
            ]
            self._clocks, self._first_sample = Clocks(baseband.channel), FOREVER
        self._first_sample = min(self._first_sample, baseband.start)
        gateway = self._gateways[self._sender]
        require(baseband.channel == gateway.channel, "fuse needs the same channel from every gateway")
        if len(baseband.iq):
            gateway.push(baseband, detected.preambles)
        else:
            gateway.break_off()
            gateway.heard_until = math.inf if baseband.start >= FOREVER else baseband.start
        yield from self._fuse_ready(wait=True)
        self._forget()

    def flush(self) -> Iterator[Burst]:
        broken = [inlet.broke_off for inlet in self._inlets]
        for inlet in self._inlets:
            inlet.broke_off = False
        for gateway, is_broken in zip(self._gateways, broken, strict=False):
            if is_broken or not any(broken):
                gateway.break_off()
        if all(broken) or not any(broken):
            yield from self._fuse_ready(wait=False)
            self._gateways = []

    def _reach_samples(self) -> int:
        return 2 * round(self._clocks.reach_chips + MARGIN_CHIRPS * 2 ** self._gateways[0].channel.sf)

    def _in_step(self) -> list[Gateway]:
        channel, present = self._gateways[0].channel, [g for g in self._gateways if g.heard_until < math.inf]
        lag = 2 * (MOST_LAG_S * channel.bandwidth_hz + longest_packet_chirps(channel.sf) * 2**channel.sf)
        newest = max((gateway.heard_until for gateway in present), default=0)
        return [gateway for gateway in present if max(gateway.heard_until, self._first_sample) >= newest - lag]

    def _heard_by_all(self, sync: FrameSync, home: Gateway) -> bool:
        """Whether every gateway has had its chance to report the same packet."""
        sf, reach = home.channel.sf, self._reach_samples()
        chirps = sync.frame.chirp_count if sync.frame and is_sure(sync) else longest_packet_chirps(sf)
        stop = 2 * sync.chip(0) + 2 * chirps * 2**sf + reach
        return all(
            gateway.heard_until >= stop and not gateway.acquires_before(2 * sync.chip(0) + reach)
            for gateway in {home, *self._in_step()}
        )

    def _fuse_ready(self, wait: bool) -> Iterator[Burst]:
        while pending := [(sync, gateway) for gateway in self._gateways for sync in gateway.syncs]:
            ready = [(sync, gateway) for sync, gateway in pending if not wait or self._heard_by_all(sync, gateway)]
            if not ready:
                return
            first = min(sync.chip(0) for sync, _ in ready)
            rivals = [(sync, g) for sync, g in ready if sync.chip(0) < first + self._reach_samples() / 2]
            strongest, home = max(rivals, key=lambda rival: strength(rival[0]))
            absent = set(self._gateways) - set(self._in_step())
            fusion = Matcher(self._gateways, self._clocks, home, strongest).gather(absent)
            if fusion:
                self.joined = {self._gateways.index(gateway) for gateway in fusion.gateways}
                self.reach_s = self._clocks.reach_chips / home.channel.bandwidth_hz
                yield Burst(
                    home.channel, fusion.frame, fusion.sync_word, fusion.views, fusion.llr, fusion.error_probability
                )

    def _forget(self) -> None:
        needed = [g.oldest_needed for g in self._gateways if g.syncs] + [g.oldest_needed for g in self._in_step()]
        oldest = min(needed, default=math.inf) - self._reach_samples()
        for gateway in self._gateways:
            gateway.buffer.forget_before(round(max(-FOREVER, min(oldest, gateway.oldest_needed, FOREVER))))
