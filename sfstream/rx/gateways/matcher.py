"""Gathering every gateway's view of one packet."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from sfstream.protocols.frame import Frame, Kind
from sfstream.rx.channel import kinds_on
from sfstream.rx.gateways.agreement import SoftColumns, compared_blocks
from sfstream.rx.gateways.header import HeaderReading, read_header
from sfstream.rx.gateways.search import search, synchronise
from sfstream.rx.items import Burst, Preamble
from sfstream.rx.scheduling.acquirer import SURE
from sfstream.rx.scheduling.clocks import Clocks, Expectation
from sfstream.rx.scheduling.fuser import Fusion
from sfstream.rx.scheduling.gateway import Gateway
from sfstream.rx.scheduling.scheduler import same_preamble
from sfstream.rx.sync.acquisition import FrameSync
from sfstream.rx.sync.sync import TrackingAcquirer
from sfstream.rx.tracking.decisions import SETTLED

CLEAR_HEADER_SNR = 12.0  # a weaker LoRa header is read again with every gateway
FRAMES_TRIED = 3
HEARD_FOR_HEADER = 24  # payload chirps
WORTH_SEARCHING_LLR = 8.0  # a fainter sync that stands alone is mostly noise
FOUND_LLR = 4.0  # what preamble, frame, time and agreement must add up to
MATCH_LLR, CLEAR_MATCH_LLR = -4.0, 3.0  # time and agreement: enough to join, and enough to look no further
MOST_AGREEMENT_LLR = 12.0  # a node may send the same data twice, and then time must decide
CONFLICT_WEIGHT = 2.0  # lets two clearly different chirps, the least by which payloads differ, outweigh that


def _is_settled(sync: FrameSync) -> bool:
    is_clear = not sync.hypothesis.kind.is_plain or sync.snr > CLEAR_HEADER_SNR
    return sync.frame is not None and sync.error_probability < SETTLED and is_clear


class _Match(NamedTuple):
    sync: FrameSync
    heard: SoftColumns
    llr: float  # that it is on the same packet
    own: FrameSync | None  # the gateway's own sync that it came from


_Group = dict[Gateway, _Match]


class Matcher:
    """Gathers the gateways' views of the packet that `first` found at gateway `home`."""

    def __init__(
        self, gateways: Sequence[Gateway], clocks: Clocks, acquirer: TrackingAcquirer, home: Gateway, first: FrameSync
    ) -> None:
        self._clocks, self._acquirer, self._home, self._first = clocks, acquirer, home, first
        self._channel, self._kinds = home.channel, {kind.name: kind for kind in kinds_on(home.channel)}
        self._expected = {g: clocks.expect(home, first.chip(0), g) for g in gateways if g is not home}
        self._searched: dict[tuple[Gateway, bool], list[Preamble]] = {}
        self._synchronised: dict[tuple[Gateway, Preamble, object], FrameSync | None] = {}

    def gather(self, absent: Iterable[Gateway] = ()) -> Fusion | None:
        self._home.use_up(self._first)
        group, (frame, error) = self._best_group()
        if frame is None or not group:
            return None
        views = {gateway: replace(match.sync, frame=frame) for gateway, match in group.items()}
        llr = sum(view.llr for view in views.values())
        if all(gateway.was_overlooked(view) for gateway, view in views.items()):
            llr = 0.0  # probably a spoilt view of a packet already reported: worth a word only if it verifies
        if error < SURE or len(views) > 1:
            self._settle(group, views, set(absent))
        ranked = sorted(views, key=lambda gateway: -views[gateway].snr)
        word, heard = views[ranked[0]].sync_word, [views[gateway].view(gateway.buffer) for gateway in ranked]
        return Fusion(Burst(self._channel, frame, word, heard, llr, error), ranked)

    def _settle(self, group: _Group, views: dict[Gateway, FrameSync], absent: set[Gateway]) -> None:
        for gateway, view in views.items():
            gateway.use_up(group[gateway].own)
            gateway.note_fused(view)
        for gateway, expected in self._expected.items():
            gateway.is_lost = gateway not in views
            if gateway.is_lost:
                (gateway.missed if gateway in absent else gateway.overlooked).append(expected.span)
        self._clocks.learn({g: views[g].chip(0) for g in views if group[g].llr > CLEAR_MATCH_LLR})

    def _best_group(self) -> tuple[_Group, HeaderReading]:
        if _is_settled(self._first):
            return self._collect(self._first.frame), HeaderReading(self._first.frame, self._first.error_probability)
        options = []
        for guess in self._first_readings():
            group = self._collect(guess.frame)
            # Read again, now that every gateway has been found.
            reading = next(iter(self._read_header({g: match.sync for g, match in group.items()})), guess)
            if reading.frame and reading.frame != guess.frame and not self._kind(reading.frame).is_plain:
                group = self._collect(reading.frame)
            if group and reading.frame:
                options.append((group, reading))
                if reading.error_probability < SETTLED:
                    return options[-1]
        return max(options, key=lambda o: sum(v.sync.llr for v in o[0].values()), default=({}, HeaderReading(None, 1)))

    def _first_readings(self) -> list[HeaderReading]:
        """The frames to gather under. Standard LoRa needs none, since its chirps can be compared one by one."""
        first, nearest = self._first, {self._home: self._first}
        for gateway, expected in self._expected.items():
            sync = max(gateway.syncs, key=expected.llr, default=None)
            if sync and expected.llr(sync) > -2 and (sync.frame or sync.llr > 3):
                nearest[gateway] = sync
        alone = [HeaderReading(first.frame, first.error_probability)] if first.frame else []
        if len(nearest) == 1 and first.significance + first.llr < WORTH_SEARCHING_LLR:
            return alone
        joint = [] if first.hypothesis.kind.is_plain else self._read_header(nearest)
        distinct: dict[Frame | None, HeaderReading] = {}
        for reading in sorted([*alone, *joint], key=lambda reading: reading.error_probability):
            distinct.setdefault(
                None if reading.frame and self._kind(reading.frame).is_plain else reading.frame, reading
            )
        readings = [r if frame else HeaderReading(None, 1.0) for frame, r in distinct.items()]
        return readings[:FRAMES_TRIED] or [HeaderReading(None, 1.0)]

    def _read_header(self, syncs: dict[Gateway, FrameSync]) -> list[HeaderReading]:
        """From all these gateways at once, likeliest first."""
        hypothesis = next(iter(syncs.values()), self._first).hypothesis
        syncs = {gateway: sync for gateway, sync in syncs.items() if sync.hypothesis.kind == hypothesis.kind}
        if len(syncs) < 2:
            return [HeaderReading(sync.frame, sync.error_probability) for sync in syncs.values() if sync.frame]
        heard = max([HEARD_FOR_HEADER, *(sync.frame.blocks[0].chirps.stop for sync in syncs.values() if sync.frame)])
        tracks = [sync.reaching(gateway.buffer, heard) for gateway, sync in syncs.items()]
        return read_header(hypothesis, tracks, heard, self._acquirer.decoder)

    def _collect(self, frame: Frame | None) -> _Group:
        """Gateways with syncs of their own join first, so that the rest are searched against all that is known."""
        first = self._under(self._home, self._first, frame)
        if first is None:
            return {}
        blocks = compared_blocks(frame, self._channel.sf)

        def heard(gateway: Gateway, sync: FrameSync) -> SoftColumns:
            return SoftColumns.of(sync.reaching(gateway.buffer, blocks[-1].chirps.stop if blocks else 0), blocks)

        joint = heard(self._home, first)
        group = {self._home: _Match(first, joint, math.inf, None)}
        for thorough in (False, True):
            for gateway, expected in self._expected.items():
                best = None
                for own, sync in self._candidates(gateway, frame, thorough) if gateway not in group else ():
                    view = self._judge(expected, sync, own, heard(gateway, sync), joint)
                    if view.llr > (best.llr if best else MATCH_LLR):
                        best = view
                    if view.llr > CLEAR_MATCH_LLR and (thorough or expected.llr(sync) > 0):
                        break
                if best and (thorough or best.llr > CLEAR_MATCH_LLR):
                    group[gateway], joint = best, joint.plus(best.heard)
        return group

    def _judge(
        self, expected: Expectation, sync: FrameSync, own: FrameSync | None, heard: SoftColumns, joint: SoftColumns
    ) -> _Match:
        timing, agreement = expected.llr(sync), joint.agreement(heard)
        # At the very time expected, a conflict is interference and not another packet.
        llr = timing + min(agreement.llr, MOST_AGREEMENT_LLR) + CONFLICT_WEIGHT * agreement.conflict * (timing <= 0)
        found = sync.llr + min(sync.significance, 20) + max(timing, 0) + agreement.llr > FOUND_LLR
        return _Match(sync, heard, llr if found else -math.inf, own)

    def _candidates(
        self, gateway: Gateway, frame: Frame | None, thorough: bool
    ) -> Iterator[tuple[FrameSync | None, FrameSync]]:
        """Cheapest first, each with the gateway's own sync that it came from."""
        expected = self._expected[gateway]
        nearby = [sync for sync in gateway.syncs if expected.llr(sync) > -math.inf]
        for own in sorted(nearby, key=expected.llr, reverse=True):
            is_another = frame and own.frame != frame and _is_settled(own) and expected.llr(own) <= 0
            if not is_another and (thorough or self._fits(own, frame)) and (sync := self._under(gateway, own, frame)):
                yield own, sync
        if not thorough or self._first.significance + self._first.llr < WORTH_SEARCHING_LLR:
            return
        for preamble in self._search(gateway):
            is_new = not any(same_preamble(preamble, own.preamble, 2**self._channel.sf) for own in nearby)
            sync = self._synchronise(gateway, preamble, frame) if is_new else None
            if sync and not gateway.has_fused(sync):
                yield None, sync

    def _search(self, gateway: Gateway) -> Iterator[Preamble]:
        """Where the clocks say; and everywhere if they cannot say, or were of no help last time either."""
        expected = self._expected[gateway]
        spans = {False: (expected.chip - expected.tolerance, expected.chip + expected.tolerance), True: expected.span}
        for is_wide in [False] * expected.is_sharp + [True] * (gateway.is_lost or not expected.is_sharp):
            if (gateway, is_wide) not in self._searched:
                self._searched[gateway, is_wide] = search(
                    gateway, self._first, *spans[is_wide], self._acquirer.coherent
                )
            yield from self._searched[gateway, is_wide]

    def _kind(self, frame: Frame | None) -> Kind:
        return self._kinds[frame.kind if frame else self._first.hypothesis.kind.name]

    def _fits(self, sync: FrameSync, frame: Frame | None) -> bool:
        """Where standard LoRa starts does not depend on its frame; where SFusion does, does."""
        return sync.hypothesis.kind == self._kind(frame) and (frame in (None, sync.frame) or self._kind(frame).is_plain)

    def _under(self, gateway: Gateway, sync: FrameSync, frame: Frame | None) -> FrameSync | None:
        if frame and sync.frame == frame:
            return sync
        return sync if self._fits(sync, frame) else self._synchronise(gateway, sync.preamble, frame)

    def _synchronise(self, gateway: Gateway, preamble: Preamble, frame: Frame | None) -> FrameSync | None:
        kind = self._kind(frame)
        frame = None if kind.is_plain else frame
        if (key := (gateway, preamble, frame or kind)) not in self._synchronised:
            sync = synchronise(gateway, preamble, kind.only(frame) if frame else kind, self._acquirer)
            self._synchronised[key] = sync if sync and (sync.frame or not frame) and not sync.is_foreign else None
        return self._synchronised[key]
