"""convert, info and simulate."""

import io
import json
import signal
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
import sigmf
import zarr
from mosquitto_broker import wait_until
from recording_helpers import Scripted, chunk_of, codes, packet, radio_iq, read_all, record, runs

from sfstream.cli import main
from sfstream.io.packets.files import to_file
from sfstream.io.pairs import RAW_TYPES
from sfstream.io.recordings.opening import open_recording
from sfstream.stream.source import CHUNK_SAMPLES

BEGAN = datetime(2024, 1, 31, 12, tzinfo=UTC)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, code=0):
        got = main(command.split())
        printed = capsys.readouterr()
        assert got == code, printed.err
        return printed.err if code else printed.out

    return run


@pytest.fixture
def broken(tmp_path):
    """1 ms of samples, a gap of 1 ms, 1 ms more, a loss of unknown length, and 1 ms more."""
    chunks = [chunk_of(radio_iq(1000, start), start, resync=start == 3000) for start in (0, 2000, 3000)]
    record(tmp_path / "broken.zarr", chunks, start_time=BEGAN, settings={"antenna": "RX2\x1b[2J"})
    return chunks


@pytest.mark.parametrize("format", RAW_TYPES)
def test_any_bytes_survive_the_way_through_zarr_and_sigmf(run, tmp_path, format):
    content = np.random.default_rng(0).bytes(32_000)  # as floats, with NaNs and every exponent
    (tmp_path / f"a.{format}").write_bytes(content)
    run(f"convert a.{format} b.zarr --rate 1.024M --freq 868.1M")
    run("convert b.zarr c.sigmf-meta")
    run(f"convert c.sigmf-meta d.{format}")
    assert (tmp_path / f"d.{format}").read_bytes() == content
    for name in ("b.zarr", "c.sigmf-meta"):
        recording = open_recording(name)
        assert (recording.rate_hz, recording.center_hz) == (1.024e6, 868.1e6)
        assert np.array_equal(read_all(recording), read_all(open_recording(f"a.{format}", rate_hz=1e6)))


@pytest.mark.parametrize(("source", "target"), [("cu8", "cs16"), ("cs8", "cf32"), ("cs16", "cs32"), ("cf32", "cf64")])
def test_raw_output_may_widen_but_not_narrow(run, tmp_path, source, target):
    codes(1000, bits=8).astype(RAW_TYPES[source]).tofile(f"a.{source}")
    run(f"convert a.{source} b.{target} --rate 1M")
    assert np.array_equal(*(read_all(open_recording(name, rate_hz=1e6)) for name in (f"a.{source}", f"b.{target}")))
    assert "without loss" in run(f"convert b.{target} c.{source} --rate 1M", 1)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("target", ["b.zarr", "b.sigmf-meta"])
def test_convert_keeps_gaps_and_facts_and_a_cut_starts_at_zero(run, broken, target):
    run(f"convert broken.zarr {target} --start 0.0005 --freq 868.3M")
    recording = open_recording(target)
    assert runs(recording.chunks()) == [(0, 500, False), (1500, 1000, False), (2500, 1000, True)]
    assert np.array_equal(read_all(recording), np.concatenate([chunk.iq for chunk in broken])[500:])
    assert recording.start_time == BEGAN.replace(microsecond=500)
    assert (recording.center_hz, recording.channel_hz) == (868.1e6, 868.3e6)
    assert recording.settings["antenna"].startswith("RX2")


def test_ports_are_kept_in_zarr_and_chosen_for_the_rest(run, tmp_path):
    record(tmp_path / "a.zarr", [chunk_of(radio_iq(100, port), port=port) for port in (0, 1)])
    run("convert a.zarr b.zarr")
    assert "--port" in run("convert b.zarr c.cs16", 1)
    assert "ports 0 to 1" in run("convert b.zarr c.cs16 --port 2", 1)
    run("convert b.zarr c.zarr --port 1")
    assert open_recording("c.zarr").ports == 1
    assert np.array_equal(read_all(open_recording("c.zarr")), radio_iq(100, 1))


