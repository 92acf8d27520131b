"""Finds the packets of some recordings that are loud and alone, and groups them by mode."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sfstream.evaluation.link import Link
from sfstream.evaluation.recorded_air import Clip, Gateway, Take
from sfstream.io.recordings.recording import Recording
from sfstream.pipeline.receiving import receive
from sfstream.rx.channel import Channel
from sfstream.rx.items import Samples
from sfstream.rx.packet import Packet
from sfstream.stream.source import Source
from sfstream.support.errors import SfstreamError, require

# Above a first guess of the threshold. The recording's noise is the same in every trial, so it must be the lesser part.
LOUD_ABOVE_DB = 7.0
LOUD_CHIRP_DB = 10.0  # after dechirping, for each chirp to show its phase
MARGIN_CHIRPS = 1.0  # kept on either side of a packet
SAME_PACKET_S = 0.1  # between gateways whose starts have been lined up; 20 ppm for over an hour
MOST_TRIED_LAGS = 200


class Input(NamedTuple):
    gateway: Gateway
    recording: Recording  # opened for the span that the user chose


class Heard(NamedTuple):
    """A packet at each gateway."""

    packets: tuple[Packet, ...]
    clip: Clip


@dataclass
class Survey:
    heard: list[Heard]
    remarks: list[str]  # on what was left out


class _Port(Source):
    def __init__(self, recording: Recording, port: int) -> None:
        super().__init__()
        self._recording, self._port = recording, port
        self.rate_hz, self.center_hz = recording.rate_hz, recording.center_hz

    def chunks(self) -> Iterator[Samples]:
        for chunk in self._recording.chunks():
            if chunk.port == self._port:
                yield Samples(chunk.iq, chunk.start, chunk.rate_hz, chunk.center_hz, chunk.resync)


def least_snr_db(packet: Packet, gateways: int) -> float:
    guess_db = Link(sf=packet.sf, m=packet.m, gateways=gateways).first_guess_db
    return max(guess_db + LOUD_ABOVE_DB, LOUD_CHIRP_DB - 10 * math.log10(2**packet.sf))


def _collided(packets: Sequence[Packet]) -> set[int]:
    """By index, of packets in order of time."""
    collided, on_air = set[int](), list[int]()
    for index, packet in enumerate(packets):
        on_air = [each for each in on_air if packets[each].time_s + packets[each].duration_s > packet.time_s]
        for each in on_air:
            if abs(packets[each].freq_hz - packet.freq_hz) < (packets[each].bandwidth_hz + packet.bandwidth_hz) / 2:
                collided |= {each, index}
        on_air.append(index)
    return collided


def _usable(source: Input, channels: Sequence[Channel], gateways: int, remarks: list[str]) -> list[Packet]:
    recording = source.recording
    name = recording.storage.name + f", port {source.gateway.port}" * (recording.ports > 1)
    packets = sorted(receive(_Port(recording, source.gateway.port), channels), key=lambda packet: packet.time_s)
    good = [each for each in packets if each.verified is not False and each.payload]
    length_s = (recording.sample_count or 0) / recording.rate_hz
    require(
        good,
        f"{name} gives no whole packet in its {length_s:.3g} s. It is too short, too faint or for other settings: "
        "record whole packets from close by, and see that `sfstream replay` receives them",
    )
    collided = _collided(good)
    alone = [each for index, each in enumerate(good) if index not in collided]
    require(alone, f"every packet in {name} overlaps another; record one transmitter alone")
    loud = [each for each in alone if each.snr_db >= least_snr_db(each, gateways)]
    if not loud:
        best = max(alone, key=lambda each: each.snr_db - least_snr_db(each, gateways))
        raise SfstreamError(
            f"{name} is too faint for this: its best packet has an SNR of {best.snr_db:.1f} dB, and that mode needs "
            f"{least_snr_db(best, gateways):.1f} dB. Record from closer by, or with less attenuation"
        )
    counts = {
        "not received": len(packets) - len(good),
        "in a collision": len(collided),
        "too faint": len(alone) - len(loud),
    }
    if left_out := ", ".join(f"{count} {why}" for why, count in counts.items() if count):
        remarks.append(f"Left out of {name}: {left_out}.")
    return loud


def _identity(packet: Packet) -> tuple[object, ...]:
    return packet.payload, packet.node, packet.protocol, packet.freq_hz, packet.sf, packet.m, packet.cr


def _partners(first: Sequence[Packet], other: Sequence[Packet], stated_lag_s: float) -> dict[Packet, Packet]:
    """At the lag that pairs the most. A node that repeats itself pairs at several, so the stated one breaks ties."""
    alike: dict[tuple[object, ...], list[Packet]] = {}
    for packet in other:
        alike.setdefault(_identity(packet), []).append(packet)
    pairs = [(b.time_s - a.time_s, a, b) for a in first for b in alike.get(_identity(a), ())]
    pairs.sort(key=lambda pair: abs(pair[0] - stated_lag_s))
    choices = (
        {a: b for lag_s, a, b in pairs if abs(lag_s - tried_s) < min(SAME_PACKET_S, a.duration_s / 2)}
        for tried_s, _, _ in pairs[:MOST_TRIED_LAGS]
    )
    return max(choices, key=len, default={})


def _take(source: Input, packet: Packet) -> Take:
    margin_s = MARGIN_CHIRPS * 2**packet.sf / packet.bandwidth_hz
    start_s = max(0.0, packet.time_s - margin_s)
    duration_s = packet.time_s + packet.duration_s + margin_s - start_s
    return Take(source.gateway, start_s, duration_s, packet.level_dbfs, packet.snr_db)


def survey(inputs: Sequence[Input], channels: Sequence[Channel]) -> Survey:
    """With the default receiver, whichever is to be measured."""
    remarks: list[str] = []
    first, *others = (_usable(each, channels, len(inputs), remarks) for each in inputs)
    began, partners = inputs[0].recording.start_time, []
    for source, packets in zip(inputs[1:], others, strict=True):
        own = source.recording.start_time
        partners.append(_partners(first, packets, (began - own).total_seconds() if began and own else 0.0))
    heard = []
    for packet in first:
        if all(packet in each for each in partners):
            everywhere = (packet, *(each[packet] for each in partners))
            channel = next(each for each in channels if (each.freq_hz, each.sf) == (packet.freq_hz, packet.sf))
            heard.append(Heard(everywhere, Clip(packet.payload, channel, tuple(map(_take, inputs, everywhere)))))
    require(heard, "the recordings count as gateways, but no packet is loud in all of them; sweep each by itself")
    if len(heard) < len(first):
        remarks.append(f"Left out: {len(first) - len(heard)} that were not loud at every gateway.")
    return Survey(heard, remarks)
