"""Where a packet that one gateway found may be at another: among its own syncs, or where a search leads."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from sfstream.rx import work
from sfstream.rx.gateways.joint import Member
from sfstream.rx.gateways.search import masked, search
from sfstream.rx.items import Preamble
from sfstream.rx.scheduling.clocks import MOVED_LLR, Expectation
from sfstream.rx.scheduling.gateway import Gateway
from sfstream.rx.scheduling.scheduler import same_preamble
from sfstream.rx.statistics import log_sum
from sfstream.rx.sync.identification import DECISIVE_LLR
from sfstream.rx.sync.sync import TrackingAcquirer
from sfstream.rx.sync.tracked_sync import FrameSync

NEARBY_LLR = -2.0  # by time alone: a sync that is less likely to be on the packet has no say in its frame
LIKELY_LLR = 1.0  # the presence of one that has a say; its chirps are judged afterwards
LONE_STRENGTH = 0.0  # a weaker sync is mostly noise, and counts only if another shows where the clocks put it


class Prospect(NamedTuple):
    sync: FrameSync
    is_own: bool  # the gateway's detector found it


class Prospects:
    """One gateway's. It is searched only as far as they are asked for, and only once."""

    def __init__(
        self, gateway: Gateway, seen: FrameSync, expected: Expectation, acquirer: TrackingAcquirer | None
    ) -> None:
        """Without an acquirer, it is not searched at all."""
        self.expected, self._gateway, self._seen, self._acquirer = expected, gateway, seen, acquirer
        self._searched: dict[bool, list[Preamble]] = {}
        self._masked: dict[Preamble, FrameSync | None] = {}

    def member(self, sync: FrameSync) -> Member:
        return Member(sync, self._gateway.buffer, self.expected)

    def presence_llr(self, sync: FrameSync) -> float:
        """That it is a packet at all, by its preamble, its mask and its place."""
        expected, significance = self.expected, sync.promise
        mask = log_sum([each.llr for each in sync.rivals or [sync.hypothesis]])
        is_in_time = expected.llr(sync) > MOVED_LLR
        return (
            min(significance, 20)
            + mask
            + (expected.pulse_llr(sync.extent.pulse) if is_in_time else MOVED_LLR * expected.is_sharp)
        )

    def likeliest(self) -> FrameSync | None:
        """Before the frame is known."""
        best, best_llr = None, LIKELY_LLR
        for sync, _ in self.each(thorough=True):
            if self.expected.llr(sync) > NEARBY_LLR and (llr := self.presence_llr(sync)) > best_llr:
                best, best_llr = sync, llr
            if best_llr > DECISIVE_LLR:
                break
        return best

    def each(self, thorough: bool) -> Iterator[Prospect]:
        """Its own syncs, nearest first, and then those that a search finds."""
        expected, acquirer = self.expected, self._acquirer
        nearby = [sync for sync in self._gateway.syncs if expected.llr(sync) > -math.inf]
        yield from (Prospect(own, True) for own in sorted(nearby, key=expected.llr, reverse=True))
        if not (thorough and acquirer):
            return
        clear = [own.preamble for own in nearby if own.strength > DECISIVE_LLR]
        for preamble in self._preambles(acquirer.coherent):
            if work.is_overdue() or any(same_preamble(preamble, other, expected.size) for other in clear):
                continue
            if preamble not in self._masked:
                self._masked[preamble] = masked(self._gateway, preamble, acquirer)
            if sync := self._masked[preamble]:
                yield Prospect(sync, False)

    def _preambles(self, coherent: bool) -> Iterator[Preamble]:
        """Where the clocks say; and everywhere if they cannot say, or were of no help last time either."""
        is_sharp = self.expected.is_sharp
        is_astray = (self._gateway.is_lost or not is_sharp) and self._seen.strength > LONE_STRENGTH
        for is_wide in [False] * bool(is_sharp) + [True] * bool(is_astray):
            if is_wide not in self._searched and not work.is_overdue():
                self._searched[is_wide] = search(self._gateway, self._seen, self.expected, is_wide, coherent)
            yield from self._searched.get(is_wide, ())


class Seen(Prospects):
    """At the gateway that found the packet, there is only that sync."""

    def __init__(self, gateway: Gateway, seen: FrameSync, reach_chips: float) -> None:
        chip, size = seen.chip(0), 2**gateway.channel.sf
        super().__init__(gateway, seen, Expectation(chip, 0, chip, reach_chips, size, 0, seen.extent.pulse, 1), None)

    def each(self, thorough: bool) -> Iterator[Prospect]:
        yield Prospect(self._seen, False)
