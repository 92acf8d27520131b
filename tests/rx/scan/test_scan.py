"""Finding LoRa without being told anything."""

import json
import shlex
import signal
import time
import tracemalloc

import numpy as np
import pytest
from project import ROOT
from receiving import on_air, outcomes

import sfstream
from sfstream.cli import OUT_OF_MEMORY, main
from sfstream.phy.modem import Modem
from sfstream.protocols.transmission import Transmission, transmission
from sfstream.rx.branches import OVERHANG
from sfstream.rx.scan import clutter, scanner
from sfstream.rx.scan.listener import Listener
from sfstream.rx.scan.subbands import subbands
from sfstream.rx.scan.survey import Survey, held_bandwidths
from sfstream.sim.link import CHANNELS, noise, radiate

RATE_HZ, CENTER_HZ = 600e3, 868e6


def band(*signals, seconds=1.2, seed=0, above_db=0):
    """Each signal is a transmission, its offset, and whether it is inverted. `above_db`: the data sheet's limit."""
    rng = np.random.default_rng(seed)
    samples = noise(int(seconds * RATE_HZ), 0, RATE_HZ, RATE_HZ, rng)
    for sent, offset_hz, inverted in signals:
        packet = radiate(sent, RATE_HZ, rng, CHANNELS["crystal"].draw(rng), offset_hz=offset_hz * (-1) ** inverted)
        gain = (10 ** ((above_db + 10 - 2.5 * sent.modem.sf) / 10) * sent.modem.bandwidth_hz / RATE_HZ) ** 0.5
        samples[rng.integers(1000, 60_000) :][: len(packet)] += gain * (packet.conj() if inverted else packet)
    return samples


def scan(samples, rate_hz=RATE_HZ):
    return sfstream.scan(sfstream.from_array(samples, rate_hz, CENTER_HZ))


def lora(payload, sf, bandwidth_hz=125e3):
    return transmission(payload, "lora", sf=sf, bandwidth_hz=bandwidth_hz)


def networks():
    return band(
        (transmission(b"one", "lora", sf=11, bandwidth_hz=125e3, sync_word=0x34), 200e3, False),
        (transmission(b"two", "lora", sf=9, bandwidth_hz=41.7e3), -31e3, True),
        (transmission(b"three", sf=8, m=2, bandwidth_hz=125e3, node=4), -190e3, False),
    )


def test_every_network_is_found_at_the_data_sheets_limit():
    found = scan(networks())
    assert sorted(outcomes(found)) == [(b"one", True), (b"three", True), (b"two", True)]
    channels = sorted((each.channel for each in found.networks), key=lambda each: each.sf)
    assert [(c.sf, round(c.bandwidth_hz), c.sync_words, c.inverted) for c in channels] == [
        (8, 125_000, (0x12,), False),
        (9, 41_667, (0x12,), True),
        (11, 125_000, (0x34,), False),
    ]


def test_noise_and_a_carrier_name_no_network():
    found = scan(band(seconds=2) + 3 * np.exp(0.3j * np.arange(int(2 * RATE_HZ))))
    assert list(found) == found.networks == found.unread == []


def test_the_printed_commands_receive_each_network(tmp_path, capsys):
    (networks() * np.float32(0.01)).tofile(path := tmp_path / "band.cf32")
    assert main(["scan", str(path), "--rate", "600k", "--center-freq", "868M"]) == 0
    commands = [line.split(": sfstream ")[1] for line in capsys.readouterr().err.splitlines() if ": sfstream " in line]
    assert [main([*shlex.split(command), "--json"]) for command in commands] == [0] * 3
    payloads = [bytes.fromhex(json.loads(line)["payload"]) for line in capsys.readouterr().out.splitlines()]
    assert payloads == [b"three", b"two", b"one"]


def test_a_scan_needs_the_centre(tmp_path, capsys):
    band(seconds=0.01).tofile(path := tmp_path / "band.cf32")
    assert main(["scan", str(path), "--rate", "600k"]) and main(["scan"])
    assert capsys.readouterr().err.count("--center-freq") == 2


