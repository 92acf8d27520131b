"""From several gateways' detections to bursts: waiting until each has had its say on a packet."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import Any, Generic, NamedTuple

from sfstream.protocols.catalogue import longest_packet_chirps
from sfstream.rx.items import Burst, Detected
from sfstream.rx.scheduling.acquirer import Acquirer, F, Found
from sfstream.rx.scheduling.clocks import Clocks
from sfstream.rx.scheduling.gateway import Gateway
from sfstream.rx.scheduling.unread import Unread
from sfstream.support.errors import require

FOREVER = 2**62  # a heartbeat this late says: do not wait for me
MARGIN_CHIRPS = 48
MOST_LAG_S = 30.0  # a gateway further behind the others than this and the longest packet is not waited for


class Fusion(NamedTuple):
    burst: Burst
    gateways: Collection[Gateway]  # whose views it has, in their order


class Fuser(ABC, Generic[F]):
    """An item without samples or preambles is a heartbeat: nothing earlier is still to come from that gateway."""

    def __init__(self, inputs: int, acquirer: Acquirer[F]) -> None:
        self._inputs, self._acquirer = inputs, acquirer
        self._unread = Unread()
        self.overheard = self._unread.counts
        self._gateways: list[Gateway[F]] = []
        self._first_sample = 0
        self.members: list[Gateway[F]] = []  # behind the latest burst, in the order of its views
        self.reach_s = 0.0  # how far apart their views of one packet may be

    @property
    def joined(self) -> set[int]:
        """The inputs of `members`."""
        return {index for index, gateway in enumerate(self._gateways) if gateway in self.members}

    @abstractmethod
    def _gather(self, home: Gateway[F], first: Any, absent: Collection[Gateway[F]]) -> Fusion | None:
        """Uses up the first sync, and the other syncs on its packet. `absent` gateways were not waited for."""

    def process(self, sender: int, detected: Detected) -> Iterator[Burst]:
        baseband = detected.baseband
        if not self._gateways:
            self._gateways = [Gateway(baseband.channel, self._acquirer, self._unread) for _ in range(self._inputs)]
            self._clocks, self._first_sample = Clocks(baseband.channel), FOREVER
        self._first_sample = min(self._first_sample, baseband.start)
        gateway = self._gateways[sender]
        require(baseband.channel == gateway.channel, "fuse needs the same channel from every gateway")
        if len(baseband.iq) or detected.preambles:
            gateway.push(baseband, detected.preambles)
        else:
            gateway.break_off()
            gateway.heard_until = math.inf if baseband.start >= FOREVER else baseband.start
        yield from self._fuse_ready(wait=True)
        self._forget()

    def flush(self, broken: Sequence[bool]) -> Iterator[Burst]:
        """A break in one input leaves the others alone."""
        for gateway, is_broken in zip(self._gateways, broken, strict=False):
            if is_broken:
                gateway.break_off()
        if all(broken):
            yield from self._fuse_ready(wait=False)
            self._gateways = []

    def _reach_samples(self) -> int:
        return 2 * round(self._clocks.reach_chips + MARGIN_CHIRPS * 2 ** self._gateways[0].channel.sf)

    def _in_step(self) -> list[Gateway[F]]:
        channel, present = self._gateways[0].channel, [g for g in self._gateways if g.heard_until < math.inf]
        lag = 2 * (MOST_LAG_S * channel.bandwidth_hz + longest_packet_chirps(channel.sf) * 2**channel.sf)
        newest = max((gateway.heard_until for gateway in present), default=0)
        return [gateway for gateway in present if max(gateway.heard_until, self._first_sample) >= newest - lag]

    def _heard_by_all(self, sync: Found, home: Gateway[F]) -> bool:
        """Whether every gateway has had its chance to report the same packet."""
        sf, reach = home.channel.sf, self._reach_samples()
        chirps = sync.frame.chirp_count if sync.frame and sync.is_sure else longest_packet_chirps(sf)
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
            strongest, home = max(rivals, key=lambda rival: (rival[0].frame is not None, rival[0].strength))
            if fusion := self._gather(home, strongest, set(self._gateways) - set(self._in_step())):
                self.members = list(fusion.gateways)
                self.reach_s = self._clocks.reach_chips / home.channel.bandwidth_hz
                yield fusion.burst

    def _forget(self) -> None:
        needed = [g.oldest_needed for g in self._gateways if g.syncs] + [g.oldest_needed for g in self._in_step()]
        oldest = min(needed, default=math.inf) - self._reach_samples()
        for gateway in self._gateways:
            gateway.buffer.forget_before(round(max(-FOREVER, min(oldest, gateway.oldest_needed, FOREVER))))
