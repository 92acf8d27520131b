"""Why an excerpt gave no packet: what its channels were told, the sample rate, or what a scan finds instead."""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

from sfstream.inspection.activity import Activity
from sfstream.io.recordings.recording import Recording
from sfstream.operators.tap import tap
from sfstream.phy.modem import BANDWIDTHS_HZ
from sfstream.pipeline import load_pipeline
from sfstream.pipeline.scanning import scan
from sfstream.protocols.catalogue import protocols_at
from sfstream.rx.branches import is_held
from sfstream.rx.channel import Channel
from sfstream.rx.packet import Packet
from sfstream.rx.scan.scanner import Unread
from sfstream.rx.scan.survey import held_bandwidths, is_too_fast
from sfstream.support.units import format_hz

EXCERPT_S, BEFORE_S = 20.0, 5.0
BANDWIDTH_FACTOR = 4  # within it, a wrong rate is taken for another bandwidth
USUAL_RATES_HZ = tuple(1e3 * k for k in (1000, 2000, 2048, 2400, 1024, 250, 500, 1800, 2500, 3000, 4000, 8000, 10000))


@dataclass
class Search:
    start_s: float
    stop_s: float
    bandwidths_hz: tuple[float, ...] = ()  # that were tried
    found: tuple[Packet, Channel] | None = None
    found_at_hz: float | None = None  # the sample rate that it took, if not the given one
    unread: Unread | None = None
    networks: int = 0  # that a scan found

    def note_packet(self, packet: Packet, channel: Channel, rate_hz: float | None) -> None:
        outranks = not self.found or (packet.verified and not self.found[0].verified)
        if packet.verified is not False and outranks:
            self.found, self.found_at_hz = (packet, channel), rate_hz


def fits(channel: Channel, recording: Recording) -> bool:
    rate_hz = recording.rate_hz
    return channel.bandwidth_hz in held_bandwidths(rate_hz) and is_held(channel, rate_hz, recording.center_hz or 0)


def narrowed(channels: Sequence[Channel], recording: Recording) -> list[Channel]:
    """At the widest bandwidth, up to their own, that the recording holds for all. Unchanged if there is none."""
    for bandwidth_hz in sorted((hz for hz in BANDWIDTHS_HZ if hz <= channels[0].bandwidth_hz), reverse=True):
        narrower = [replace(channel, bandwidth_hz=bandwidth_hz) for channel in channels]
        if all(fits(channel, recording) for channel in narrower):
            return narrower
    return list(channels)


def is_beside(activity: Activity, channels: Sequence[Channel]) -> bool:
    """Further from every channel than a carrier offset can be."""
    return all(abs(activity.freq_hz - c.freq_hz) > min(c.bandwidth_hz, activity.width_hz) / 5 for c in channels)


def _untold(channels: Sequence[Channel]) -> Iterator[Channel]:
    """With any sync word, then with the other LDRO, and then with any packet that has a header too."""
    for channel in channels:
        yield replace(channel, sync_words=None)
        if channel.ldro is not None:
            yield replace(channel, sync_words=None, ldro=not channel.ldro)
        yield replace(channel, sync_words=None, implicit=None, protocols=protocols_at(channel.sf), ldro=None)


def _other_rates(channels: Sequence[Channel], recording: Recording) -> Iterator[tuple[float, list[Channel]]]:
    """For a file that does not state its rate, those at which the given channels might be right after all."""
    given_hz = recording.storage.rate_hz or 0
    for rate_hz in () if recording.storage.rate_is_stated else USUAL_RATES_HZ:
        # At the centre, a wrong rate may only pass for another bandwidth, which is searched anyway.
        seeming_hz = channels[0].bandwidth_hz * given_hz / rate_hz
        is_searched = any(math.isclose(seeming_hz, other) for other in BANDWIDTHS_HZ)
        is_searched &= 1 / BANDWIDTH_FACTOR <= given_hz / rate_hz <= BANDWIDTH_FACTOR
        others = [c for c in channels if not (is_searched and c.freq_hz == recording.center_hz)]
        if rate_hz != given_hz:
            yield rate_hz, [replace(channel, sync_words=None) for channel in others]


def _excerpt(recording: Recording, span: Search, rate_hz: float | None) -> Recording:
    """The same samples, taken to be at this rate."""
    storage = copy(recording.storage)
    storage.rate_hz = rate_hz or storage.rate_hz
    stretch = (recording.storage.rate_hz or 0) / (storage.rate_hz or 1)
    start_s, duration_s = span.start_s * stretch, (span.stop_s - span.start_s) * stretch
    excerpt = Recording(storage, start_s, duration_s, ppm=recording.ppm, swap_iq=recording.swap_iq)
    excerpt.center_hz = recording.center_hz
    return excerpt


def _snapped(found: Channel, given: Sequence[Channel]) -> Channel:
    """A carrier that a given frequency would have caught is that frequency's."""
    near = (c.freq_hz for c in given if abs(c.freq_hz - found.freq_hz) < found.bandwidth_hz / 5)
    return replace(found, freq_hz=next(near, found.freq_hz))


def _scan(excerpt: Recording, given: Sequence[Channel], result: Search, on_step: Callable[[str], None]) -> None:
    found = scan(excerpt)
    tap(excerpt, lambda chunk: on_step(f"scanning at {chunk.start / chunk.rate_hz:.0f} s"))
    packets = list(found)
    for network in sorted(found.networks, key=lambda each: -each.snr_db):
        channel = network.channel
        packet = next(p for p in packets if (p.freq_hz, p.sf) == (channel.freq_hz, channel.sf))
        channel = replace(_snapped(channel, given), protocols=protocols_at(channel.sf), sync_words=None)
        packet = replace(packet, freq_hz=channel.freq_hz, cfo_hz=packet.cfo_hz + packet.freq_hz - channel.freq_hz)
        result.note_packet(packet, channel, None)
    result.networks = len(found.networks)
    if unread := found.unread:
        result.unread = replace(unread[0], channel=_snapped(unread[0].channel, given))


def search(
    recording: Recording,
    channels: Sequence[Channel],
    around_s: float,
    on_step: Callable[[str], None] = lambda doing: None,
) -> Search:
    """Ends at the first verified packet."""
    first_s = recording.first_sample / recording.rate_hz
    last_s = first_s + (recording.sample_count or 0) / recording.rate_hz
    start_s = max(first_s, min(around_s - BEFORE_S, last_s - EXCERPT_S))
    result = Search(start_s, min(last_s, start_s + EXCERPT_S))
    pipeline = load_pipeline()  # without side branches, which would multiply the work at narrow bandwidths
    for rate_hz, candidates in ((None, list(_untold(channels))), *_other_rates(channels, recording)):
        excerpt = _excerpt(recording, result, rate_hz)
        held = [c for c in dict.fromkeys(candidates) if fits(c, excerpt)]
        if not held:
            continue
        on_step(f"trying {format_hz(excerpt.rate_hz)} as the rate" if rate_hz else "trying any sync word")
        for channel in held:
            tap(pipeline.build(excerpt, channel), partial(result.note_packet, channel=channel, rate_hz=rate_hz))
        excerpt.run()
        if result.found and result.found[0].verified:
            return result
    result.bandwidths_hz = () if is_too_fast(recording.rate_hz) else tuple(held_bandwidths(recording.rate_hz))
    if result.bandwidths_hz:
        _scan(_excerpt(recording, result, None), channels, result, on_step)
    return result
