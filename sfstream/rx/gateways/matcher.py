"""Gathering every gateway's view of one packet."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from sfstream.protocols.frame import Frame, Kind
from sfstream.rx.channel import kinds_on
from sfstream.rx.gateways.agreement import SoftColumns, compared_blocks
from sfstream.rx.gateways.joint import Member, name_together, placed
from sfstream.rx.gateways.search import masked, search
from sfstream.rx.items import Burst, Preamble
from sfstream.rx.scheduling.acquirer import SURE
from sfstream.rx.scheduling.clocks import MOVED_LLR, Clocks, Expectation
from sfstream.rx.scheduling.fuser import Fusion
from sfstream.rx.scheduling.gateway import Gateway
from sfstream.rx.scheduling.scheduler import same_preamble
from sfstream.rx.statistics import log_sum
from sfstream.rx.sync.acquisition import FrameSync, MaskTracks
from sfstream.rx.sync.identification import DECISIVE_LLR
from sfstream.rx.sync.sync import TrackingAcquirer
from sfstream.rx.tracking.decisions import JOINT_BELOW_SNR, SETTLED, known_columns

CLEAR_HEADER_SNR = 12.0  # a weaker LoRa header is read again with every gateway
NEARBY_LLR = -2.0  # by time alone: a sync that is less likely to be on the packet has no say in its frame
SEARCH_EXCESS = 2.0  # by which a search overstates significance, measured in noise
LIKELY_LLR = 1.0  # of a sync that has a say in the frame; its chirps are judged afterwards
LONE_STRENGTH = 0.0  # a weaker sync is mostly noise, and counts only if another shows where the clocks put it
HOPELESS_LLR = -6.0  # with less presence, a sync is not worth placing
FOUND_LLR = 4.0  # what preamble, frame, time and agreement must add up to
MATCH_LLR, CLEAR_MATCH_LLR = -4.0, 3.0  # time and agreement: enough to join, and enough to look no further
MOST_AGREEMENT_LLR = 12.0  # a node may send the same data twice, and then time must decide
CONFLICT_WEIGHT = 2.0  # lets two clearly different chirps, the least by which payloads differ, outweigh that


def _is_settled(sync: FrameSync) -> bool:
    is_clear = not sync.hypothesis.kind.is_plain or sync.snr > CLEAR_HEADER_SNR
    return sync.frame is not None and sync.error_probability < SETTLED and is_clear


def _presence_llr(sync: FrameSync, expected: Expectation) -> float:
    """That it is a packet at all, by its preamble, its mask and its place."""
    significance = max(sync.significance, sync.preamble.significance - SEARCH_EXCESS)
    mask = log_sum([each.llr for each in sync.rivals or [sync.hypothesis]])
    place = expected.pulse_llr(sync.extent.pulse) if expected.llr(sync) > MOVED_LLR else MOVED_LLR * expected.is_sharp
    return min(significance, 20) + mask + place


def _has_faint_start(sync: FrameSync) -> bool:
    """Whether its mask may have misplaced it, where a repeated first block will not."""
    return bool(sync.frame and sync.frame.mode and sync.rivals and sync.snr < JOINT_BELOW_SNR)


class _Reading(NamedTuple):
    frame: Frame | None
    error_probability: float

    @classmethod
    def of(cls, sync: FrameSync) -> "_Reading":
        return cls(sync.frame, sync.error_probability)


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
        self._expected = {g: clocks.expect(home, first, g) for g in gateways if g is not home}
        self._at_home = Expectation(
            chip := first.chip(0), 0, chip, clocks.reach_chips, 2**home.channel.sf, 0, chip - first.cfo_bins, 1
        )
        self._searched: dict[tuple[Gateway, bool], list[Preamble]] = {}
        self._masked: dict[tuple[Gateway, Preamble], FrameSync | None] = {}
        self._views: dict[int, FrameSync | None] = {}  # by the id of the sync, once the frame is known
        self._shares: dict[
            Gateway, float
        ] = {}  # in the odds of a frame that they named, which paid for its first block
        self._named: dict[int, FrameSync] = {}  # by the id of the sync that the gateways together have bettered

    def gather(self, absent: Iterable[Gateway] = ()) -> Fusion | None:
        self._home.use_up(self._first)
        group, (frame, error) = self._best_group()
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
        for gateway, expected in self._expected.items():
            gateway.is_lost = gateway not in views
            if gateway.is_lost:
                (gateway.missed if gateway in absent else gateway.overlooked).append(expected.span)
        self._clocks.learn({gateway: view for gateway, view in views.items() if group[gateway].is_sure})

    def _best_group(self) -> tuple[_Group, _Reading]:
        first = self._first
        if _is_settled(first):
            return self._collect(self._home, first), _Reading.of(first)
        named = self._name()
        home, leader = next(iter(named.items()), (self._home, first))
        # Standard LoRa needs no frame to gather under, since its chirps can be compared one by one.
        is_plain = self._kind(leader).is_plain
        if not (is_plain or leader.frame):
            return {}, _Reading.of(leader)
        group = self._collect(home, replace(leader, frame=None) if is_plain else leader)
        views = {gateway: match.sync for gateway, match in group.items()}
        if (
            views.keys() == named.keys()
            or not (is_plain or leader.error_probability > SETTLED)
            or len(views) + len(named) < 2
        ):
            return group, _Reading.of(leader)
        # Read again, with the gateways that turned out to be on this packet.
        again = self._together({gateway: replace(view, rivals=()) for gateway, view in views.items()})
        return group, _Reading.of(next(iter(again.values()), leader))

    def _name(self) -> dict[Gateway, FrameSync]:
        """By all the gateways that can be lined up."""
        first = self._first
        syncs = {self._home: first} | {each: sync for each in self._expected if (sync := self._likeliest(each))}
        if not self._may_search or (len(syncs) == 1 and (first.frame or first.strength < LONE_STRENGTH)):
            return {}
        named = self._together(syncs)
        self._named = {id(syncs[gateway]): sync for gateway, sync in named.items()}
        self._shares = {gateway: sync.llr for gateway, sync in named.items()}
        for gateway, sync in syncs.items() if not named else ():
            if (
                sync.frame is None
                and self._expected.get(gateway, self._at_home).is_sharp
                and sync.strength < first.strength
            ):
                gateway.use_up(sync)  # it would only lead the same search again
        return named

    def _likeliest(self, gateway: Gateway) -> FrameSync | None:
        """Before the frame is known."""
        expected, best, best_llr = self._expected[gateway], None, LIKELY_LLR
        for _, sync in self._syncs(gateway, thorough=True):
            if expected.llr(sync) > NEARBY_LLR and (llr := _presence_llr(sync, expected)) > best_llr:
                best, best_llr = sync, llr
            if best_llr > DECISIVE_LLR:
                break
        return best

    def _member(self, gateway: Gateway, sync: FrameSync) -> Member:
        return Member(sync, gateway.buffer, self._expected.get(gateway, self._at_home))

    def _together(self, syncs: dict[Gateway, FrameSync]) -> dict[Gateway, FrameSync]:
        members = [self._member(*each) for each in syncs.items()]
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
        expectations = {self._home: self._at_home} | self._expected
        for thorough in (False, True):
            for gateway, expected in expectations.items():
                best = None
                for own, sync in self._candidates(gateway, leader, thorough) if gateway not in group else ():
                    view = self._judge(expected, sync, own, heard(gateway, sync), joint)
                    if view.llr > (best.llr if best else MATCH_LLR):
                        best = view
                    if view.is_sure and view.llr > CLEAR_MATCH_LLR and (thorough or expected.llr(sync) > 0):
                        break
                if best and (thorough or (best.is_sure and best.llr > CLEAR_MATCH_LLR)):
                    group[gateway], joint = best, joint.plus(best.heard)
        return group

    def _judge(
        self, expected: Expectation, sync: FrameSync, own: FrameSync | None, heard: SoftColumns, joint: SoftColumns
    ) -> _Match:
        timing, agreement = expected.llr(sync), joint.agreement(heard)
        alike = agreement.llr + (sync.llr - sync.hypothesis.llr) * _has_faint_start(sync)
        # At the very time expected, a conflict is interference and not another packet.
        llr = timing + min(alike, MOST_AGREEMENT_LLR) + CONFLICT_WEIGHT * agreement.conflict * (timing <= 0)
        is_found = _presence_llr(sync, expected) + alike > FOUND_LLR
        is_sure = alike > DECISIVE_LLR * (sync.snr < JOINT_BELOW_SNR) and llr > CLEAR_MATCH_LLR
        return _Match(sync, heard, llr if is_found else -math.inf, own, is_sure)

    def _candidates(
        self, gateway: Gateway, leader: FrameSync, thorough: bool
    ) -> Iterator[tuple[FrameSync | None, FrameSync]]:
        """Cheapest first, each with the gateway's own sync that it came from."""
        frame, expected = leader.frame, self._expected.get(gateway, self._at_home)
        for own, sync in self._syncs(gateway, thorough):
            is_another = frame and sync.frame != frame and _is_settled(sync) and expected.llr(sync) <= 0
            if not is_another and _presence_llr(sync, expected) > HOPELESS_LLR:
                if (key := id(sync)) not in self._views:
                    self._views[key] = self._under(gateway, sync, leader)
                if view := self._views[key]:
                    yield own, view

    def _syncs(self, gateway: Gateway, thorough: bool) -> Iterator[tuple[FrameSync | None, FrameSync]]:
        """Its own, and then those that a search finds."""
        if gateway is self._home:
            yield None, self._first
            return
        expected = self._expected[gateway]
        nearby = [sync for sync in gateway.syncs if expected.llr(sync) > -math.inf]
        yield from ((own, own) for own in sorted(nearby, key=expected.llr, reverse=True))
        for preamble in self._search(gateway) if thorough and self._may_search else ():
            if any(
                same_preamble(preamble, own.preamble, expected.size) for own in nearby if own.strength > DECISIVE_LLR
            ):
                continue
            if (gateway, preamble) not in self._masked:
                self._masked[gateway, preamble] = masked(gateway, preamble, self._acquirer)
            if sync := self._masked[gateway, preamble]:
                yield None, sync

    def _search(self, gateway: Gateway) -> Iterator[Preamble]:
        """Where the clocks say; and everywhere if they cannot say, or were of no help last time either."""
        expected = self._expected[gateway]
        is_likely = self._first.strength > LONE_STRENGTH
        for is_wide in [False] * expected.is_sharp + [True] * (
            is_likely and (gateway.is_lost or not expected.is_sharp)
        ):
            if (gateway, is_wide) not in self._searched:
                self._searched[gateway, is_wide] = search(
                    gateway, self._first, expected, is_wide, self._acquirer.coherent
                )
            yield from self._searched[gateway, is_wide]

    def _kind(self, sync: FrameSync) -> Kind:
        return self._kinds[sync.frame.kind if sync.frame else sync.hypothesis.kind.name]

    def _under(self, gateway: Gateway, sync: FrameSync, leader: FrameSync) -> FrameSync | None:
        """The same preamble, with the mask that suits the leader's frame."""
        frame, kind, view = leader.frame, self._kind(leader), self._named.get(id(sync), sync)
        if frame and _has_faint_start(view := replace(view, frame=frame)):
            columns = {**leader.columns, **known_columns(frame.blocks[0], frame.sf)}
            if columns:
                return placed(self._member(gateway, view), kind, frame.blocks[0], columns)
        mask = next((mask for mask in (view.hypothesis, *view.rivals) if mask.kind == kind), None)
        return replace(view, hypothesis=mask, track=MaskTracks(view)[mask]) if mask else None
