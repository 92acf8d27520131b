"""Gathering every gateway's view of one packet."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from sfstream.protocols.frame import Kind
from sfstream.rx.channel import kinds_on
from sfstream.rx.gateways.agreement import SoftColumns, compared_blocks
from sfstream.rx.gateways.joint import name_together
from sfstream.rx.gateways.placing import placed
from sfstream.rx.gateways.prospects import LONE_STRENGTH, Prospects, Seen
from sfstream.rx.items import Burst
from sfstream.rx.scheduling.acquirer import SURE
from sfstream.rx.scheduling.clocks import Clocks
from sfstream.rx.scheduling.fuser import Fusion
from sfstream.rx.scheduling.gateway import Gateway
from sfstream.rx.sync.frame_sync import FrameHypothesis
from sfstream.rx.sync.identification import DECISIVE_LLR
from sfstream.rx.sync.sync import TrackingAcquirer
from sfstream.rx.sync.tracked_sync import FrameSync, MaskTracks
from sfstream.rx.tracking.decisions import JOINT_BELOW_SNR, SETTLED, known_columns

CLEAR_HEADER_SNR = 12.0  # a weaker LoRa header is read again with every gateway
HOPELESS_LLR = -6.0  # with less presence, a sync is not worth placing
FOUND_LLR = 4.0  # what preamble, frame, time and agreement must add up to
MATCH_LLR, CLEAR_MATCH_LLR = -4.0, 3.0  # time and agreement: enough to join, and enough to look no further
MOST_AGREEMENT_LLR = 12.0  # a node may send the same data twice, and then time must decide
CONFLICT_WEIGHT = 2.0  # lets two clearly different chirps, the least by which payloads differ, outweigh that


def _is_settled(sync: FrameSync) -> bool:
    is_clear = not sync.hypothesis.kind.is_plain or sync.snr > CLEAR_HEADER_SNR
    return sync.frame is not None and sync.error_probability < SETTLED and is_clear


def _has_faint_start(sync: FrameSync) -> bool:
    """Whether its mask may have misplaced it, where a repeated first block will not."""
    return bool(sync.frame and sync.frame.mode and sync.rivals and sync.snr < JOINT_BELOW_SNR)


class _Match(NamedTuple):
    sync: FrameSync
    heard: SoftColumns
    llr: float  # that it is on the same packet
    own: FrameSync | None  # the gateway's own sync that it came from
    is_sure: bool  # by its chirps alone, so that it can set the clocks


_Group = dict[Gateway, _Match]


class Matcher:
    """Gathers the gateways' views of the packet that `first` found at gateway `home`."""

    def __init__(
        self,
        gateways: Sequence[Gateway],
        clocks: Clocks,
        acquirer: TrackingAcquirer,
        home: Gateway,
        first: FrameSync,
        may_search: bool,
    ) -> None:
        self._clocks, self._acquirer, self._home, self._first = clocks, acquirer, home, first
        self._may_search = may_search
        self._channel, self._kinds = home.channel, {kind.name: kind for kind in kinds_on(home.channel)}
        self._prospects: dict[Gateway, Prospects] = {home: Seen(home, first, clocks.reach_chips)}
        for other in (gateway for gateway in gateways if gateway is not home):
            self._prospects[other] = Prospects(
                other, first, clocks.expect(home, first, other), acquirer if may_search else None
            )
        # What has become of a sync, by its first mask: when the frame was named, and when it was placed under that.
        self._named: dict[FrameHypothesis, FrameSync] = {}
        self._views: dict[FrameHypothesis, FrameSync | None] = {}
        self._shares: dict[Gateway, float] = {}  # of the frame's LLR, for those that named it

    def gather(self, absent: Iterable[Gateway] = ()) -> Fusion | None:
        self._home.use_up(self._first)
        group, leader = self._best_group()
        frame, error = leader.frame, leader.error_probability
        if frame is None or not group:
            return None
        views = {gateway: replace(match.sync, frame=frame) for gateway, match in group.items()}
        llr = sum(self._shares.get(gateway, view.llr) for gateway, view in views.items())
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
        for gateway, prospects in self._prospects.items():
            gateway.is_lost = gateway not in views
            if gateway.is_lost:
                (gateway.missed if gateway in absent else gateway.overlooked).append(prospects.expected.span)
        self._clocks.learn({gateway: view for gateway, view in views.items() if group[gateway].is_sure})

    def _best_group(self) -> tuple[_Group, FrameSync]:
        """With the sync whose frame and error probability hold for it."""
        first = self._first
        if _is_settled(first):
            return self._collect(self._home, first), first
        named = self._name()
        home, leader = next(iter(named.items()), (self._home, first))
        # Standard LoRa needs no frame to gather under, since its chirps can be compared one by one.
        is_plain = self._kind(leader).is_plain
        if not (is_plain or leader.frame):
            return {}, leader
        group = self._collect(home, replace(leader, frame=None) if is_plain else leader)
        views = {gateway: match.sync for gateway, match in group.items()}
        is_sure = not is_plain and leader.error_probability <= SETTLED
        if is_sure or views.keys() == named.keys() or len(views) + len(named) < 2:
            return group, leader
        # Read again, with the gateways that turned out to be on this packet.
        again = self._together({gateway: replace(view, rivals=()) for gateway, view in views.items()})
        return group, next(iter(again.values()), leader)

    def _name(self) -> dict[Gateway, FrameSync]:
        """By all the gateways that can be lined up."""
        first = self._first
        likeliest = {
            gateway: each.likeliest() for gateway, each in self._prospects.items() if gateway is not self._home
        }
        syncs = {self._home: first} | {gateway: sync for gateway, sync in likeliest.items() if sync}
        if not self._may_search or (len(syncs) == 1 and (first.frame or first.strength < LONE_STRENGTH)):
            return {}
        named = self._together(syncs)
        self._named = {syncs[gateway].hypothesis: sync for gateway, sync in named.items()}
        self._shares = {gateway: sync.llr for gateway, sync in named.items()}
        for gateway, sync in syncs.items() if not named else ():
            if not sync.frame and sync.strength < first.strength and self._prospects[gateway].expected.is_sharp:
                gateway.use_up(sync)  # it would only lead the same search again
        return named

    def _together(self, syncs: dict[Gateway, FrameSync]) -> dict[Gateway, FrameSync]:
        members = [self._prospects[gateway].member(sync) for gateway, sync in syncs.items()]
        named = name_together(members, list(self._kinds.values()), self._acquirer.decoder)
        return {gateway: named[number] for number, gateway in enumerate(syncs) if number in named}

    def _collect(self, home: Gateway, leader: FrameSync) -> _Group:
        """Gateways with syncs of their own join first, so that the rest are searched against all that is known."""
        blocks = compared_blocks(leader.frame, self._channel.sf)

        def heard(gateway: Gateway, sync: FrameSync) -> SoftColumns:
            filter = sync.filter_for(gateway.buffer, blocks[-1].chirps.stop if blocks else 0)
            return SoftColumns.of(replace(sync.track, filter=filter), blocks)

        joint, is_placed = heard(home, leader), _has_faint_start(leader)
        if is_placed and len(self._named) > 1:  # others had a part in its frame, so it must earn its own place too
            leader = self._under(home, leader, leader) or leader
        group = {home: _Match(leader, joint, math.inf, None, not is_placed or leader.llr > DECISIVE_LLR)}
        for thorough in (False, True):
            for gateway, prospects in self._prospects.items():
                best = None
                for own, sync in self._candidates(gateway, leader, thorough) if gateway not in group else ():
                    view = self._judge(prospects, sync, own, heard(gateway, sync), joint)
                    if view.llr > (best.llr if best else MATCH_LLR):
                        best = view
                    if view.is_sure and view.llr > CLEAR_MATCH_LLR and (thorough or prospects.expected.llr(sync) > 0):
                        break
                if best and (thorough or (best.is_sure and best.llr > CLEAR_MATCH_LLR)):
                    group[gateway], joint = best, joint.plus(best.heard)
        return group

    def _judge(
        self, prospects: Prospects, sync: FrameSync, own: FrameSync | None, heard: SoftColumns, joint: SoftColumns
    ) -> _Match:
        timing, agreement = prospects.expected.llr(sync), joint.agreement(heard)
        alike = agreement.llr + (sync.llr - sync.hypothesis.llr) * _has_faint_start(sync)
        # At the very time expected, a conflict is interference and not another packet.
        llr = timing + min(alike, MOST_AGREEMENT_LLR) + CONFLICT_WEIGHT * agreement.conflict * (timing <= 0)
        is_found = prospects.presence_llr(sync) + alike > FOUND_LLR
        is_sure = alike > DECISIVE_LLR * (sync.snr < JOINT_BELOW_SNR) and llr > CLEAR_MATCH_LLR
        return _Match(sync, heard, llr if is_found else -math.inf, own, is_sure)

    def _candidates(
        self, gateway: Gateway, leader: FrameSync, thorough: bool
    ) -> Iterator[tuple[FrameSync | None, FrameSync]]:
        """Cheapest first, each with the gateway's own sync that it came from."""
        frame, prospects = leader.frame, self._prospects[gateway]
        for sync, is_own in prospects.each(thorough):
            is_another = frame and sync.frame != frame and _is_settled(sync) and prospects.expected.llr(sync) <= 0
            if not is_another and prospects.presence_llr(sync) > HOPELESS_LLR:
                if sync.hypothesis not in self._views:
                    self._views[sync.hypothesis] = self._under(gateway, sync, leader)
                if view := self._views[sync.hypothesis]:
                    yield sync if is_own else None, view

    def _kind(self, sync: FrameSync) -> Kind:
        return self._kinds[sync.frame.kind if sync.frame else sync.hypothesis.kind.name]

    def _under(self, gateway: Gateway, sync: FrameSync, leader: FrameSync) -> FrameSync | None:
        """The same preamble, with the mask that suits the leader's frame."""
        frame, kind, view = leader.frame, self._kind(leader), self._named.get(sync.hypothesis, sync)
        if frame and _has_faint_start(view := replace(view, frame=frame)):
            columns = {**leader.columns, **known_columns(frame.blocks[0], frame.sf)}
            if columns:
                return placed(self._prospects[gateway].member(view), kind, frame.blocks[0], columns)
        mask = next((mask for mask in (view.hypothesis, *view.rivals) if mask.kind == kind), None)
        return replace(view, hypothesis=mask, track=MaskTracks(view)[mask]) if mask else None
