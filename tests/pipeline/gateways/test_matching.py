"""Which views are taken for one packet, and what combining them gains."""

from types import SimpleNamespace

import numpy as np
import pytest

from sfstream.rx.channel import Channel
from sfstream.rx.scheduling.clocks import Clocks


def summary(packets):
    return sorted((packet.payload, packet.verified, packet.gateways) for packet in packets)


def verified(packets):
    return sorted(packet.payload for packet in packets if packet.verified)


@pytest.mark.parametrize(("settings", "snr_db"), [({"cr": 5}, -17), ({"protocol": "sfusion", "m": 1, "cr": 5}, -20.3)])
def test_four_gateways_decode_what_none_does_alone(air, settings, snr_db):
    sent = [air.send(0.2 + 0.9 * index, air.rng.bytes(24), **settings) for index in range(2)]
    gateways = [air.hear(2, snr_db, late_s) for late_s in (0, 0.03, 0.07, 0.1)]
    together = air.fuse(*gateways)
    assert verified(together) == sorted(sent) and len(together) == len(sent)
    alone = {payload for gateway in gateways for payload in verified(air.receive(gateway))}
    assert len(alone) < len(sent)


@pytest.mark.parametrize("snr_db", [-6, 13])
@pytest.mark.parametrize("settings", [{"sf": 7, "cr": 5}, {"protocol": "sfusion", "sf": 7, "m": 1, "cr": 5}])
def test_close_packets_that_differ_in_a_counter_are_matched_a_second_apart(air, settings, snr_db):
    sent = [air.send(0.1 + 0.2 * count, b"node %d" % count, **settings) for count in range(6)]
    packets = air.fuse(*(air.hear(2.6, snr_db, late_s) for late_s in (0, 1.0, 0.45)))
    assert summary(packets) == [(payload, True, 3) for payload in sent]


def test_gateways_too_faint_to_decode_join_by_the_first_superblock(air):
    sent = [air.send(0.3 + 1.6 * index, air.rng.bytes(16), "sfusion", m=3) for index in range(2)]
    gateways = air.hear(3.4, -25.5), air.hear(3.4, [-25.5, -29], 0.04), air.hear(3.4, [-25.5, -29], 0.1)
    assert summary(air.fuse(*gateways)) == sorted((payload, True, 3) for payload in sent)
    assert all(sent[1] not in verified(air.receive(samples)) for samples in gateways[1:])


def test_the_same_payload_sent_again_is_reported_again(air):
    for count in range(4):
        air.send(0.1 + 0.3 * count, b"alarm")
    packets = air.fuse(air.hear(1.5, 0), air.hear(1.5, [0, 0, None, 0], 0.05))
    assert [(packet.payload, packet.gateways) for packet in packets] == [(b"alarm", n) for n in (2, 2, 1, 2)]


def test_similar_packets_that_each_reached_one_gateway_stay_apart(air):
    sent = [air.send(0.1 + 0.3 * count, b"count %d" % count, cr=5) for count in range(2)]
    packets = air.fuse(air.hear(1, [5, None]), air.hear(1, [None, 5]))
    assert summary(packets) == [(payload, True, 1) for payload in sent]


@pytest.mark.parametrize("settings", [{}, {"protocol": "sfusion", "m": 1}])
def test_gateways_with_only_noise_or_silence_do_no_harm(air, settings):
    sent = [air.send(0.1 + 0.6 * count, air.rng.bytes(8), **settings) for count in range(3)]
    packets = air.fuse(air.hear(2, None) * 1000, air.hear(2, -12), np.zeros(500_000, np.complex64))
    assert summary(packets) == sorted((payload, True, 1) for payload in sent)


