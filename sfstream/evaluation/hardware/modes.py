"""Recorded packets of one mode, as a link to measure and its simulated twin."""

import hashlib
import statistics
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

from sfstream.evaluation.hardware.examination import Examined, examine
from sfstream.evaluation.hardware.survey import Heard, Survey
from sfstream.evaluation.link import Link
from sfstream.evaluation.recorded_air import RecordedLink
from sfstream.support.errors import SfstreamError, require

MOST_PACKETS = 50  # of a mode, spread over the recording; trials draw from them


class RecordedMode(NamedTuple):
    packets: list[Examined]
    link: RecordedLink
    twin: Link | None  # None where the simulator has no such mode

    @property
    def bit_s(self) -> float:
        return (
            8
            * sum(len(each.clip.payload) for each in self.packets)
            / sum(each.packet.duration_s for each in self.packets)
        )

    @property
    def loudest_db(self) -> float:
        """The highest SNR that every packet can be given."""
        return min(take.snr_db for each in self.packets for take in each.clip.takes)


def _link_of(each: Examined, receiver: Link) -> Link:
    """But for its length."""
    packet, channel = each.packet, each.clip.channel
    return replace(
        receiver,
        protocol=packet.protocol,
        sf=packet.sf,
        m=packet.m,
        cr=packet.cr,
        bandwidth_hz=packet.bandwidth_hz,
        paper=packet.protocol == "sfusion" and not each.frame.checked,
        implicit=channel.implicit is not None and packet.protocol != "ostinato",
        gateways=len(each.clip.takes),
        max_ppm=channel.max_ppm,
        max_drift_hz_s=channel.max_drift_hz_s,
    )


def _chosen(heard: Sequence[Heard]) -> list[Heard]:
    by_mode: dict[tuple[object, ...], list[Heard]] = {}
    for each in heard:
        packet = each.packets[0]
        by_mode.setdefault((packet.protocol, packet.sf, packet.m, packet.cr, packet.verified), []).append(each)
    return [each for alike in by_mode.values() for each in alike[:: -(-len(alike) // MOST_PACKETS)]]


def _mode(twin: Link, packets: list[Examined]) -> RecordedMode:
    twin, clips = (
        replace(twin, length=statistics.median_low(each.frame.length for each in packets)),
        tuple(each.clip for each in packets),
    )
    link = RecordedLink(**asdict(twin), clips=clips, digest=hashlib.sha256(repr(clips).encode()).hexdigest()[:16])
    try:
        twin.check()
    except SfstreamError:
        return RecordedMode(packets, link, None)
    return RecordedMode(packets, link, twin)


def recorded_modes(found: Survey, receiver: Link) -> list[RecordedMode]:
    """`receiver` gives the pipeline, and the twins' channel."""
    by_link: dict[Link, list[Examined]] = {}
    chosen = _chosen(found.heard)
    for each in filter(None, map(examine, chosen)):
        by_link.setdefault(_link_of(each, receiver), []).append(each)
    require(
        by_link, "no packet was received again when cut out of the recording; record one transmitter, from close by"
    )
    if lost := len(chosen) - sum(map(len, by_link.values())):
        found.remarks.append(f"Left out: {lost} that were not received again when cut out of the recording.")
    if clipped := sum(each.is_clipped for packets in by_link.values() for each in packets):
        found.remarks.append(f"Clipped: {clipped}, whose figures may be up to 0.9 dB too high. Record with less gain.")
    order = sorted(by_link, key=lambda link: (link.protocol, link.sf, link.paper, link.m, link.cr))
    return [_mode(link, by_link[link]) for link in order]
