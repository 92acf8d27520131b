"""Cancellation behind gateways that are fused.

The fuser holds every gateway's samples until all have heard a packet's end. So the packet is subtracted right there,
and what a search of that stretch uncovers joins the gateway's other detections.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from sfstream.rx import work
from sfstream.rx.cancellation.cancel import check_rounds
from sfstream.rx.cancellation.canceller import HIDING_SNR_DB, LEFT_CHIPS, LEFT_SHARE, chirp_snr
from sfstream.rx.cancellation.rebuilding import Rebuilt, rebuild
from sfstream.rx.cancellation.rounds import AFTER_CHIRPS, BEFORE_CHIRPS, Span
from sfstream.rx.cancellation.subtraction import subtract_from
from sfstream.rx.decoding.measurement import measure
from sfstream.rx.detection.dechirp import Dechirp
from sfstream.rx.detection.detect import Detect
from sfstream.rx.detection.window_accumulate import WindowAccumulate
from sfstream.rx.duplicates import is_repeat
from sfstream.rx.items import DELIMITER_CHIRPS, Baseband, Burst, Combined, Detected, View
from sfstream.rx.packet import Packet
from sfstream.rx.receiver import Receiver
from sfstream.rx.scheduling.fuser import Fuser
from sfstream.rx.scheduling.gateway import RECENT_PACKETS, Gateway
from sfstream.rx.step import Step


class _Place(NamedTuple):
    """Of a packet at one gateway."""

    span: Span
    pulse: float  # as an `Extent` has it

    @classmethod
    def of(cls, view: View) -> "_Place":
        chips, first = view.offsets.start_chip, view.preamble + DELIMITER_CHIRPS
        span = Span(2 * view.start_chip, 2 * (chips[-1] + 2**view.baseband.channel.sf))
        return cls(span, chips[first] - view.offsets.cfo_bins[first])


class _Failure(NamedTuple):
    packet: Packet
    places: dict[Gateway, _Place]


class FusedCancel(Step):
    """It must be shown the items that follow the fuser with `watch`, and then the fuser's input with `follow`."""

    accepts = emits = Packet

    def __init__(self, fuser: Fuser[Any], rounds: int) -> None:
        self._fuser, self._rounds = fuser, check_rounds(rounds)
        self._heard: Burst | Combined | None = None
        self._places: dict[Gateway, _Place] = {}  # of the latest packet
        self._held: list[_Failure] = []  # until no packet that overlaps them is left to be subtracted
        self._searched: deque[tuple[Gateway, Span]] = deque(maxlen=RECENT_PACKETS)

    def watch(self, _: int, item: Any) -> None:
        if isinstance(item, Burst | Combined):
            self._heard = item
        elif isinstance(item, Packet) and (heard := self._heard):
            self._heard = None
            self._hear(item, heard)

    def _hear(self, packet: Packet, heard: Burst | Combined) -> None:
        """As the decoder gave it, whatever later steps make of it."""
        burst = heard.burst if isinstance(heard, Combined) else heard
        if len(burst.views) != len(self._fuser.members):  # a user's step has chosen among them
            self._places = {}
            return
        views = dict(zip(self._fuser.members, burst.views, strict=True))
        self._places = {gateway: _Place.of(view) for gateway, view in views.items()}
        if packet.verified is False:
            return
        self._held = [each for each in self._held if not is_repeat(each.packet, packet, self._fuser.reach_s)]
        for gateway, view in () if self.shedding or work.is_overdue() else views.items():
            own = replace(burst, views=[view])
            own_heard = replace(heard, burst=own) if isinstance(heard, Combined) else own
            if rebuilt := rebuild(own_heard, packet.payload, packet.node):
                self._remove(gateway, rebuilt, replace(packet, snr_db=measure(view).snr_db))

    def _remove(self, gateway: Gateway, rebuilt: Rebuilt, packet: Packet) -> None:
        """The packet has this gateway's SNR."""
        span, pulse = self._places[gateway]
        subtract_from(gateway.buffer, rebuilt)
        gateway.note_subtracted(pulse)
        failed = [at for each in self._held if (at := each.places.get(gateway)) and at.span.overlaps(span)]
        if not (failed or packet.snr_db > HIDING_SNR_DB or gateway.awaits_before(span.stop)):
            return
        if sum(at is gateway and other.start < span.start < other.stop for at, other in self._searched) >= self._rounds:
            return
        self._searched.append((gateway, span))
        for place in failed:
            gateway.reopen(place.pulse)
        start, chirp = min([span.start, *(place.span.start for place in failed)]), 2 * 2**gateway.channel.sf
        start = math.floor(start) - BEFORE_CHIRPS * chirp
        samples = gateway.buffer.read(start, math.ceil(span.stop) + AFTER_CHIRPS * chirp)
        detected = Receiver(Dechirp(), WindowAccumulate(), Detect()).run(Baseband(samples, start, gateway.channel))
        found = (preamble for each in detected for preamble in each.preambles)
        left = LEFT_SHARE * chirp_snr(packet)
        if uncovered := [each for each in found if not rebuilt.explains(left, each, LEFT_CHIPS)]:
            gateway.acquire_again(uncovered)

    def process(self, packet: Packet) -> Iterator[Packet]:
        if packet.verified is not False:
            yield packet
        elif not any(is_repeat(packet, each.packet, self._fuser.reach_s) for each in self._held):
            self._held.append(_Failure(packet, self._places))

    def follow(self, _: Detected) -> list[Packet]:
        """The failed packets that nothing can mend any more."""
        due = [each for each in self._held if not any(g.awaits_before(at.span.stop) for g, at in each.places.items())]
        self._held = [each for each in self._held if not any(each is other for other in due)]
        return [each.packet for each in due]

    def flush(self) -> list[Packet]:
        held, self._held = self._held, []
        return [each.packet for each in held]
