"""Taps on a receiver's own streams. What they keep does not grow with the recording."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from streamz import Stream

from sfstream.inspection.portrait import Portrait, portray
from sfstream.inspection.timeline import Peaks, Waterfall
from sfstream.io.recordings.recording import Recording
from sfstream.operators.tap import tap
from sfstream.pipeline import Pipeline
from sfstream.pipeline.receiving import receive
from sfstream.rx.channel import Channel
from sfstream.rx.items import Accumulated, Combined, Detected
from sfstream.rx.packet import Packet
from sfstream.stream.graph import downstream_of

MOST_PACKETS = 1000  # that are kept, to be marked
CANDIDATE_COLUMNS = 300
CANDIDATE_STEP_CHIRPS = 16  # the long windows give candidates no more often


class Sighted(NamedTuple):
    """A preamble that passed the detector."""

    significance: float
    time_s: float
    channel: Channel


def tap_all(source: Stream, kind: type, take: Callable[[Any], None]) -> None:
    """Listen to each last node of a run that emits this kind of item."""
    nodes = [node for node in downstream_of([source]) if getattr(node, "emits", None) is kind]
    for node in nodes:
        if not any(child in nodes for child in node.downstreams):
            tap(node, take)


def sightings(detected: Detected) -> list[Sighted]:
    """Each is timed at the middle of its window."""
    channel = detected.baseband.channel
    return [
        Sighted(p.significance, p.start_chip / channel.bandwidth_hz + p.chirps / 2 * channel.chirp_s, channel)
        for p in detected.preambles
    ]


class Observation:
    """Builds the receiver that `replay` would, and fills as the recording runs."""

    def __init__(self, recording: Recording, channels: Sequence[Channel], pipeline: Pipeline | str = "default") -> None:
        self.channels, self.waterfall = channels, Waterfall(recording)
        span = start_s, stop_s = self.waterfall.start_s, self.waterfall.stop_s
        steps = (stop_s - start_s) / CANDIDATE_STEP_CHIRPS / min(channel.chirp_s for channel in channels)
        self.candidates, self.preambles = Peaks(*span, max(1, min(CANDIDATE_COLUMNS, int(steps)))), Peaks(*span)
        self.strongest: Sighted | None = None
        self.packets: list[Packet] = []
        self.count = self.failed = 0
        self.subject: Packet | None = None  # the first that did not fail its check, or else the first
        self.portrait: Portrait | None = None  # of the subject
        self._unclaimed: deque[Portrait] = deque(maxlen=len(channels) + 8)
        self.stream = receive(recording, channels, pipeline)
        tap_all(recording, Accumulated, self._add_candidates)
        tap_all(recording, Detected, self._add_preambles)
        tap_all(recording, Combined, self._add_combined)
        tap(self.stream, self._add_packet)
        tap(recording, self.waterfall.add)

    @property
    def decoded(self) -> bool:
        return self.count > self.failed

    def _add_candidates(self, accumulated: Accumulated) -> None:
        candidates, channel = accumulated.candidates, accumulated.dechirped.baseband.channel
        self.candidates.add((candidates["row"] + candidates["chirps"] / 2) * channel.chirp_s, candidates["margin"])

    def _add_preambles(self, detected: Detected) -> None:
        for sighted in sightings(detected):
            self.preambles.add(np.array([sighted.time_s]), np.array([sighted.significance]))
            if not self.strongest or sighted.significance > self.strongest.significance:
                self.strongest = sighted

    def _add_combined(self, combined: Combined) -> None:
        if not (self.decoded and self.portrait):
            self._unclaimed.append(portray(combined))
            self._claim_portrait()

    def _add_packet(self, packet: Packet) -> None:
        if not self.subject or (not self.decoded and packet.verified is not False):
            self.subject, self.portrait = packet, None
            self._claim_portrait()
        self.count, self.failed = self.count + 1, self.failed + (packet.verified is False)
        if len(self.packets) < MOST_PACKETS:
            self.packets.append(packet)

    def _claim_portrait(self) -> None:
        """A packet may reach its tap before or after its symbols reach theirs."""
        if self.subject and not self.portrait:
            self.portrait = next((portrait for portrait in self._unclaimed if portrait.shows(self.subject)), None)
