"""Files, as people have them, through the whole receiver."""

import json
import shlex

import numpy as np
import pytest
from project import ROOT
from recording_helpers import chunk_of, read_all, record
from scipy.io import wavfile

from sfstream.cli import main
from sfstream.io.pairs import RAW_TYPES, from_complex64
from sfstream.protocols.transmission import transmission
from sfstream.sim.scene import Scene


@pytest.fixture
def replay(capsys):
    def replay(*arguments):
        assert main(["replay", *map(str, arguments), "--json"]) == 0
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return replay


@pytest.fixture(scope="module")
def iq():
    """One packet of about 0.25 s, after 0.05 s of noise."""
    return read_all(Scene([transmission(b"abc", sf=8, m=3)], -5, 1e6, gap_s=0.05))


def test_the_shipped_recording_needs_no_flags(replay):
    (packet,) = replay(ROOT / "recordings" / "hello.zarr")
    assert (bytes.fromhex(packet["payload"]), packet["verified"]) == (b"hello", True)


@pytest.mark.parametrize(
    "options",
    [
        "a.zarr --sf 8 --m 2 --snr -12 --packets 2 --freq 868.3M --center-freq 868.1M",
        "a.cu8 --sf 7 --protocol lora --cr 4/5 --snr 0 --bw 125k --rate 1.024M --sync-word 0x34 --center-freq 434M",
        "a.sigmf-meta --sf 9 --m 1 --implicit --snr -10 --length 8",
    ],
)
def test_the_command_that_simulate_suggests_receives_what_was_sent(tmp_path, monkeypatch, capsys, replay, options):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", *options.split(), "--gap", "0.05", "--json"]) == 0
    printed = capsys.readouterr()
    sent = [json.loads(line) for line in printed.out.splitlines()]
    got = replay(*shlex.split(printed.err.splitlines()[-1])[2:])
    assert [packet["payload"] for packet in got] == [truth["payload"] for truth in sent]
    assert [packet["time_s"] for packet in got] == pytest.approx([truth["time_s"] for truth in sent], abs=0.005)


@pytest.mark.parametrize("scale", [1e-30, 1e30, 1e200])
def test_any_scale_with_leading_silence_nans_and_a_cut_end(tmp_path, replay, iq, scale):
    samples = np.concatenate([np.zeros(300_000), iq]) * scale
    samples[400_000:400_010] = np.nan
    (tmp_path / "A.CF64").write_bytes(samples.tobytes()[:-3])
    (packet,) = replay(tmp_path / "A.CF64", "--rate", "1M", "--sf", 8)
    assert (packet["payload"], packet["time_s"]) == ("616263", pytest.approx(0.35, abs=0.005))


def test_a_wav_from_sdrsharp_entered_with_start(tmp_path, replay, iq):
    path = tmp_path / "SDRSharp_20240131_120000Z_868100000Hz_IQ.wav"
    wavfile.write(path, 1_000_000, from_complex64(iq, RAW_TYPES["cs16"]))
    (packet,) = replay(path, "--sf", 8, "--start", 0.03)
    assert (packet["payload"], packet["freq_hz"]) == ("616263", 868.1e6)
    assert packet["time_s"] == pytest.approx(0.05, abs=0.005)


def test_a_packet_survives_a_recorded_gap(tmp_path, replay, iq):
    path = record(tmp_path / "a.zarr", [chunk_of(iq[:200_000]), chunk_of(iq[205_003:], 205_003)])
    assert [packet["payload"] for packet in replay(path, "--sf", 8)] == ["616263"]
