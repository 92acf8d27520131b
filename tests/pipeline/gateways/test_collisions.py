"""Fused packets are subtracted at every gateway, and what they hid is fused in turn."""

from dataclasses import replace

import pytest

from sfstream import fuse_gateways, load_pipeline
from sfstream.rx.cancellation import fused


def summary(packets):
    return sorted((packet.payload, packet.verified, packet.gateways) for packet in packets)


def fused_without_cancel(air, gateways):
    pipeline = load_pipeline("default")
    sources = [air.source(air.chunks(each)) for each in gateways]
    return list(fuse_gateways(sources, air.channel, replace(pipeline, stages=pipeline.stages[:-1])))


@pytest.mark.parametrize("later_s", [-0.031, 0.013, 0.071])
@pytest.mark.parametrize(("settings", "snr_db"), [({"cr": 5}, -9), ({"protocol": "sfusion", "m": 2}, -19)])
def test_a_packet_under_a_louder_one_arrives_from_both_gateways(air, settings, snr_db, later_s):
    loud, faint = air.send(0.2, air.rng.bytes(40), cr=5), air.send(0.2 + later_s, air.rng.bytes(12), **settings)
    gateways = air.hear(1.4, [18, snr_db]), air.hear(1.4, [24, snr_db], 0.3)
    assert summary(air.fuse(*gateways)) == sorted([(loud, True, 2), (faint, True, 2)])
    assert [packet.payload for packet in fused_without_cancel(air, gateways) if packet.verified] == [loud]


def test_packets_are_uncovered_one_under_another(air):
    sent = [air.send(0.2 + 0.0213 * index, air.rng.bytes(30), cr=5) for index in range(3)]
    packets = air.fuse(air.hear(2.4, [30, 12, -6]), air.hear(2.4, [28, 10, -6], 0.1))
    assert summary(packets) == sorted((payload, True, 2) for payload in sent)


@pytest.mark.parametrize(("snrs_db", "searches"), [((-10, -10), 0), ((-10, 10), 1)])
def test_a_lone_packet_is_searched_under_only_where_it_could_hide_another(air, monkeypatch, snrs_db, searches):
    built, receiver = [], fused.Receiver
    monkeypatch.setattr(fused, "Receiver", lambda *steps: built.append(1) or receiver(*steps))
    sent = air.send(0.2, air.rng.bytes(12), cr=5)
    assert summary(air.fuse(*(air.hear(1.4, [snr_db]) for snr_db in snrs_db))) == [(sent, True, 2)]
    assert len(built) == searches


def test_a_packet_that_nothing_mends_is_reported_once_and_before_the_end(air):
    air.send(0.2, air.rng.bytes(40), cr=5)
    sent = [air.send(time_s, air.rng.bytes(8), cr=5) for time_s in (0.33, 3.0)]
    air.sent = [(*each[:2], replace(each[2], crystal_ppm=8 * index - 8)) for index, each in enumerate(air.sent)]
    gateways = [air.hear(3.4, [-5, 15, 0]) for _ in range(2)]
    for samples in gateways:
        samples[67_500:80_000] = air.hear(3.4, None)[67_500:80_000]
    packets = list(fuse_gateways([air.source(air.chunks(each)) for each in gateways], air.channel))
    assert [packet.verified and packet.payload for packet in packets] == [sent[0], False, sent[1]]
