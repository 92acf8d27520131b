"""Receives what a survey sights, and keeps listening wherever that gave a packet."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sfstream.rx.branches import REACH
from sfstream.rx.channel import Channel
from sfstream.rx.duplicates import REMEMBERED_PACKETS, is_repeat
from sfstream.rx.items import Samples
from sfstream.rx.packet import Packet
from sfstream.rx.scan.clutter import Clutter
from sfstream.rx.scan.deadline import Deadline
from sfstream.rx.scan.listener import Listener
from sfstream.rx.scan.sighting import Sighting
from sfstream.rx.scan.survey import BLOCK_S, Survey, check_rate
from sfstream.rx.step import Step

MOST_TRIALS = 32  # begun for each second of signal
MOST_IDLE_LISTENERS = 16  # the longest silent give way, and their networks must be sighted again
MOST_UNREAD = 64
MOST_EXPONENT = 30  # of two, either way; beyond it, sums of powers would leave float32's range


@dataclass
class Network:
    """Packets that one channel receives."""

    channel: Channel  # at the first packet's carrier
    packets: int = 0
    snr_db: float = -math.inf  # the highest


@dataclass(frozen=True)
class Unread:
    """A clear preamble that gave no packet: it was damaged, or had no header."""

    channel: Channel  # at a rough carrier
    time_s: float


def _carrier_hz(packet: Packet) -> float:
    return packet.freq_hz + packet.cfo_hz


def _as_sighted(packet: Packet, listener: Listener) -> Sighting:
    snr, stop_s = 2**packet.sf * 10 ** (packet.snr_db / 10), packet.time_s + packet.duration_s
    return listener.sighting._replace(snr=snr, start_s=packet.time_s, stop_s=stop_s, offset_hz=packet.cfo_hz)


class Scan(Step):
    """Gives the good packets of every network in the band."""

    accepts, emits = Samples, Packet

    def __init__(self) -> None:
        self.networks: list[Network] = []
        self._survey: Survey | None = None
        self._listeners: list[Listener] = []
        self._postponed: list[Sighting] = []
        self._recent: deque[Sighting] = deque(maxlen=REMEMBERED_PACKETS)  # packets
        self._reported: deque[Packet] = deque(maxlen=REMEMBERED_PACKETS)
        self._unread: list[tuple[Sighting, Unread]] = []
        self._named: list[Sighting] = []  # each network's first packet
        self._clutter, self._deadline = Clutter(), Deadline()
        self._exponent: int | None = None  # by which samples are scaled down

    @property
    def unread(self) -> list[Unread]:
        """One for each channel that gave no packet at all, the strongest first."""
        return [each for sighting, each in self._unread if not any(map(sighting.may_be_cast_by, self._named))]

    def hurry(self) -> None:
        """Work for a moment longer, and then only report what has been heard. See `Deadline.press`."""
        self._deadline.press()

    def process(self, chunk: Samples) -> Iterator[Packet]:
        if chunk.port or self._deadline.has_passed:
            return
        if self._survey and not self._survey.continues_with(chunk):
            yield from self.flush()
        if not self._survey:
            check_rate(chunk.rate_hz)
            self._survey = Survey(chunk, self._deadline)
        self._survey.buffer.append(chunk.start, self._scaled(chunk.iq))
        if self._survey.unsearched_s >= BLOCK_S:
            try:
                yield from self._work(self._survey, has_ended=False)
            except KeyboardInterrupt:
                self.hurry()  # or the flush that follows would do all this work after all
                raise

    def _scaled(self, iq: np.ndarray) -> np.ndarray:
        if self._exponent is None and iq.any():
            exponent = math.frexp(float(np.median(np.abs(iq.real[iq != 0]))))[1]
            self._exponent = exponent * (abs(exponent) > MOST_EXPONENT)
        if not self._exponent:
            return iq
        return np.ldexp(np.ascontiguousarray(iq).view(np.float32), -self._exponent).view(np.complex64)

    def flush(self) -> Iterator[Packet]:
        survey, self._survey = self._survey, None
        if survey:
            yield from self._work(survey, has_ended=True)
        self._recent.clear()
        self._reported.clear()
        self._clutter = Clutter()

    def close(self) -> None:
        while self._listeners:
            self._listeners.pop().close()
        self._survey, self._postponed, self._deadline = None, [], Deadline()

    def _work(self, survey: Survey, has_ended: bool) -> Iterator[Packet]:
        passed_s = survey.unsearched_s
        trials = MOST_TRIALS * max(1, round(passed_s))
        sightings, self._postponed = sorted(self._postponed + survey.search(has_ended), reverse=True), []
        self._clutter.advance(sightings, survey.searched / survey.rate_hz, passed_s)
        for listener in self._listeners:
            for sighting in filter(listener.sighting.is_like, sightings):
                listener.wait_for(sighting)
        heard = [each for listener in self._listeners for each in self._hear(listener, has_ended)]
        for sighting in sightings:
            if not trials or self._deadline.has_passed:
                break
            if any(each.sighting.is_like(sighting) for each in self._listeners) or self._is_explained(sighting):
                continue
            if not has_ended and survey.will_hold(sighting) and self._may_be_explained(sighting):
                self._postponed.append(sighting)
            elif self._clutter.admits(sighting):
                listener = Listener(survey, [sighting, *filter(sighting.is_like, sightings)])
                self._listeners.append(listener)
                trials -= 1
                heard += self._hear(listener, has_ended)
        yield from self._report([*heard, *self._retire(has_ended)])

    def _retire(self, has_ended: bool) -> Iterator[tuple[Packet, Sighting]]:
        done = [each for each in self._listeners if has_ended or each.is_in_vain]
        idle = [each for each in self._listeners if each not in done and not each.is_busy]
        for listener in sorted(idle, key=lambda each: each.last_heard_s or 0)[:-MOST_IDLE_LISTENERS]:
            yield from self._hear(listener, has_ended=True)
            done.append(listener)
        for listener in done:
            if listener.last_heard_s is None and listener.was_near:
                self._note_unread(listener.sighting, listener.channel)
            self._listeners.remove(listener)
            listener.close()

    def _note_unread(self, sighting: Sighting, channel: Channel) -> None:
        new = sighting, Unread(channel, max(0.0, sighting.start_s))
        ranked, self._unread = sorted([*self._unread, new], key=lambda pair: -pair[0].snr), []
        for each in ranked[:MOST_UNREAD]:
            if not any(each[0].may_be_cast_by(stronger) for stronger, _ in self._unread):
                self._unread.append(each)

    def _is_explained(self, sighting: Sighting) -> bool:
        return any(sighting.meets(each) and sighting.may_be_cast_by(each) for each in self._recent) or any(
            sighting.meets(each.awaited) and sighting.is_outshone_by(each.awaited) for each in self._listeners
        )

    def _may_be_explained(self, sighting: Sighting) -> bool:
        """By a packet that has yet to end. A receiver that is tuned to a loud packet's shadow is very slow."""
        return any(
            each.awaited.start_s < sighting.stop_s and sighting.may_be_cast_by(each.awaited) and each.is_busy
            for each in self._listeners
        )

    def _hear(self, listener: Listener, has_ended: bool) -> list[tuple[Packet, Sighting]]:
        heard = [(packet, _as_sighted(packet, listener)) for packet in listener.hear(has_ended)]
        if listener.last_heard_s is None and (has_ended or listener.is_in_vain):
            self._clutter.note(listener.awaited)
        self._recent.extend(sighting for _, sighting in heard)
        return heard

    def _report(self, heard: list[tuple[Packet, Sighting]]) -> Iterator[Packet]:
        new = []
        for packet, sighting in sorted(heard, key=lambda pair: -pair[0].level_dbfs):
            if not any(is_repeat(packet, each) for each in self._reported):
                self._reported.append(packet)
                new.append((packet, sighting))
        for packet, sighting in sorted(new, key=lambda pair: pair[0].time_s):
            freq_hz = self._network_of(packet, sighting).channel.freq_hz
            level_dbfs = packet.level_dbfs + 20 * math.log10(2) * (self._exponent or 0)
            yield replace(packet, freq_hz=freq_hz, cfo_hz=_carrier_hz(packet) - freq_hz, level_dbfs=level_dbfs)

    def _network_of(self, packet: Packet, sighting: Sighting) -> Network:
        freq_hz = max(0.0, round(_carrier_hz(packet), -2))
        own = Channel(freq_hz, packet.bandwidth_hz, packet.sf, packet.protocol, packet.sync_word, sighting.inverted)
        for network in self.networks:
            is_near = abs(network.channel.freq_hz - freq_hz) < REACH * own.bandwidth_hz
            if is_near and replace(network.channel, freq_hz=freq_hz) == own:
                break
        else:
            self.networks.append(network := Network(own))
            self._named.append(sighting)
        network.packets, network.snr_db = network.packets + 1, max(network.snr_db, packet.snr_db)
        return network