def test_a_gateway_that_missed_the_packets_is_searched_again(air, monkeypatch):
    sent = [air.send(0.1 + 0.5 * count, air.rng.bytes(16)) for count in range(5)]
    gateways = air.hear(3.2, -8), air.hear(3.2, -19, 0.4)
    packets = air.fuse(*gateways)
    assert verified(packets) == sorted(sent)
    monkeypatch.setattr("sfstream.rx.gateways.prospects.search", lambda *_: [])
    assert sum(p.gateways for p in packets) >= sum(p.gateways for p in air.fuse(*gateways)) + 2


def test_a_packet_whose_views_conflict_is_still_reported_once(air, monkeypatch):
    monkeypatch.setattr("sfstream.rx.gateways.matcher.MATCH_LLR", 1e9)
    payload = air.send(0.1, b"once")
    assert summary(air.fuse(air.hear(0.6, 0), air.hear(0.6, 0, 0.2))) == [(payload, True, 1)]


def test_a_packet_that_fails_is_reported_once(air):
    air.send(0.2, air.rng.bytes(40), cr=5)
    gateways = [air.hear(1.2, -8, late_s) for late_s in (0, 0.2, 0.4)]
    for samples, late_s in zip(gateways, (0, 0.2, 0.4), strict=True):
        spoilt = slice(round((0.27 + late_s) * 250e3), round((0.36 + late_s) * 250e3))
        samples[spoilt] = air.hear(1.2, None)[spoilt]
    assert [(packet.verified, packet.gateways) for packet in air.fuse(*gateways)] == [(False, 3)]


@pytest.mark.parametrize("fault", ["resync", "gap", "end"])
def test_a_break_in_one_gateway_leaves_the_packet_in_flight_to_the_others(air, fault):
    first, second = air.send(0.3, b"in flight " * 9), air.send(2.2, b"afterwards")
    whole, broken, cut = air.hear(2.6, -3), air.hear(2.6, -5), 125_000
    rest = {
        "resync": air.chunks(broken[cut + 50_000 :], cut, resync=True),
        "gap": air.chunks(broken[450_000:], 450_000),
        "end": [],
    }
    packets = air.fuse(whole, air.chunks(broken[:cut]) + rest[fault])
    assert [(packet.payload, packet.verified) for packet in packets] == [(first, True), (second, True)]
    assert packets[1].gateways == (1 if fault == "end" else 2)


def at(chip, cfo_bins=0.0):
    return SimpleNamespace(chip=lambda _: chip, cfo_bins=cfo_bins)


def test_two_gateways_that_never_shared_a_packet_are_related_through_a_third():
    clocks = Clocks(Channel())
    clocks.learn({"a": at(1e6), "b": at(1.1e6, 5)})
    assert not clocks.expect("a", at(2e6), "c").is_sharp
    clocks.learn({"b": at(2.1e6, 5), "c": at(2.05e6, -2)})
    expected = clocks.expect("a", at(3e6), "c")
    assert expected.is_sharp and (expected.chip, expected.cfo_bins) == (3.05e6, -2)


def test_a_carrier_that_differs_foretells_how_a_clock_will():
    channel, second = Channel(), 250e3
    clocks, bins = Clocks(channel), 10e-6 * channel.freq_hz * channel.chirp_s  # to a clock that is 10 ppm slow
    clocks.learn({"a": at(0), "b": at(0, bins)})
    expected = clocks.expect("a", at(20 * second), "b")
    assert expected.pulse == pytest.approx(20 * second * (1 - 10e-6) - bins, abs=0.01)
    assert (
        expected.pulse_llr(expected.pulse)
        > expected.pulse_llr(expected.pulse + 300)
        > expected.pulse_llr(expected.pulse + 2000)
    )


def test_clocks_are_followed_as_they_drift_past_a_second():
    clocks, second = Clocks(Channel()), 250e3
    for hour in range(40):
        here = hour * 3600 * second
        low, high = clocks.expect("a", at(here), "b").span
        assert low < here * (1 + 20e-6) < high
        clocks.learn({"a": at(here), "b": at(here * (1 + 20e-6))})
    assert clocks.reach_chips > 2.8 * second
