"""Silence of any length, anywhere in a packet's beginning, may lose the packet but nothing more."""

import json

import numpy as np
import pytest
from receiving import on_air, receive

from sfstream import Channel
from sfstream.protocols.transmission import transmission


@pytest.mark.parametrize("seed", range(40))
def test_a_gap_in_a_preamble(seed):
    rng = np.random.default_rng(seed)
    m, payload = int(rng.integers(-1, 5)), rng.bytes(2)
    sent = transmission(payload, "lora", sf=8) if m < 0 else transmission(payload, sf=8, m=m)
    samples, rate_hz = on_air(sent, rng.uniform(-16 - 2 * max(m, 0), 0), seed, "crystal", lead_s=0.02, trail_s=0.02)
    first = int(10_000 + 512 * rng.uniform(-3, sent.modem.preamble + 16))
    samples[first:][: int(512 * rng.uniform(1, 60))] = 0
    packets = receive(samples, rate_hz, Channel(sf=8))
    assert [packet.payload for packet in packets if packet.verified] in ([], [payload])
    json.dumps([packet.as_dict() for packet in packets], allow_nan=False)


def test_a_packet_found_from_both_halves_of_a_split_preamble_is_reported_once():
    """Here the second half leads to a frame that is whole blocks late, which tracking then puts right."""
    samples, rate_hz = on_air(transmission(b"once", sf=9, m=4), -21, 1, "crystal", lead_s=0.02, trail_s=0.2)
    samples[10_000 + int(1024 * np.random.default_rng(1).uniform(45, 52)) :][: 1024 * 31] = 0
    assert [packet.payload for packet in receive(samples, rate_hz, Channel(sf=9)) if packet.verified] == [b"once"]


def test_one_payload_sent_twice_without_a_pause_is_reported_twice():
    samples, rate_hz = on_air(transmission(b"again", sf=8, m=1), -5, lead_s=0.0, trail_s=0.0)
    stream = np.concatenate([np.zeros(10_000, np.complex64), samples, samples, np.zeros(10_000, np.complex64)])
    assert [packet.payload for packet in receive(stream, rate_hz, Channel(sf=8))] == [b"again"] * 2