@pytest.mark.parametrize("listing", ["p.jsonl", "p.msgpack"])
def test_packets_become_sigmf_annotations(run, broken, caplog, listing):
    source = Scripted([packet(time_s=time_s, duration_s=0.0004) for time_s in (0.0025, 0.0008, 9.0)])
    to_file(source, listing)
    source.run()
    run(f"convert broken.zarr b.sigmf-meta --packets {listing} --start 0.0005")
    written = sigmf.fromfile("b.sigmf-meta")  # which checks the checksum
    written.validate()
    assert np.array_equal(written.read_samples(), np.concatenate([chunk.iq for chunk in broken])[500:])
    cut_by_the_gap, whole = written.get_annotations()
    assert (cut_by_the_gap["core:sample_start"], cut_by_the_gap["core:sample_count"]) == (300, 200)
    assert (whole["core:sample_start"], whole["core:sample_count"]) == (1000, 400)
    assert (whole["core:freq_lower_edge"], whole["core:freq_upper_edge"]) == (867.975e6, 868.225e6)
    assert (whole["sfstream:payload"], whole["sfstream:snr_db"]) == ("006869ff", -20.25)
    assert "left out 1 packet" in caplog.text


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("convert broken.zarr old.cs16", "already exists"),
        ("convert broken.zarr old.cs16 --force", "cannot hold the break before sample 2000"),
        ("convert broken.zarr old.sigmf-meta", "old.sigmf-data already exists"),
        ("convert broken.zarr broken.zarr --force", "would replace the recording"),
        ("convert broken.zarr/iq0 ./broken.zarr --force --rate 1M", "would replace the recording"),
        ("convert broken.zarr b.mp3", "must end in one of .zarr"),
        ("convert broken.zarr b.zarr --packets p.jsonl", "needs SigMF output"),
        ("convert broken.zarr b.sigmf-meta --packets p.jsonl", "cannot read p.jsonl"),
        ("convert broken.zarr b.zarr --start 0.0012 --duration 0.0005", "no samples to write"),
        ("convert old.cs16 b.zarr", "give --rate"),
        ("info old.cs16", "give --rate"),
        ("simulate broken.zarr", "already exists"),
        ("simulate b.zarr --m 5 --length 30", "30"),
        ("simulate b.zarr --hex 0g", "hexadecimal"),
        ("simulate b.zarr --hex 00 --text a", "only one of"),
        ("simulate b.zarr --channel moon", "unknown --channel"),
        ("simulate b.zarr --protocol fsk", "unknown protocol"),
        ("simulate b.zarr --protocol lora --m 2", "repeats nothing"),
        ("simulate b.zarr --load 0.01 --packets 10000 --m 5 --rate 8M", "TB, but its disk has"),
        ("simulate b.zarr --node 7 --protocol lora", "only SFusion carries --node"),
        ("simulate b.cu8 --sample-type cf32", "holds cu8"),
    ],
)
def test_a_refusal_changes_nothing(run, broken, tmp_path, command, message):
    def everything():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    for name in ("old.cs16", "old.sigmf-data"):
        (tmp_path / name).write_bytes(b"keep")
    before = everything()
    assert message in run(command, 1)
    assert everything() == before


def test_ctrl_c_keeps_what_a_pipe_has_delivered(run, monkeypatch):
    class Radio(io.BytesIO):
        def read1(self, size):
            if self.tell() >= 2**18:
                raise KeyboardInterrupt
            return super().read1(min(size, 2**16))

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Radio(bytes(range(256)) * 2**12)))
    run("convert - a.zarr --format cu8 --rate 1M", 130)
    assert zarr.open_array("a.zarr/iq0", mode="r")[:].tobytes() == bytes(range(256)) * 2**10


def test_info(run, broken):
    text = run("info broken.zarr")
    for expected in ("1 MS/s", "868.1 MHz", "2024-01-31T12:00:00", "0.004 s", "1, losing 0.001 s; 1 of unknown length"):
        assert expected in text
    assert "\x1b" not in text
    assert "antenna: RX2" in text
    scanned, quick = (json.loads(run(f"info broken.zarr --json {flag}")) for flag in ("", "--quick"))
    assert (scanned["samples"], scanned["sample_type"]) == (3000, "cs16")
    assert quick == scanned | dict.fromkeys(("level_dbfs", "peak_dbfs", "clipped_fraction"))


