"""Find one packet at every gateway, given that one of them has seen it."""

import math
from collections.abc import Generator, Sequence
from itertools import chain

import numpy as np

from sfstream.dsp.accumulate import WINDOWS, Accumulator, Window
from sfstream.dsp.compress import compress, rows_per_transform
from sfstream.dsp.confirm import LONG_SPAN, Confirmer, Preamble
from sfstream.dsp.decide import by_column, known_columns
from sfstream.dsp.gateway import Gateway
from sfstream.dsp.identify import Identifier, winner
from sfstream.dsp.pursuit import completed
from sfstream.dsp.repertoire import Repertoire, repertoire_of
from sfstream.dsp.statistics import log_sum
from sfstream.dsp.synchronise import Lock, Synchroniser
from sfstream.protocols.frame import Frame

MAX_OFFSET_S = 1.1  # between any two gateways' clocks
STEADY_OFFSET_S, STEADY_OFFSET_NATS = 2e-3, 6.0  # an offset that was seen before is this much likelier
MATCHED_BLOCKS = 4
MISMATCH_NATS = -6.0
SEARCH_LEADS_PER_CHIRP, SEARCH_NATS, SEARCHED_PREAMBLES = 20.0, -4.0, 3
FOUND_NATS = 4.0  # what preamble and frame must add up to when a gateway is searched again
HEARD_FOR_HEADER = 24  # payload chirps


def strength(lock: Lock) -> tuple[bool, float]:
    return lock.frame is not None, lock.evidence + lock.surprise


def _finish(steps: Generator[int, None, Lock | None]) -> Lock | None:
    """The samples are all there already."""
    while True:
        try:
            next(steps)
        except StopIteration as finished:
            return finished.value


def _agreement(a: Lock, b: Lock, frame: Frame) -> float:
    """ln of the odds that two receptions carry the same data rather than different data."""
    total = 0.0
    for block in [block for block in frame.blocks if not block.known_rows][:MATCHED_BLOCKS]:
        first, second = (by_column(lock.reception.soft(block.chirps, 0), block.columns) for lock in (a, b))
        for column in set(range(block.columns)) - set(known_columns(block, frame.sf)):
            x, y = first[column], second[column]
            total += max(-1, log_sum(x + y) - log_sum(x) - log_sum(y) + math.log(len(x)))
    return total