def test_a_scan_finds_sf5_and_sf6():
    samples = band(*((Transmission(Modem(sf, 125e3, 8, 12), b"%d" % sf), 3e5 * (sf - 5.5), False) for sf in (5, 6)))
    assert sorted(outcomes(scan(samples))) == [
        (b"5", True),
        (b"6", True),
    ]


def test_a_dc_spike_and_a_carrier_hide_nothing():
    samples = band((lora(b"under", 9), 20e3, False))
    assert outcomes(scan(samples + 30 + 10 * np.exp(0.5j * np.arange(len(samples))))) == [(b"under", True)]


def test_sfusion_is_found_below_the_data_sheets_limit():
    samples = band((transmission(b"far", sf=9, m=3), 100e3, False), above_db=-8)
    assert outcomes(scan(samples)) == [(b"far", True)]


def test_a_loud_packet_and_its_mirror_image_are_one_network():
    samples = band((lora(b"loud", 8), 150e3, False), seconds=0.4, above_db=45)
    found = scan(samples + 0.03 * samples.conj())
    assert outcomes(found) == [(b"loud", True)] and found.unread == []
    (network,) = found.networks
    assert network.channel.freq_hz == pytest.approx(868.15e6, abs=10e3) and not network.channel.inverted


def test_channels_that_touch_are_both_found():
    signals = [(lora(name, 10), offset_hz, False) for name, offset_hz in ((b"low", -62.5e3), (b"high", 62.5e3))]
    assert sorted(outcomes(scan(band(*signals, seconds=0.6, above_db=10)))) == [(b"high", True), (b"low", True)]


def test_a_long_preamble_gives_one_packet():
    sent = Transmission(Modem(8, 125e3, 8, 500), b"wake up")
    assert outcomes(scan(band((sent, 200e3, False), seconds=1.4, above_db=15))) == [(b"wake up", True)]


def test_a_band_no_wider_than_the_channel():
    found = scan(*on_air(lora(b"snug", 7), -7.5, oversample=1))
    assert outcomes(found) == [(b"snug", True)]


@pytest.mark.parametrize("rate_hz", [125e3, 192e3])
def test_noise_is_seldom_sighted(rate_hz):
    samples = noise(int(4 * rate_hz), 0, rate_hz, rate_hz, np.random.default_rng(1))
    survey = Survey(sfstream.Samples(samples, 0, rate_hz, CENTER_HZ))
    survey.buffer.append(0, samples)
    assert len(survey.search(has_ended=True)) <= 2


@pytest.mark.parametrize("rate_hz", [125e3, 510e3, 1.024e6, 2.4e6, 20e6])
def test_every_channel_lies_wholly_in_a_subband(rate_hz):
    for bandwidth_hz in held_bandwidths(rate_hz):
        parts = subbands(rate_hz, bandwidth_hz)
        middles_hz = np.linspace(-1, 1, 999)[:, None] * (rate_hz - bandwidth_hz) / 2
        outside = np.abs(middles_hz - [part.offset_hz for part in parts]) / bandwidth_hz - (parts[0].width - 1) / 2
        assert outside.min(axis=1).max() <= OVERHANG + 1e-9


def test_a_packet_without_a_header_is_pointed_out(tmp_path, capsys):
    sent = Transmission(Modem(6, 62.5e3, 5, implicit_header=True, sx127x=True), bytes(range(20)))
    (band((sent, 200e3, False), seconds=0.3, above_db=15) * np.float32(0.01)).tofile(path := tmp_path / "band.cf32")
    assert main(["scan", str(path), "--rate", "600k", "--center-freq", "868M", "--json"]) == 0
    said = capsys.readouterr()
    assert not said.out and said.err.count("--implicit") == 1 and "MHz SF6 62.5 kHz" in said.err


def test_the_shipped_recording_is_found():
    assert outcomes(sfstream.scan(ROOT / "recordings/hello.zarr")) == [(b"hello", True)]


