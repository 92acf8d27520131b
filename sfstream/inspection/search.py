"""Receive an excerpt again with other settings, the likeliest mistakes first."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from sfstream.inspection.activity import Activity
from sfstream.inspection.observation import Sighted, sightings, tap, tap_all
from sfstream.operators.items import Detected
from sfstream.phy.modem import BANDWIDTHS_HZ, SPREADING_FACTORS
from sfstream.receiver import receive
from sfstream.records import Channel, Packet
from sfstream.sources.recording import Recording

EXCERPT_S, BEFORE_S = 20.0, 5.0
BANDWIDTH_FACTOR = 4  # how far from the given bandwidth others are tried
SAMPLES_PER_CHIP = (0.999, 8192)  # that `channelize` takes


@dataclass
class Search:
    start_s: float
    stop_s: float
    bandwidths_hz: tuple[float, ...] = ()  # that were tried
    found: tuple[Packet, Channel] | None = None
    strongest: Sighted | None = None

    def note_packet(self, packet: Packet, channel: Channel) -> None:
        outranks = not self.found or (packet.verified and not self.found[0].verified)
        if packet.verified is not False and outranks:
            self.found = packet, channel

    def note_preambles(self, detected: Detected) -> None:
        for sighted in sightings(detected):
            if not self.strongest or sighted.nats > self.strongest.nats:
                self.strongest = sighted


def _fits(channel: Channel, recording: Recording) -> bool:
    offset_hz, bandwidth_hz = abs(channel.freq_hz - (recording.center_hz or 0)), channel.bandwidth_hz
    low, high = SAMPLES_PER_CHIP
    return low <= recording.rate_hz / bandwidth_hz <= high and offset_hz + 0.45 * bandwidth_hz <= recording.rate_hz / 2


def is_beside(activity: Activity, channels: Sequence[Channel]) -> bool:
    """Further from every channel than a carrier offset can be."""
    return all(abs(activity.freq_hz - c.freq_hz) > min(c.bandwidth_hz, activity.width_hz) / 5 for c in channels)


def _rounds(channels: Sequence[Channel], center_hz: float, activity: Activity | None) -> Iterator[list[Channel]]:
    given, freqs_hz = channels[0], list(dict.fromkeys(channel.freq_hz for channel in channels))

    def at(freq_hz: float, bandwidth_hz: float, inverted: bool) -> list[Channel]:
        return [Channel(freq_hz, bandwidth_hz, sf, sync_words=None, inverted=inverted) for sf in SPREADING_FACTORS]

    def by_nearness(bandwidth_hz: float, factor: float) -> list[float]:
        ratios = sorted((max(other / bandwidth_hz, bandwidth_hz / other), other) for other in BANDWIDTHS_HZ)
        return [other for ratio, other in ratios if ratio <= factor + 1e-6]

    for channel in channels:
        own = replace(channel, sync_words=None)
        for form in (own, Channel(own.freq_hz, own.bandwidth_hz, own.sf, sync_words=None, inverted=own.inverted)):
            # Swapping I and Q also mirrors the channel about the centre.
            freqs = (form.freq_hz, abs(2 * center_hz - form.freq_hz))
            yield [form, *(replace(form, freq_hz=freq_hz, inverted=not form.inverted) for freq_hz in freqs)]
    places = [(freq_hz, by_nearness(given.bandwidth_hz, BANDWIDTH_FACTOR)) for freq_hz in freqs_hz]
    if activity and activity.freq_hz > 0 and is_beside(activity, channels):
        places.insert(0, (round(activity.freq_hz), by_nearness(activity.width_hz, 2)))
    elif activity:  # its width is the best guess
        for _, bandwidths_hz in places:
            bandwidths_hz.sort(key=lambda bandwidth_hz: abs(math.log(bandwidth_hz / activity.width_hz)))
    for freq_hz, bandwidths_hz in places:
        for inverted in (given.inverted, not given.inverted):
            for bandwidth_hz in bandwidths_hz:
                yield at(freq_hz, bandwidth_hz, inverted)


def search(
    recording: Recording,
    channels: Sequence[Channel],
    around_s: float,
    activity: Activity | None,
    on_round: Callable[[Channel], None] = lambda channel: None,
) -> Search:
    """Ends at the first settings that give a verified packet."""
    first_s = recording.first_sample / recording.rate_hz
    last_s = first_s + (recording.sample_count or 0) / recording.rate_hz
    start_s = max(first_s, min(around_s - BEFORE_S, last_s - EXCERPT_S))
    result, tried = Search(start_s, min(last_s, start_s + EXCERPT_S)), set[Channel]()
    for candidates in _rounds(channels, recording.center_hz or 0, activity):
        fresh = [channel for channel in dict.fromkeys(candidates) if channel not in tried and _fits(channel, recording)]
        if not fresh:
            continue
        tried.update(fresh)
        on_round(fresh[0])
        excerpt = Recording(recording.storage, result.start_s, result.stop_s - result.start_s)
        excerpt.center_hz = recording.center_hz
        for channel in fresh:
            tap(receive(excerpt, channel), partial(result.note_packet, channel=channel))
        tap_all(excerpt, Detected, result.note_preambles)
        excerpt.run()
        if result.found and result.found[0].verified:
            break
    result.bandwidths_hz = tuple(sorted({channel.bandwidth_hz for channel in tried}))
    return result
