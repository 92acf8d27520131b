"""Gathering every gateway's view of one packet."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from sfstream.dsp.confirm import Preamble
from sfstream.dsp.fusion.agreement import Heard, compared_blocks
from sfstream.dsp.fusion.clocks import Clocks, Expectation
from sfstream.dsp.fusion.gateway import Gateway
from sfstream.dsp.fusion.header import FRAMES_TRIED, SETTLED_DOUBT, Reading, is_sound, lora_contenders, read_header
from sfstream.dsp.fusion.search import same_run, search, synchronise
from sfstream.dsp.pursuit import completed
from sfstream.dsp.repertoire import Repertoire, repertoire_of
from sfstream.dsp.synchronise import Lock
from sfstream.protocols.frame import Frame

CLEAR_HEADER_POWER = 12.0  # weaker LoRa headers have been misread at a doubt of 1e-5
HEARD_FOR_HEADER, HEARD_UNFRAMED = 24, 41  # payload chirps
WORTH_SEARCHING_NATS = 8.0  # a fainter lock that stands alone is mostly noise
FOUND_NATS = 4.0  # what preamble, frame, time and agreement must add up to
MATCH_NATS, CLEAR_MATCH_NATS = -4.0, 3.0  # time and agreement: enough to join, and enough to look no further
MOST_AGREEMENT_NATS = 12.0  # a node may send the same data twice, and then time must decide
CONFLICT_WEIGHT = 2.0  # lets two clearly different chirps, the least by which payloads differ, outweigh that


def strength(lock: Lock) -> tuple[bool, float]:
    return lock.frame is not None, lock.evidence + lock.surprise


def _is_settled(lock: Lock) -> bool:
    is_clear = lock.sighting.kind != "lora" or lock.reception.fit.power > CLEAR_HEADER_POWER
    return lock.frame is not None and lock.doubt < SETTLED_DOUBT and is_clear


class _View(NamedTuple):
    lock: Lock
    heard: Heard
    nats: float  # that it is on the lead's packet
    own: Lock | None  # the gateway's own lock that it came from


_Group = dict[Gateway, _View]


class Fusion(NamedTuple):
    frame: Frame
    gateways: Sequence[Gateway]
    views: Sequence[Lock]  # strongest first
    evidence: float
    doubt: float


class Matcher:
    """Gathers the gateways' views of the packet that `lead` saw at gateway `home`."""

    def __init__(
        self, gateways: Sequence[Gateway], clocks: Clocks, home: Gateway, lead: Lock, spans: Sequence[float]
    ) -> None:
        self._clocks, self._home, self._lead, self._spans = clocks, home, lead, spans
        self._channel, self._repertoire = home.channel, repertoire_of(home.channel)
        self._expected = {g: clocks.expect(home, lead.reception.chip(0), g) for g in gateways if g is not home}
        self._searched: dict[tuple[Gateway, bool], list[Preamble]] = {}
        self._synchronised: dict[tuple[Gateway, Preamble, object], Lock | None] = {}

    def gather(self, absent: Iterable[Gateway] = ()) -> Fusion | None:
        """Uses up the lead, and the other locks on its packet. `absent` gateways were not waited for."""
        self._home.use_up(self._lead)
        group, (frame, doubt) = self._best_group()
        if frame is None or not group:
            return None
        views = {gateway: self._framed(gateway, view.lock, frame) for gateway, view in group.items()}
        evidence = sum(view.evidence for view in views.values())
        if all(gateway.was_overlooked(view) for gateway, view in views.items()):
            evidence = 0.0  # probably a spoilt view of a packet already reported: worth a word only if it verifies
        if doubt < 0.01 or len(views) > 1:
            self._settle(group, views, set(absent))
        return Fusion(frame, list(views), sorted(views.values(), key=lambda v: -v.reception.fit.power), evidence, doubt)

    def _settle(self, group: _Group, views: dict[Gateway, Lock], absent: set[Gateway]) -> None:
        for gateway, view in views.items():
            gateway.use_up(group[gateway].own)
            gateway.note_fused(view)
        for gateway, expected in self._expected.items():
            gateway.is_lost = gateway not in views
            if gateway.is_lost:
                (gateway.missed if gateway in absent else gateway.overlooked).append(expected.span)
        self._clocks.learn({g: views[g].reception.chip(0) for g in views if group[g].nats > CLEAR_MATCH_NATS})

    def _best_group(self) -> tuple[_Group, Reading]:
        lead = self._lead
        if _is_settled(lead):
            return self._collect(lead.frame), Reading(lead.frame, lead.doubt)
        options = []
        for first in self._first_readings():
            group = self._collect(first.frame)
            reading = self._read_again(group, first)
            if reading.frame and reading.frame != first.frame:
                group = self._collect(reading.frame)
            if group and reading.frame:
                options.append((group, reading))
                if reading.doubt < SETTLED_DOUBT:
                    return options[-1]
        return max(options, key=lambda o: sum(v.lock.evidence for v in o[0].values()), default=({}, Reading(None, 1)))

    def _first_readings(self) -> list[Reading]:
        """The frames to gather under. Standard LoRa needs none, since its chirps can be compared one by one."""
        lead, nearest = self._lead, {self._home: self._lead}
        for gateway, expected in self._expected.items():
            lock = max(gateway.locks, key=expected.nats, default=None)
            if lock and expected.nats(lock) > -2 and (lock.frame or lock.evidence > 3):
                nearest[gateway] = lock
        alone = [Reading(lead.frame, lead.doubt)] if lead.frame else []
        if len(nearest) == 1 and lead.surprise + lead.evidence < WORTH_SEARCHING_NATS:
            return alone
        joint = [] if lead.sighting.kind == "lora" else self._read_header(nearest)
        distinct: dict[Frame | None, Reading] = {}
        for reading in sorted([*alone, *joint], key=lambda reading: reading.doubt):
            distinct.setdefault(None if reading.frame and reading.frame.protocol == "lora" else reading.frame, reading)
        readings = [r if frame else Reading(None, 1.0) for frame, r in distinct.items()]
        return readings[:FRAMES_TRIED] or [Reading(None, 1.0)]

    def _read_header(self, locks: dict[Gateway, Lock]) -> list[Reading]:
        """From all these gateways at once, likeliest first."""
        if len(locks) < 2:
            return [Reading(lock.frame, lock.doubt) for lock in locks.values() if lock.frame]
        heard = max([HEARD_FOR_HEADER, *(lock.frame.blocks[0].chirps.stop for lock in locks.values() if lock.frame)])
        return read_header(self._repertoire, [self._reaching(g, lock, heard) for g, lock in locks.items()], heard)

    def _read_again(self, group: _Group, first: Reading) -> Reading:
        """Now that every gateway has been found."""
        readings = sorted([first, *self._read_header({g: v.lock for g, v in group.items()})], key=lambda r: r.doubt)
        for frame in lora_contenders(readings, self._channel.chirp_s) if len(group) > 1 else ():
            if is_sound(frame, [self._framed(g, view.lock, frame) for g, view in group.items()], self._spans):
                return Reading(frame, 0.0)
        return readings[0]

    def _collect(self, frame: Frame | None) -> _Group:
        """Gateways with locks of their own join first, so that the rest are searched against all that is known."""
        lead = self._under(self._home, self._lead, frame)
        if lead is None:
            return {}
        blocks = compared_blocks(frame, self._channel.sf)
        joint = Heard.of(lead.reception, blocks)
        group = {self._home: _View(lead, joint, math.inf, None)}
        for thorough in (False, True):
            for gateway, expected in self._expected.items():
                best = None
                for own, lock in self._candidates(gateway, frame, thorough) if gateway not in group else ():
                    view = self._judge(expected, lock, own, Heard.of(lock.reception, blocks), joint)
                    if view.nats > (best.nats if best else MATCH_NATS):
                        best = view
                    if view.nats > CLEAR_MATCH_NATS and (thorough or expected.nats(lock) > 0):
                        break
                if best and (thorough or best.nats > CLEAR_MATCH_NATS):
                    group[gateway], joint = best, joint.plus(best.heard)
        return group

    def _judge(self, expected: Expectation, lock: Lock, own: Lock | None, heard: Heard, joint: Heard) -> _View:
        timing, agreement = expected.nats(lock), joint.agreement(heard)
        # At the very time expected, a conflict is interference and not another packet.
        nats = timing + min(agreement.nats, MOST_AGREEMENT_NATS) + CONFLICT_WEIGHT * agreement.conflict * (timing <= 0)
        found = lock.evidence + min(lock.surprise, 20) + max(timing, 0) + agreement.nats > FOUND_NATS
        return _View(lock, heard, nats if found else -math.inf, own)

    def _candidates(self, gateway: Gateway, frame: Frame | None, thorough: bool) -> Iterator[tuple[Lock | None, Lock]]:
        """Cheapest first, each with the gateway's own lock that it came from."""
        expected = self._expected[gateway]
        nearby = [lock for lock in gateway.locks if expected.nats(lock) > -math.inf]
        for own in sorted(nearby, key=expected.nats, reverse=True):
            is_another = frame and own.frame != frame and _is_settled(own) and expected.nats(own) <= 0
            if not is_another and (thorough or self._fits(own, frame)) and (lock := self._under(gateway, own, frame)):
                yield own, lock
        if not thorough or self._lead.surprise + self._lead.evidence < WORTH_SEARCHING_NATS:
            return
        for preamble in self._search(gateway):
            is_new = not any(same_run(preamble, own.preamble, 2**self._channel.sf) for own in nearby)
            lock = self._synchronise(gateway, preamble, frame) if is_new else None
            if lock and not gateway.has_fused(lock):
                yield None, self._with_samples(gateway, lock, frame)

    def _search(self, gateway: Gateway) -> Iterator[Preamble]:
        """Where the clocks say; and everywhere if they cannot say, or were of no help last time either."""
        expected = self._expected[gateway]
        spans = {False: (expected.chip - expected.tolerance, expected.chip + expected.tolerance), True: expected.span}
        for is_wide in [False] * expected.is_sharp + [True] * (gateway.is_lost or not expected.is_sharp):
            if (gateway, is_wide) not in self._searched:
                self._searched[gateway, is_wide] = search(gateway, self._lead, *spans[is_wide])
            yield from self._searched[gateway, is_wide]

    def _kind(self, frame: Frame | None) -> str:
        if frame:
            return next(iter(self._repertoire.only(frame).openings))
        return self._lead.sighting.kind

    def _fits(self, lock: Lock, frame: Frame | None) -> bool:
        """Where standard LoRa starts does not depend on its frame; where SFusion does, does."""
        return lock.sighting.kind == self._kind(frame) and (frame in (None, lock.frame) or self._kind(frame) == "lora")

    def _under(self, gateway: Gateway, lock: Lock, frame: Frame | None) -> Lock | None:
        if frame and lock.frame == frame:
            return lock
        fitting = lock if self._fits(lock, frame) else self._synchronise(gateway, lock.preamble, frame)
        return fitting and self._with_samples(gateway, fitting, frame)

    def _synchronise(self, gateway: Gateway, preamble: Preamble, frame: Frame | None) -> Lock | None:
        kind, known = self._kind(frame), self._repertoire
        if frame is None or kind == "lora":
            frame, repertoire = None, Repertoire({kind: known.openings[kind]}, known.frames)
        else:
            repertoire = known.only(frame)
        if (key := (gateway, preamble, frame or kind)) not in self._synchronised:
            lock = synchronise(gateway, preamble, repertoire, self._spans)
            self._synchronised[key] = lock if lock and (lock.frame or not frame) else None
        return self._synchronised[key]

    def _with_samples(self, gateway: Gateway, lock: Lock, frame: Frame | None) -> Lock:
        if frame:
            return completed(lock._replace(frame=frame), self._channel, gateway.buffer)
        return self._reaching(gateway, lock, HEARD_UNFRAMED)

    def _framed(self, gateway: Gateway, lock: Lock, frame: Frame) -> Lock:
        return lock if lock.frame == frame else self._with_samples(gateway, lock, frame)

    def _reaching(self, gateway: Gateway, lock: Lock, chirps: int) -> Lock:
        """With samples for at least this many payload chirps, whatever frame it took itself for."""
        old, stop = lock.reception.capture, 2 * math.ceil(lock.reception.chip(chirps + 1))
        if old.start + len(old.samples) >= stop:
            return lock
        capture = old.with_samples(gateway.buffer.read(old.start, stop))
        return lock._replace(reception=replace(lock.reception, capture=capture))