def test_a_scan_does_not_forward(capsys):
    assert main(["scan", "band.cf32", "--forward", "127.0.0.1:1700"]) == 1
    assert "forward with `live`" in capsys.readouterr().err


def test_a_rate_beyond_the_limit_is_refused_but_can_be_inspected(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (band(seconds=1) * np.float32(0.01)).tofile("band.cf32")
    options = ["--rate", "61.44M", "--center-freq", "868M"]
    assert main(["scan", "band.cf32", *options]) == main(["scan", "--device", "sftest", *options]) == 1
    assert capsys.readouterr().err.count("at most 20 MS/s, not 61.44") == 2
    assert main(["inspect", "band.cf32", *options, "--sf", "7"]) == 0
    assert "only up to 20 MS/s" in " ".join(capsys.readouterr().out.split())


def test_a_short_recording_of_a_wide_band_takes_little_memory():
    samples = noise(200_000, 0, 4e6, 4e6, np.random.default_rng(1))
    tracemalloc.start()
    try:
        survey = Survey(sfstream.Samples(samples, 0, 4e6, CENTER_HZ))
        survey.buffer.append(0, samples)
        survey.search(has_ended=True)
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()


def test_running_out_of_memory_is_one_plain_line(capsys, monkeypatch):
    monkeypatch.setattr(Survey, "search", lambda *_: np.empty(2**60, np.uint8))
    assert main(["scan", str(ROOT / "recordings/hello.zarr")]) == 1
    assert capsys.readouterr().err == f"sfstream: error: {OUT_OF_MEMORY}\n"


@pytest.fixture
def trials(monkeypatch):
    """When each listener was started. None of them hears anything."""
    started_s = []

    class Deaf(Listener):
        is_busy = False

        def __init__(self, survey, sightings):
            super().__init__(survey, sightings)
            started_s.append(survey.buffer.stop / survey.rate_hz)

    monkeypatch.setattr(scanner, "Listener", Deaf)
    return started_s


@pytest.mark.parametrize("cycles", [0.04, 0.0477465])
def test_a_noiseless_tone_starts_next_to_no_listeners(trials, cycles):
    assert list(scan(0.5 * np.exp(2j * np.pi * cycles * np.arange(750_000)), 250e3)) == []
    assert len(trials) <= 3


def test_a_train_of_chirps_soon_starts_few(trials):
    train = np.tile(np.exp(1j * np.pi * np.cumsum(np.arange(-512, 512) / 1024)), 2500)
    assert list(scan(train + noise(len(train), 40, 250e3, 250e3, np.random.default_rng(0)), 250e3)) == []
    assert trials and sum(at_s > 5.5 for at_s in trials) <= 5 * clutter.RETRIES_PER_S + 5


def test_a_network_is_tried_again_after_a_damaged_packet():
    first, second = (band((lora(b"again", 9), 50e3, False), seed=seed, above_db=10) for seed in (0, 1))
    cut = int(np.argmax(np.convolve(np.abs(first) ** 2, np.ones(999), "same") > 1200)) + 40_000
    first[cut:] = band(seed=2)[cut:]
    assert outcomes(scan(np.concatenate([first, second]))) == [(b"again", True)]


def test_a_signal_ends_a_scan_whose_receiver_is_stuck(tmp_path, monkeypatch, capsys):
    signalled = []

    def stuck(*_):
        signalled.append(time.monotonic())
        signal.raise_signal(signal.SIGTERM)
        while time.monotonic() < signalled[0] + 30:
            pass

    monkeypatch.setattr(Listener, "_keep", stuck)
    (np.tile(networks(), 3) * np.float32(0.01)).tofile(path := tmp_path / "band.cf32")
    assert main(["scan", str(path), "--rate", "600k", "--center-freq", "868M"]) == 128 + signal.SIGTERM
    assert time.monotonic() - signalled[0] < 5 and "stopped before the end" in capsys.readouterr().err
