"""A run says what it assumed, what else it heard, and what to try next."""

import json
import re
import shlex

import numpy as np
import pytest

from sfstream.io.pairs import RAW_TYPES, from_complex64
from sfstream.io.recordings.storage import Block
from sfstream.io.recordings.writing import write_recording
from sfstream.protocols.transmission import transmission
from sfstream.sim.link import bury, radiate

RATE_HZ = 1e6
OPTIONS = ("--rate", "1M", "--sf", 7, "--json")


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def on_air(sync_word=0x12, offset_hz=0.0):
    rng = np.random.default_rng(sync_word)
    signal = radiate(transmission(b"hello", "lora", sf=7, sync_word=sync_word), RATE_HZ, rng, offset_hz=offset_hz)
    return bury(signal, 10, RATE_HZ, 250e3, rng, 0.05, 0.05) * np.float32(0.05)


def noise(rms):
    return np.random.default_rng(0).normal(0, rms, 200_000).astype(np.float32).view(np.complex64)


@pytest.mark.parametrize(
    "command", ["replay a.cf32", "replay a.cf32 b.cf32", "replay a.cf32 --workers 1", "fuse a.cf32 b.cf32"]
)
def test_another_sync_word_is_named(run_command, command):
    on_air(0x34).tofile("a.cf32")
    noise(0.01).tofile("b.cf32")
    done = run_command(*command.split(), *OPTIONS)
    assert (done.code, done.out) == (0, "")
    assert done.err.startswith("Listening for SFusion and LoRa at 433.92 MHz: SF7, 250 kHz, sync word 0x12\n")
    assert "the centre, which is not stated, is the channel, 433.92 MHz by default" in done.err
    assert "Heard 1 packet with sync word 0x34, LoRaWAN's (SF7 at 433.92 MHz): give --sync-word 0x34" in done.err
    assert done.err.endswith("  sfstream inspect a.cf32 --rate 1000000 --sf 7\n")


def test_it_is_named_beside_good_packets_too_but_without_advice(run_command):
    np.concatenate([on_air(0x34), on_air()]).tofile("a.cf32")
    done = run_command("replay", "a.cf32", *OPTIONS)
    assert json.loads(done.out)["sync_word"] == 0x12
    assert done.err.endswith("give --sync-word 0x34\n")


def test_live_names_it_and_says_how_to_record(run_command, soapy_driver, tmp_path):
    on_air(0x34).tofile("a.cf32")
    done = run_command("live", "--device", f"sftest,speed=0,file={tmp_path}/a.cf32", "--duration", 0.115, *OPTIONS)
    assert (done.code, done.out) == (0, "") and "Heard 1 packet with sync word 0x34" in done.err
    assert "--record air.zarr" in done.err and done.err.endswith("  sfstream inspect air.zarr\n")


def test_the_suggested_command_runs(run_command):
    on_air(0x34, 200e3).tofile("my air.bin")
    words = ["--format", "cf32", "--center-freq", "868M", "--freq", "868.2M", "--start", "10ms", *OPTIONS]
    suggested = shlex.split(run_command("replay", "my air.bin", *words).err.splitlines()[-1])
    done = run_command(*suggested[1:])
    assert suggested[:3] == ["sfstream", "inspect", "my air.bin"] and done.code == 0 and "0x34" in done.out


@pytest.mark.parametrize(
    ("cut", "heard"), [(57_000, "1 preamble with no readable frame"), (65_000, "1 damaged packet")]
)
def test_a_cut_packet_is_not_passed_over_in_silence(run_command, cut, heard):
    samples = on_air()
    samples[cut:] = noise(0.03)[: len(samples) - cut]
    samples.tofile("a.cf32")
    assert f"Heard {heard}" in run_command("replay", "a.cf32", *OPTIONS).err


@pytest.mark.parametrize("kind", ["cu8", "cs16"])
@pytest.mark.parametrize(("rms", "percent"), [(0.5, 8.9), (0.1, 0), (0.005, 0)])
def test_clipping_is_measured(run_command, kind, rms, percent):
    from_complex64(noise(rms), RAW_TYPES[kind]).tofile(f"a.{kind}")
    err = run_command("replay", f"a.{kind}", *OPTIONS).err
    found = re.search(r"(\S+)% of the samples are clipped", err)
    assert (float(found[1]) if found else 0) == pytest.approx(percent, rel=0.1)  # I or Q beyond two sigma
    assert "Heard no preamble" in err and "silent" not in err


def test_silence_and_gaps_are_named(run_command, tmp_path):
    blocks = [Block(np.zeros((10_000, 2), np.int16), start, 868e6) for start in (0, 30_000, 45_000)]
    write_recording(blocks, tmp_path / "a.zarr", RATE_HZ)
    err = run_command("replay", "a.zarr", *OPTIONS).err
    assert "The samples are silent" in err and "0.025 s are lost in 2 gaps" in err
    assert "Assumed: the channel is at the recording's centre" in err


@pytest.mark.parametrize("command", ["replay a.cf32", "replay a.cf32 b.cf32", "fuse a.cf32 b.cf32"])
def test_swapped_iq_and_a_fast_crystal_are_mended(run_command, command):
    samples = on_air(offset_hz=200e3 - 868.2e6 * 10e-6)  # where a recorder that is 10 ppm fast finds it
    for name, each in (("a.cf32", samples), ("b.cf32", noise(0.01))):
        each.view(np.float32).reshape(-1, 2)[:, ::-1].tofile(name)
    words = [*command.split(), *OPTIONS, "--center-freq", "868M", "--freq", "868.2M"]
    assert run_command(*words, "--invert-iq").out == ""
    packet = json.loads(run_command(*words, "--swap-iq", "--ppm", "10ppm").out)
    assert packet["payload"] == b"hello".hex() and packet["cfo_hz"] == pytest.approx(0, abs=100)
