"""Echoes, hot crystals, jumps and far-off carriers, mixed and beyond the named channels."""

import math
from dataclasses import replace

import numpy as np
import pytest
from receiving import on_air, outcomes, receive

from sfstream import Channel
from sfstream.protocols.transmission import transmission
from sfstream.sim.link import Impairments

FREQ_HZ = 433.92e6


def drawn_link(seed):
    """A loud packet, its channel, and impairments of every kind at once."""
    rng = np.random.default_rng([12, seed])
    sf, bandwidth_hz = [(7, 125e3), (9, 62.5e3), (9, 250e3), (10, 125e3), (11, 250e3), (12, 500e3)][seed % 6]
    m, chirp_s = int(rng.integers(-1, 4)), 2**sf / bandwidth_hz
    options = {"protocol": "lora"} if m < 0 else {"m": m}
    payload = rng.bytes(int(rng.integers(2, 10)))
    sent = transmission(payload, sf=sf, bandwidth_hz=bandwidth_hz, cr=int(rng.integers(5, 9)), **options)
    limits = Impairments(
        crystal_ppm=min(90, 0.24 * bandwidth_hz / FREQ_HZ * 1e6),
        tuning_ppm=rng.choice([0.3, 3]),
        drift_hz_s=min(rng.choice([100, 800]), 1 / chirp_s**2),
        settling_s=rng.choice([2, 5, math.inf]),
        warm_up_hz=80,
        phase_walk=rng.uniform(0, 0.8),
        doppler_hz=rng.choice([0, 0.3, 1.5]),
        echo_s=rng.choice([0, 3e-6, 8e-6]),
        echoes=int(rng.integers(1, 5)),
        jump_hz=rng.choice([0, 180]),
        jump_s=sent.airtime_s,
    )
    impairments = limits.draw(rng)
    air = on_air(sent, rng.uniform(10, 30), seed, impairments, lead_s=10 * chirp_s, trail_s=10 * chirp_s)
    return payload, receive(*air, Channel(FREQ_HZ, bandwidth_hz, sf)), (sf, bandwidth_hz, m, impairments)


def test_loud_packets_arrive_over_any_link_with_no_option():
    lost = []
    for seed in range(60):
        payload, packets, _ = drawn_link(seed)
        assert [packet.payload for packet in packets if packet.verified] in ([], [payload])
        lost += [seed] * ((payload, True) not in outcomes(packets))
    assert len(lost) <= 1, lost


@pytest.mark.parametrize("bins_per_chirp", [-1, -0.4, 0.15, 0.7, 1])
@pytest.mark.parametrize("options", [{"protocol": "lora", "cr": 5}, {"m": 2}])
def test_a_loud_packet_may_drift_by_a_bin_per_chirp(bins_per_chirp, options):
    channel = Channel(FREQ_HZ, 62.5e3, 10)
    sent = transmission(b"hot", sf=10, bandwidth_hz=62.5e3, **options)
    drift_hz_s = bins_per_chirp / channel.chirp_s**2
    impairments = Impairments(crystal_ppm=-bins_per_chirp * 10, drift_hz_s=drift_hz_s, settling_s=math.inf)
    (packet,) = receive(*on_air(sent, 0, 1, impairments), channel)
    assert outcomes([packet]) == [(b"hot", True)]
    assert packet.drift_hz_s == pytest.approx(drift_hz_s, rel=0.02)


@pytest.mark.parametrize("options", [{"protocol": "lora", "cr": 5}, {"m": 0}, {"m": 2}])
def test_a_loud_packet_survives_a_jump_anywhere_before_its_last_block(options):
    channel, sent = Channel(FREQ_HZ, 125e3, 11), transmission(bytes(range(12)), sf=11, bandwidth_hz=125e3, **options)
    places = np.linspace(0.03, 0.72, 12) * sent.airtime_s
    sizes_hz, misjudged = np.random.default_rng(1).uniform(25, 130, len(places)) * (-1) ** np.arange(len(places)), 0
    for jump_s, jump_hz in zip(places, sizes_hz, strict=True):
        packets = receive(*on_air(sent, 0, 1, Impairments(jump_hz=jump_hz, jump_s=jump_s)), channel)
        assert outcomes(packets) == [(bytes(range(12)), True)], (jump_s, jump_hz)
        misjudged += [each.size_hz for each in packets[0].jumps] != [pytest.approx(jump_hz, abs=10)]
    assert misjudged <= 3  # one among the down-chirps passes for a carrier offset


@pytest.mark.parametrize(("ppm", "drift_hz_s"), [(-75, 0), (60, 0), (0, -380), (28, 190)])
def test_wider_limits_find_faint_packets(ppm, drift_hz_s):
    channel = Channel(sf=12, protocols="sfusion")
    air = on_air(transmission(b"far", m=4), -34.5, 2, Impairments(ppm, drift_hz_s=drift_hz_s, settling_s=8))
    wide = replace(channel, max_ppm=max(22, abs(ppm) + 3), max_drift_hz_s=max(90, abs(drift_hz_s) + 10))
    assert outcomes(receive(*air, wide)) == [(b"far", True)]


@pytest.mark.parametrize("bandwidths", [-0.45, 0.3, 0.5])
def test_a_loud_packet_beyond_a_quarter_of_the_bandwidth(bandwidths):
    air = on_air(transmission(b"off", "lora", sf=9), 5, 1, "ideal", 4, offset_hz=bandwidths * 250e3)
    (packet,) = receive(*air, Channel(sf=9))
    assert (packet.payload, packet.verified, packet.cfo_hz) == (b"off", True, pytest.approx(bandwidths * 250e3, abs=50))


def test_echoes_add_their_power():
    """Three fixed paths of which none would do alone."""
    arrived = 0
    for seed in range(8):
        air = on_air(transmission(b"rake", sf=9, m=1), -18.5, seed, Impairments(echo_s=16e-6, echoes=3))
        arrived += outcomes(receive(*air, Channel(sf=9))) == [(b"rake", True)]
    assert arrived >= 6


@pytest.mark.parametrize("seed", [7, 16, 20])
def test_a_low_sync_nibble_is_not_taken_for_a_jump_of_a_long_chirp(seed):
    air = on_air(transmission(bytes(range(4)), "lora", cr=5, bandwidth_hz=125e3), 5, seed, "urban", lead_s=0.2)
    assert outcomes(receive(*air, Channel(FREQ_HZ, 125e3, 12))) == [(bytes(range(4)), True)]


def test_a_long_loud_packet_does_not_outrun_its_prediction():
    air = on_air(transmission(bytes(range(60)), "lora", sf=11, cr=5), 5, 60, "hot", lead_s=0.2)
    assert outcomes(receive(*air, Channel(FREQ_HZ, 250e3, 11))) == [(bytes(range(60)), True)]
