"""A receiver that is started where a survey sighted a preamble, on the samples that the survey still holds."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce

from sfstream.kernels.slope_sums import MOST_POWER
from sfstream.protocols.catalogue import protocols_at
from sfstream.rx.branches import OVERHANG
from sfstream.rx.cancellation.cancel import Cancelling
from sfstream.rx.channel import Channel
from sfstream.rx.default import DEFAULT_STEPS
from sfstream.rx.frontend.channelize import Channelize
from sfstream.rx.items import Samples
from sfstream.rx.packet import Packet
from sfstream.rx.receiver import Receiver
from sfstream.rx.scan.sighting import Sighting
from sfstream.rx.scan.survey import LEAD_CHIRPS, Survey
from sfstream.rx.sync.sync import Sync

PAST_CHIRPS = 16  # after a sighting, by when a receiver has detected its preamble
CHUNK_SAMPLES = 2**17


def _tuned_to(sighting: Sighting, rate_hz: float) -> Channel:
    """At no frequency: a receiver that knows one takes the carrier's offset from it for the crystal's error."""
    reach_hz = max(0.0, rate_hz / 2 - (0.5 - OVERHANG) * sighting.bandwidth_hz - 1)
    channel = Channel(0.0, sighting.bandwidth_hz, sighting.sf, protocols_at(sighting.sf), None, sighting.inverted)
    return replace(channel, offset_hz=min(max(sighting.offset_hz, -reach_hz), reach_hz))


class Listener:
    def __init__(self, survey: Survey, sightings: list[Sighting]) -> None:
        """It is tuned to the first of these, and hears all of them out."""
        self.sighting, self._channel = sightings[0], _tuned_to(sightings[0], survey.rate_hz)
        self.last_heard_s: float | None = None
        steps, self._survey = Cancelling(DEFAULT_STEPS), survey
        self._receiver = Receiver(Channelize(self._channel), steps)
        self._sync = next(step for step in steps.steps if isinstance(step, Sync))
        self._has_failed = False
        self.awaited = reduce(self._joined, sightings, self.sighting)  # all since it last had nothing to do, as one
        self._position = max(survey.start, round(self.awaited.start_s * survey.rate_hz))

    def _joined(self, awaited: Sighting, sighting: Sighting) -> Sighting:
        start_s = min(awaited.start_s, sighting.start_s - LEAD_CHIRPS * self._channel.chirp_s)
        stop_s = max(awaited.stop_s, sighting.stop_s + PAST_CHIRPS * self._channel.chirp_s)
        return max(awaited, sighting)._replace(start_s=start_s, stop_s=stop_s)

    def wait_for(self, sighting: Sighting) -> None:
        is_same_signal = self.is_busy or sighting.start_s < self.awaited.stop_s
        self.awaited = self._joined(self.awaited if is_same_signal else sighting, sighting)

    @property
    def channel(self) -> Channel:
        return replace(self._channel, freq_hz=max(0.0, self._survey.center_hz + self._channel.offset_hz), offset_hz=0.0)

    @property
    def is_busy(self) -> bool:
        """With a preamble that it was asked to wait for."""
        return not self._sync.is_done_before(2 * self.awaited.stop_s * self._channel.bandwidth_hz)

    @property
    def is_in_vain(self) -> bool:
        return self.last_heard_s is None and not self.is_busy

    @property
    def was_near(self) -> bool:
        """Whether it heard a sync word and down-chirps, after a sighting that no shadow could be."""
        has_mask = any(
            count and each.kind in ("sync_word", "preamble", "cut_off") for each, count in self._sync.overheard.items()
        )
        return self.sighting.snr > MOST_POWER and (has_mask or self._has_failed)

    def hear(self, has_ended: bool) -> list[Packet]:
        """The good packets in the samples that are new to it. Their offsets count from the band's centre."""
        heard = list[Packet]()
        self._survey.deadline.attempt(lambda: self._receive(heard, has_ended))
        good = [self._within_band(each) for each in heard if each.verified is not False]
        self._has_failed |= len(good) < len(heard)
        return good

    def _within_band(self, packet: Packet) -> Packet:
        """The band repeats beyond its edges, so a packet that crosses one is also heard a sample rate away."""
        cfo_hz = math.remainder(packet.cfo_hz, self._survey.rate_hz)
        return replace(packet, freq_hz=self._survey.center_hz, cfo_hz=cfo_hz)

    def close(self) -> None:
        self._receiver.close()

    def _receive(self, heard: list[Packet], has_ended: bool) -> None:
        survey = self._survey
        while self._position < survey.buffer.stop and not (survey.deadline.has_passed or self.is_in_vain):
            start, self._position = self._position, min(self._position + CHUNK_SAMPLES, survey.buffer.stop)
            chunk = Samples(survey.buffer.read(start, self._position), start, survey.rate_hz, 0.0)
            self._keep(self._receiver.process(chunk), heard)
        if has_ended and not (survey.deadline.has_passed or self.is_in_vain):
            self._keep(self._receiver.flush(), heard)

    def _keep(self, packets: Iterable[Packet], heard: list[Packet]) -> None:
        for packet in packets:
            heard.append(packet)
            if packet.verified is not False:
                self.last_heard_s = packet.time_s