class Matcher:
    """Gathers the gateways' views of the packet that `lead` saw at gateway `home`."""

    def __init__(self, gateways: Sequence[Gateway], home: Gateway, lead: Lock, spans: Sequence[float]) -> None:
        self._gateways, self._home, self._lead, self._spans = gateways, home, lead, spans
        self._channel, self._size = home.channel, 2**home.channel.sf
        self._reach = MAX_OFFSET_S * self._channel.bandwidth_hz

    def _expected_chip(self, gateway: Gateway) -> float | None:
        if gateway.offset_chips is None or self._home.offset_chips is None:
            return None
        return self._lead.reception.chip(0) + gateway.offset_chips - self._home.offset_chips

    def _timing_nats(self, gateway: Gateway, lock: Lock) -> float:
        lag, expected = abs(lock.reception.chip(0) - self._lead.reception.chip(0)), self._expected_chip(gateway)
        if lag > self._reach + 32 * self._size:
            return -math.inf
        if expected is None:
            return -lag / self._reach
        # A weak packet's start can be whole blocks off, which leaves its place within a chirp alone.
        miss = abs(lock.reception.chip(0) - expected)
        near = abs((miss + self._size / 2) % self._size - self._size / 2) < STEADY_OFFSET_S * self._channel.bandwidth_hz
        return STEADY_OFFSET_NATS * (1 if near and miss < (0.5 + 32 * (lock.doubt > 0.01)) * self._size else -0.5)

    def _resynchronised(self, gateway: Gateway, preamble: Preamble, repertoire: Repertoire) -> Lock | None:
        buffer = gateway.buffer
        lock = _finish(Synchroniser(preamble, self._channel, repertoire, buffer, self._spans).run(SEARCH_NATS))
        if lock is None or lock.frame is None or lock.evidence + min(lock.surprise, 20) < FOUND_NATS:
            return None
        return completed(lock, self._channel, buffer)

    def _search(self, gateway: Gateway) -> list[Preamble]:
        """Run the detector again, far more loosely, around where the lead says that the preamble is."""
        lead, sf, expected = self._lead.reception, self._channel.sf, self._expected_chip(gateway)
        chirps = round(lead.sync_time - lead.start_time)
        length = next((window for window in WINDOWS if window >= 0.8 * chirps), WINDOWS[-1])
        end, reach = (lead.chip(0), self._reach) if expected is None else (expected, 0)
        first_row = math.floor((end - reach) / self._size - length - 24) // 16 * 16
        count = (
            math.ceil((end + reach) / self._size + 16 - first_row) // rows_per_transform(sf) * rows_per_transform(sf)
        )
        rows = compress(gateway.buffer.read(2 * first_row * self._size, 2 * (first_row + count + 1) * self._size), sf)
        seen = self._lead.preamble
        window = Window.of(length, abs(seen.slope) + 5e-6 * self._size)
        leads = Accumulator(sf, [window], SEARCH_LEADS_PER_CHIRP * (WINDOWS[-1] / length) ** 2, True).push(
            rows, first_row
        )
        confirmer = Confirmer(sf, self._channel.chirp_s, abs(seen.drift) + seen.drift_step, count, LONG_SPAN)
        confirmer.push(rows, first_row)
        leads = leads[leads["row"] >= first_row]
        return confirmer.confirm(leads, window, SEARCH_NATS)[:SEARCHED_PREAMBLES] if len(leads) else []

    def _views(self, gateway: Gateway, frame: Frame) -> list[tuple[Lock | None, Lock]]:
        """Its own locks nearby, each with that lock as it is under this frame."""
        repertoire, views = repertoire_of(self._channel).only(frame), []
        for lock in gateway.locks:
            if self._timing_nats(gateway, lock) > -math.inf:
                view = lock if lock.frame == frame else self._resynchronised(gateway, lock.preamble, repertoire)
                views += [(lock, view)] if view else []
        return list(views)

    def _match(self, gateway: Gateway, lead: Lock, frame: Frame) -> tuple[Lock | None, Lock] | None:
        """The gateway's own lock, if it had one, and its view of the packet."""

        def best(views: list[tuple[Lock | None, Lock]]) -> tuple[Lock | None, Lock] | None:
            scored = [
                (self._timing_nats(gateway, view) + _agreement(lead, view, frame), i)
                for i, (_, view) in enumerate(views)
            ]
            return views[max(scored)[1]] if scored and max(scored)[0] > MISMATCH_NATS else None

        if match := best(self._views(gateway, frame)):
            return match
        repertoire = repertoire_of(self._channel).only(frame)
        found = (self._resynchronised(gateway, preamble, repertoire) for preamble in self._search(gateway))
        return best([(None, view) for view in found if view])

    def _nearest(self) -> list[Lock]:
        """The lead, and each other gateway's likeliest lock by time alone."""
        others = (
            max(gateway.locks, key=lambda lock, g=gateway: self._timing_nats(g, lock))  # type: ignore[misc]
            for gateway in self._gateways
            if gateway is not self._home and any(self._timing_nats(gateway, lock) > -2 for lock in gateway.locks)
        )
        return [self._lead, *others]

    def _joint_frame(self) -> tuple[Frame | None, float]:
        """Read the header from all gateways at once, where none could be sure alone."""
        lead, locks = self._lead, self._nearest()
        if lead.doubt < 1e-3 or len(locks) == 1:
            return lead.frame, lead.doubt
        heard = max([HEARD_FOR_HEADER, *(lock.frame.blocks[0].chirps.stop for lock in locks if lock.frame)])
        kinds = {lock.sighting.kind for lock in locks}
        sightings = [lead.sighting._replace(kind=kind, evidence=0.0) for kind in sorted(kinds)]
        receptions = [lock.reception for lock in locks if lock.frame or lock is lead or lock.evidence > 3]
        best, margin = winner(
            Identifier(repertoire_of(self._channel), sightings, lambda _: receptions, heard).guesses()
        )
        doubt = float(1 / (1 + np.exp(min(margin, 100))))
        return (best.frame, doubt) if best and doubt < lead.doubt else (lead.frame, lead.doubt)

    def gather(self) -> list[Lock]:
        """The views, strongest first, all of one frame. The locks that they came from are used up."""
        frame, doubt = self._joint_frame()
        self._home.locks = [lock for lock in self._home.locks if lock is not self._lead]
        if frame is None:
            return []
        lead: Lock | None = self._lead
        if frame != self._lead.frame:
            lead = self._resynchronised(self._home, self._lead.preamble, repertoire_of(self._channel).only(frame))
        if lead is None:
            return []
        views = {self._home: lead._replace(doubt=doubt)}
        for gateway in self._gateways:
            if gateway is not self._home and (match := self._match(gateway, lead, frame)):
                own, views[gateway] = match
                gateway.locks = [lock for lock in gateway.locks if lock is not own]
        self._learn_offsets(views)
        return list(chain([views.pop(self._home)], sorted(views.values(), key=strength, reverse=True)))

    def _learn_offsets(self, views: dict[Gateway, Lock]) -> None:
        chips = {gateway: lock.reception.chip(0) for gateway, lock in views.items() if lock.doubt < 1e-3}
        if all(g.offset_chips is None for g in self._gateways):
            self._home.offset_chips = 0.0
        known = [chip - g.offset_chips for g, chip in chips.items() if g.offset_chips is not None]
        for gateway, chip in chips.items() if known else ():
            gateway.offset_chips = chip - known[0]