def test_info_measures_level_and_clipping_and_finds_damage(run, tmp_path):
    np.array([[127, 0], [0, -128], [0, 0], [0, 0]], np.int8).tofile("a.cs8")
    facts = json.loads(run("info a.cs8 --rate 1M --json"))
    assert (facts["level_dbfs"], facts["peak_dbfs"], facts["clipped_fraction"]) == (-3.04, 0, 0.5)
    assert "gain was too high" in run("info a.cs8 --rate 1M")
    np.full(4, 1e30, np.complex64).tofile("a.cf32")
    assert json.loads(run("info a.cf32 --rate 1M --json"))["level_dbfs"] == 600
    record(tmp_path / "b.zarr", [chunk_of(np.zeros(CHUNK_SAMPLES + 500, np.complex64))])
    (tmp_path / "b.zarr/iq0/c/1/0").unlink()
    assert "1, losing 0.0005 s" in run("info b.zarr")
    assert "silent" in run("info b.zarr")


@pytest.mark.parametrize("more", ["", "--implicit"])
def test_simulate_numbers_its_packets(run, more):
    sent = json.loads(run(f"simulate a.zarr --sf 8 --m 1 --snr 0 --node 7 {more} --json"))
    heard = json.loads(run("replay a.zarr --json"))
    assert (heard["payload"], heard["node"]) == (sent["payload"], sent["node"]) and sent["node"] == 7


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_nothing_half_written(tmp_path, number):
    command = [sys.executable, "-m", "sfstream", "simulate", tmp_path / "a.zarr", "--gap", "140"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        wait_until(lambda: any(tmp_path.glob("*.partial/*")), 60)
        process.send_signal(number)
        assert "up to 1.1 GB" in process.stderr.read() and process.wait() == 128 + number
    assert not any(tmp_path.iterdir())


def test_simulate_prints_the_truth_and_keeps_it_out_of_the_recording(run):
    options = "--sf 7 --m 1 --packets 3 --length 5 --gap 0.01 --snr 30 --crystal 2 --freq 868.1M --seed 4"
    sent = [json.loads(line) for line in run(f"simulate a.zarr {options} --json").splitlines()]
    assert len({truth["payload"] for truth in sent}) == 3
    assert all(len(truth["payload"]) == 10 and 0 < abs(truth["crystal_ppm"]) <= 2 for truth in sent)
    recording = open_recording("a.zarr")
    assert (recording.rate_hz, recording.center_hz) == (1e6, 868.1e6)
    assert recording.settings.keys() <= {"simulated", "freq_hz", "listening"}
    assert (recording.settings["simulated"], recording.settings["freq_hz"]) == (True, 868.1e6)
    iq = read_all(recording)
    starts = np.flatnonzero(np.diff((np.abs(iq) > 0.06).astype(int)) == 1) + 1
    assert starts / 1e6 == pytest.approx([truth["time_s"] for truth in sent])
    assert sent[0]["payload"] in run(f"simulate a.cf32 {options}")
    assert np.abs(np.fromfile("a.cf32", np.complex64) - iq).max() < 2**-15


def test_help_and_raw_files_load_no_heavy_package(tmp_path):
    script = """
import sys
import sfstream.cli.convert, sfstream.cli.info, sfstream.cli.simulate
assert not {"numpy", "streamz"} & set(sys.modules)
import sfstream.io.recordings.opening, sfstream.io.packets.files, sfstream.io.recordings.writing
sfstream.io.recordings.opening.open_recording(sys.argv[1], rate_hz=1e6).run()
assert not {"zarr", "sigmf", "scipy"} & set(sys.modules)
"""
    radio_iq(10).tofile(tmp_path / "a.cf32")
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "a.cf32"]).returncode == 0


@pytest.mark.parametrize("name", ["b.zarr", "b.sigmf-meta"])
def test_convert_keeps_what_was_listened_for(run, tmp_path, name):
    settings = {"gain_db": 30, "listening": {"freqs_hz": [868.1e6], "sfs": [7, 9], "implicit": None}}
    record(tmp_path / "a.zarr", [chunk_of(radio_iq(10))], settings=settings)
    run(f"convert a.zarr {name}")
    assert open_recording(name).settings == settings
    run(f"convert a.zarr {name} --freq 868.3M --force")
    assert open_recording(name).settings["listening"] == settings["listening"] | {"freqs_hz": [868.3e6]}
