"""Every mode arrives, once, told nothing but SF and bandwidth."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from receiving import on_air, outcomes, receive

from sfstream import Channel, Implicit
from sfstream.phy import coding
from sfstream.phy.chirps import Waveform, chirp_cycles
from sfstream.phy.modem import BANDWIDTHS_HZ, Modem
from sfstream.protocols.sfusion import Mode
from sfstream.protocols.transmission import Transmission, transmission
from sfstream.sim.link import Impairments


@pytest.mark.parametrize(("sf", "m", "cr"), list(product(range(7, 13), range(6), range(5, 9))))
def test_every_sfusion_mode(sf, m, cr):
    seed = sf * 100 + m * 10 + cr
    rng = np.random.default_rng(seed)
    payload = rng.bytes(int(rng.integers(1, min(8, Mode(sf, m, cr).capacity) + 1)))
    snr_db = (40, 10, -2.5 * (sf - 5))[seed % 3]
    packets = receive(*on_air(transmission(payload, sf=sf, m=m, cr=cr), snr_db, seed, "crystal"), Channel(sf=sf))
    assert outcomes(packets) == [(payload, True)]
    assert (packets[0].protocol, packets[0].m, packets[0].cr) == ("sfusion", m, cr)


@pytest.mark.parametrize(("sf", "m"), [(7, 0), (7, 5), (9, 2), (11, 0), (12, 1)])
@pytest.mark.parametrize("fill", [0x00, 0xFF])
def test_a_full_payload_of_one_byte(sf, m, fill):
    payload = bytes([fill]) * Mode(sf, m).capacity
    assert outcomes(receive(*on_air(transmission(payload, sf=sf, m=m), 20), Channel(sf=sf))) == [(payload, True)]


@pytest.mark.parametrize(("bandwidth_hz", "sf"), list(product(BANDWIDTHS_HZ, (7, 10, 12))))
def test_every_bandwidth(bandwidth_hz, sf):
    chirp_s = 2**sf / bandwidth_hz
    # As much as LoRa itself allows: an offset within a quarter of the bandwidth, and drift well under a bin a chirp.
    impairments = Impairments(
        min(20, 0.2 * bandwidth_hz / 433.92), drift_hz_s=min(80, 0.1 / chirp_s**2), phase_walk=0.1
    )
    sent = transmission(b"wide", sf=sf, m=1, bandwidth_hz=bandwidth_hz)
    packets = receive(*on_air(sent, 0, sf, impairments), Channel(bandwidth_hz=bandwidth_hz, sf=sf))
    assert outcomes(packets) == [(b"wide", True)]


@pytest.mark.parametrize(("sf", "m", "cr"), [(7, 0, 5), (8, 3, 6), (9, 4, 7), (10, 5, 8), (12, 1, 8)])
@pytest.mark.parametrize(("paper", "implicit"), [(True, False), (False, True), (True, True)])
def test_paper_and_implicit_packets(sf, m, cr, paper, implicit):
    payload = bytes(range(min(9, Mode(sf, m, cr, paper, implicit).capacity)))
    sent = transmission(payload, sf=sf, m=m, cr=cr, paper=paper, implicit=implicit)
    channel = Channel(sf=sf, implicit=Implicit(len(payload), cr, m) if implicit else None)
    assert outcomes(receive(*on_air(sent, 5), channel)) == [(payload, None if paper else True)]


def test_a_paper_packet_whose_first_two_flips_were_missed():
    sent = replace(transmission(b"late", sf=9, m=2, paper=True), inverted_symbols=(2, 3, 4, 5, 6, 7))
    assert outcomes(receive(*on_air(sent, -14), Channel(sf=9))) == [(b"late", None)]


@pytest.mark.parametrize(
    ("sf", "cr", "ldro", "crc"), list(product((7, 9, 12), range(5, 9), (False, True), (True, False)))
)
def test_standard_lora_with_ldro_either_way(sf, cr, ldro, crc):
    payload = np.random.default_rng(cr).bytes(3 * cr - 12)
    packets = receive(*on_air(Transmission(Modem(sf, cr=cr, crc=crc, ldro=ldro), payload), 0, cr), Channel(sf=sf))
    assert outcomes(packets) == [(payload, True if crc else None)]
    assert (packets[0].protocol, packets[0].cr) == ("lora", cr)


@pytest.mark.parametrize(("sf", "length"), [(7, 0), (7, 1), (12, 1), (7, 255), (11, 255)])
def test_standard_lora_lengths(sf, length):
    payload = np.random.default_rng(sf).bytes(length)
    sent = Transmission(Modem(sf, cr=5), payload)
    assert outcomes(receive(*on_air(sent, 0, 1, "crystal"), Channel(sf=sf))) == [(payload, True)]


@pytest.mark.parametrize("crc", [True, False])
def test_standard_lora_without_a_header(crc):
    sent = Transmission(Modem(8, cr=6, implicit_header=True, crc=crc), b"no header")
    channel = Channel(sf=8, protocols=("lora",), implicit=Implicit(9, 6, crc=crc))
    assert outcomes(receive(*on_air(sent, -5), channel)) == [(b"no header", True if crc else None)]


@pytest.mark.parametrize("m", [1, 2])
def test_ostinato(m):
    sent = transmission(b"again", "ostinato", sf=8, m=m, cr=5)
    packets = receive(*on_air(sent, 0, lead_s=0.5), Channel(sf=8, protocols=("ostinato",), implicit=Implicit(5, 5, m)))
    assert outcomes(packets) == [(b"again", None)]
    assert packets[0].time_s == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("preamble", [6, 8, 13, 40, 150, 700])
@pytest.mark.parametrize("snr_db", [-10, 30])
def test_any_preamble_length(preamble, snr_db):
    sent = transmission(b"patience", sf=8, m=2)
    sent = replace(sent, modem=replace(sent.modem, preamble=preamble))
    packets = receive(*on_air(sent, snr_db, preamble, "crystal", lead_s=0.1), Channel(sf=8))
    assert outcomes(packets) == [(b"patience", True)]
    assert packets[0].time_s == pytest.approx(0.1, abs=1e-4)


@pytest.mark.parametrize("offset_hz", [-60e3, -31e3, 17e3, 59e3])
@pytest.mark.parametrize(("protocol", "sf"), [("lora", 7), ("sfusion", 9), ("lora", 12)])
def test_a_tuning_error_of_nearly_a_quarter_of_the_bandwidth(offset_hz, protocol, sf):
    samples, rate_hz = on_air(transmission(b"off tune", protocol, sf=sf, m=1), 0, 3, "ideal", 4, offset_hz=offset_hz)
    (packet,) = receive(samples, rate_hz, Channel(sf=sf))
    assert (packet.payload, packet.verified) == (b"off tune", True)
    assert packet.cfo_hz == pytest.approx(offset_hz, abs=30)


@pytest.mark.parametrize("word", [0x00, 0x10, 0x12, 0x2B, 0x34, 0xFF])
def test_sync_words(word):
    air = on_air(transmission(b"net", "lora", sf=9, sync_word=word), 0)
    for wanted in ((word,), (word ^ 0x11, word), None):
        assert [(p.payload, p.sync_word) for p in receive(*air, Channel(sf=9, sync_words=wanted))] == [(b"net", word)]
    assert receive(*air, Channel(sf=9, sync_words=(word ^ 0x02,))) == []


def test_an_unsigned_sync_nibble():
    class Unsigned(Waveform):
        def cycles(self, chip):
            second = chip // 512 == self.modem.preamble + 1
            return np.where(second, chirp_cycles(chip % 512, 0xB * 8, 9), super().cycles(chip))

    modem = Modem(9, sync_word=0x2B)
    air = on_air(Unsigned(modem, coding.encode(modem, b"mesh")), 0)
    assert outcomes(receive(*air, Channel(sf=9, sync_words=(0x2B,)))) == [(b"mesh", True)]


def test_inverted_iq():
    samples, rate_hz = on_air(transmission(b"down", "lora", sf=9), 0, 0, Impairments(crystal_ppm=10))
    assert receive(samples.conj(), rate_hz, Channel(sf=9)) == []
    (packet,) = receive(samples.conj(), rate_hz, Channel(sf=9, inverted=True))
    assert (packet.payload, packet.verified) == (b"down", True)
    assert packet.cfo_hz == pytest.approx(-4339, abs=10)


@pytest.mark.parametrize(("protocol", "sf", "doppler_hz"), [("lora", 8, 20), ("lora", 10, 10), ("sfusion", 9, 10)])
def test_loud_packets_whose_phase_and_level_wander(protocol, sf, doppler_hz):
    for seed in range(8):
        air = on_air(transmission(b"on the move", protocol, sf=sf, m=1), 15, seed, Impairments(doppler_hz=doppler_hz))
        assert outcomes(receive(*air, Channel(sf=sf))) == [(b"on the move", True)]
