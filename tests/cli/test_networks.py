"""What listeners to other people's networks meet."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
from project import ROOT
from streamz import Stream
from toy_operators import packet

import sfstream
from sfstream.io.packets.table import to_table
from sfstream.stream import graph

VECTORS = [json.loads(line) for line in (ROOT / "tests/payloads/vectors.jsonl").read_text().splitlines()]
UPLINK = next(each["payload"] for each in VECTORS if each["format"] == "lorawan")
LORAWAN = "--protocol lora --sf 7 --bw 125k --sync-word 0x34 --freq 868.1M --gap 0.1"


@pytest.fixture
def run(run_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: run_command(*line.split())


def rewrite(name, change):
    change(np.fromfile(name, np.complex64)).astype(np.complex64).tofile(name)


def test_a_preset_decodes_in_every_command_and_a_recording_gets_the_channels_that_it_holds(run):
    for name in ("a", "b"):
        run(f"simulate {name}.zarr {LORAWAN} --hex {UPLINK} --snr 5 --rate 1M --seed {ord(name)}")
    for line in ("replay a.zarr", "replay a.zarr b.zarr", "fuse a.zarr b.zarr", "inspect a.zarr"):
        done = run(f"{line} --preset lorawan --region EU868 --sf 7")
        assert "DevAddr 26011BDA, counter 2, port 1" in done.out and "left out: 867.1 MHz, 867.3 MHz, 867.5" in done.err
    assert "decoded" not in run("replay a.zarr --preset lorawan --sf 7 --decode none --json").out
    assert "holds none of that region's channels" in run("replay a.zarr --preset lorawan --region US").err


def test_a_leak_into_other_channels_is_not_a_second_packet(run):
    run(f"simulate a.cf32 {LORAWAN} --hex {UPLINK} --snr 30 --rate 2M --center-freq 868M")
    rewrite("a.cf32", lambda iq: np.fft.ifft(np.fft.fft(iq) * (abs(np.fft.fftfreq(len(iq), 0.5e-6) - 100e3) < 90e3)))
    out = run("replay a.cf32 --rate 2M --center-freq 868M --preset lorawan --region EU868 --sf 7 --json").out
    assert [json.loads(line)["freq_hz"] for line in out.splitlines()] == [868.1e6]


def test_csv_keeps_text_as_text_and_levels_can_be_in_dbm(run):
    Path("mine.py").write_text("def text(payload):\n    return {'summary': payload.decode()}")
    run("simulate a.zarr --protocol lora --sf 7 --snr 5 --gap 0.1 --hex " + b'=1+1;@A1,"\n\x1b'.hex())
    table = run("replay a.zarr --decode mine.py:text -o a.csv --level-offset -60dB").out
    (row,) = csv.DictReader(Path("a.csv").read_text().splitlines())
    assert row["summary"] == "'=1+1;'@A1,\"\\n\\x1b" and json.loads(row["decoded"])["summary"].startswith("=1+1;@")
    assert float(row["level_dbm"]) == pytest.approx(float(row["level_dbfs"]) - 60, abs=0.011)
    assert "dBm" in table and "\x1b" not in table


def test_a_long_payload_is_parted_between_bytes_to_fit_the_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    stream, file = Stream(), io.StringIO()
    to_table(stream, file)
    graph.run([stream], lambda: [stream.emit(packet(payload=bytes(range(128, 128 + size)))) for size in (16, 100)])
    _, _, short, _, *long = lines = file.getvalue().splitlines()
    assert max(map(len, lines)) < 80 and bytes.fromhex(short) == bytes(range(128, 144))
    assert b"".join(map(bytes.fromhex, long)) == bytes(range(128, 228))


def test_scan_takes_a_folder_and_suggests_a_decoder(run):
    Path("dump").mkdir()
    for number in (1, 2):
        run(f"simulate dump/g00{number}_868.1M_250k.cu8 {LORAWAN} --hex {UPLINK} --snr 5 --rate 250k --seed {number}")
    Path("dump/notes.txt").touch()
    done = run("scan dump --decode lorawan --json")
    heard = [
        (Path(each["file"]).name[:4], each["decoded"]["counter"]) for each in map(json.loads, done.out.splitlines())
    ]
    assert heard == [("g001", 2), ("g002", 2)] and done.err.count("--sync-word 0x34 --decode lorawan") == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("scale", "offset_hz"), [(1e37, 0), (1e-25, 0), (1, 100e3)])
def test_scan_hears_a_packet_once_at_any_scale_and_across_the_bands_edge(scale, offset_hz):
    signal = np.pad(sfstream.modulate(sfstream.plan(bytes(range(16)), "lora", sf=8, bandwidth_hz=125e3), 250e3), 30_000)
    signal = signal * np.exp(2j * np.pi * offset_hz / 250e3 * np.arange(len(signal)))
    noise = np.random.default_rng(1).normal(0, 0.1, 2 * len(signal)).view(complex)
    found = sfstream.scan(sfstream.from_array(scale * (signal + noise), 250e3, 868e6))
    (heard,) = found
    assert heard.freq_hz == pytest.approx(868e6 + offset_hz, abs=200) and len(found.networks) == 1
    assert heard.level_dbfs == pytest.approx(20 * np.log10(scale), abs=1)


@pytest.mark.parametrize(
    ("change", "words", "hint"),
    [
        (np.conj, "", "give --invert-iq"),
        (np.copy, "--invert-iq", "listen without --invert-iq"),
        (np.copy, "--implicit --length 3 --no-crc --cr 4/5", "has a header: listen without --implicit"),
        (lambda iq: iq[:54_100], "", "cut off"),
        (lambda iq: iq[:52_000], "", "cut off"),
        (lambda iq: iq[:48_000], "", "Heard no preamble"),
    ],
)
def test_a_run_without_packets_names_the_cause(run, change, words, hint):
    run(f"simulate a.cf32 {LORAWAN} --snr 10 --length 30")
    rewrite("a.cf32", change)
    said = run(f"replay a.cf32 --rate 500k --freq 868.1M --preset lorawan --sf 7 {words}").err.split("of signal")[1]
    assert hint in said and ("no preamble" in said) == ("no preamble" in hint)
    assert ("mirrored" in said) == (change is np.conj)


@pytest.mark.parametrize("bandwidth", ["203.125k", "1625k"])
def test_an_sx1280s_bandwidths_are_received_and_not_planned(run, bandwidth):
    run("simulate a.cf32 --protocol lora --sf 8 --snr 0 --text hi --channel ideal --gap 0.1")
    rate_hz = 4e3 * float(bandwidth[:-1])
    assert '"hi"' in run(f"replay a.cf32 --rate {rate_hz} --freq 2.44G --bw {bandwidth} --sf 8").out
    assert run(f"plan --text hi --bw {bandwidth}").code == 1


def test_sigmf_metadata_in_another_encoding_says_so(run):
    run("simulate a.sigmf-meta --sf 7 --gap 0")
    Path("a.sigmf-meta").write_bytes(Path("a.sigmf-meta").read_bytes().replace(b"sfstream", b"caf\xe9", 1))
    assert "not UTF-8 text; save the file as UTF-8" in run("info a.sigmf-meta").err
