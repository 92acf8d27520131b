import errno
import json
import os
import re
import signal
from datetime import UTC, datetime

import numpy as np
import pytest
import zarr
from terminal import PATIENCE_S, on_terminal, started, wait_for
from toy_pipelines import toy_pipeline

from sfstream import Channel
from sfstream.io.packets.files import read_packets
from sfstream.io.radio.source import Radio
from sfstream.io.recordings.opening import open_recording
from sfstream.pipeline.receiving import receive


def payloads(output):
    return [bytes.fromhex(json.loads(line)["payload"]) for line in output.splitlines()]


def test_record_keeps_integers_gaps_settings_and_the_start_time(bench, run_command, tmp_path):
    air, before = bench.play_noise(0.3), datetime.now(UTC)
    device = bench.device(faults="overflow@0.1:0.02")
    done = run_command("record", tmp_path / "a.zarr", "--device", device, "--duration", 0.3)
    assert done.code == 0 and done.err.endswith("280000 samples in 0.3 s, 1 overflow, 0 reconnects, 0.020 s lost\n")
    recording = open_recording(tmp_path / "a.zarr")
    assert (recording.rate_hz, recording.center_hz, recording.settings["gain_db"]) == (1e6, 433.92e6, 46)
    assert before <= recording.start_time <= datetime.now(UTC)
    assert next(recording.blocks()).pairs.dtype == np.int16
    chunks = list(recording.chunks())
    assert sum(len(chunk.iq) for chunk in chunks) == 280_000
    for chunk in chunks:
        assert np.abs(chunk.iq - air[chunk.start :][: len(chunk.iq)]).max() < 2**-15


def test_record_remembers_its_channels(bench, run_command, tmp_path):
    words = ["--device", bench.device(), "--duration", 0.01, "--freq", "434M", "--bw", "125k"]
    assert run_command("record", tmp_path / "a.zarr", *words).code == 0
    assert open_recording(tmp_path / "a.zarr").settings["listening"] == {"freqs_hz": [434e6], "bandwidth_hz": 125e3}


def test_two_channels_are_recorded_as_two_ports(bench, run_command, tmp_path):
    run_command("record", tmp_path / "a.zarr", "--device", bench.device(), "--channels", "0,1", "--duration", 0.1)
    assert [(chunk.port, len(chunk.iq)) for chunk in open_recording(tmp_path / "a.zarr").chunks()] == [
        (0, 100_000),
        (1, 100_000),
    ]


@pytest.mark.parametrize("command", [["record"], ["live", "--record"]])
def test_an_existing_recording_is_refused_before_the_radio_is_opened(bench, run_command, tmp_path, command):
    (tmp_path / "a.zarr").mkdir()
    done = run_command(*command, tmp_path / "a.zarr", "--device", bench.device())
    assert done.code == 1 and "--force" in done.err and not bench.events()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_flushes_everything_and_prints_a_summary(bench, tmp_path, number):
    marker = tmp_path / "running"
    words = ["--pipeline", toy_pipeline(tmp_path, marker=marker), "--record", tmp_path / "a.zarr"]
    words += ["--output", tmp_path / "a.jsonl"]
    with started("live", "--device", bench.device(speed=1), "--json", *words) as process:
        wait_for(marker.exists, process)
        process.send_signal(number)
        out, err = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == 0 and err.splitlines()[-1].startswith("1 packet in ")
    count = open_recording(tmp_path / "a.zarr").sample_count
    assert payloads(out) == [packet.payload for packet in read_packets(tmp_path / "a.jsonl")] == [b"%d" % count]
    assert bench.events()[-1] == "close"


def test_what_is_held_back_is_reported_while_the_radio_is_away(bench, tmp_path):
    with Radio(bench.device(faults="unplug@0.25:600"), Channel()) as radio:
        packets = receive(radio, Channel(), toy_pipeline(tmp_path))
        heard = packets.sink_to_list()
        packets.sink(lambda packet: radio.stop())
        radio.run()
    assert [packet.payload for packet in heard] == [b"250000"]


def test_an_operators_error_releases_the_radio(bench, run_command, tmp_path):
    done = run_command(
        "live", "--device", bench.device(speed=1), "--pipeline", toy_pipeline(tmp_path, "divide_by_zero")
    )
    assert done.code == 1 and "ZeroDivisionError" in done.err and bench.events()[-1] == "close"


def test_a_terminal_gets_a_status_line(bench, tmp_path):
    bench.play_noise(0.3)
    words = ["--device", bench.device(), "--duration", 0.3, "--pipeline", toy_pipeline(tmp_path), "--json"]
    piped, shown = on_terminal("live", *words)
    assert payloads(piped) == [b"300000"]
    assert "level -20 dBFS  clipping 0.0%  overflows 0  load " in shown


@pytest.fixture
def disk_full_at_second_chunk(monkeypatch):
    store = zarr.storage.LocalStore.set

    async def store_until_full(self, key, value):
        if key == "iq0/c/1/0":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        await store(self, key, value)

    monkeypatch.setattr(zarr.storage.LocalStore, "set", store_until_full)


def test_a_full_disk_ends_the_recording_but_not_reception(bench, run_command, tmp_path, disk_full_at_second_chunk):
    length_s = bench.play_packet(-10, lead_s=1, sf=8, m=2)
    words = ["--duration", length_s, "--record", tmp_path / "a.zarr", "--force", "--sf", 8, "--json"]
    done = run_command("live", "--device", bench.device(), *words)
    assert payloads(done.out) == [b"over the air"] and done.err.count("reception goes on") == 1
    assert done.code == 1 and "error: cannot write" in done.err.splitlines()[-1]
    kept = np.concatenate([chunk.iq for chunk in open_recording(tmp_path / "a.zarr").chunks()])
    assert len(kept) == 2**18 and np.abs(kept - np.fromfile(bench.file, np.complex64, 2**18)).max() < 2**-15


def test_a_full_disk_ends_a_run_that_only_records(bench, run_command, tmp_path, disk_full_at_second_chunk):
    done = run_command("record", tmp_path / "a.zarr", "--device", bench.device(), "--duration", 2)
    assert done.code == 1 and "No space left" in done.err
    assert 2**19 <= int(re.search(r"(\d+) samples in", done.err)[1]) < 1_000_000


@pytest.mark.parametrize(("model", "rate_hz"), [("b210", 1e6), ("rtlsdr", 1.5e6), ("hackrf", 2e6)])
def test_live_decodes_beside_a_dc_spike_and_so_does_its_recording(bench, run_command, tmp_path, model, rate_hz):
    length_s = bench.play_packet(-12, rate_hz=rate_hz, sf=8, m=2)
    words = ["--device", bench.device(model=model, dc=0.2), "--duration", length_s, "--record", tmp_path / "a.zarr"]
    assert payloads(run_command("live", *words, "--sf", 8, "--json").out) == [b"over the air"]
    assert payloads(run_command("replay", tmp_path / "a.zarr", "--sf", 8, "--json").out) == [b"over the air"]


@pytest.mark.parametrize("at_s", [0.7, 2.0])
def test_a_packet_of_several_seconds_survives_losing_20_ms(bench, run_command, at_s):
    length_s = bench.play_packet(-25, m=3)
    words = ["--device", bench.device(faults=f"overflow@{at_s}:0.02"), "--duration", length_s, "--json"]
    done = run_command("live", *words)
    assert length_s > 3 and "1 overflow" in done.err
    assert payloads(done.out) == [b"over the air"] and json.loads(done.out)["verified"]


@pytest.mark.parametrize("settings", [{"sf": 8, "m": 2}, {"sf": 12, "m": 1}, {"sf": 12, "protocol": "lora"}])
def test_a_packet_is_reported_within_a_second_of_signal_after_its_end(bench, settings):
    length_s, channel = bench.play_packet(-10, trail_s=2, **settings), Channel(sf=settings["sf"])
    with Radio(bench.device(), channel, duration_s=length_s) as radio:
        reported_s = receive(radio, channel).map(lambda packet: radio.health.samples / 1e6).sink_to_list()
        radio.run()
    assert len(reported_s) == 1 and reported_s[0] - (length_s - 2) < 1


def test_a_live_scan_names_the_network_and_the_time_it_covered(bench, run_command):
    length_s = bench.play_packet(-5, sf=8, m=1)
    words = ["--device", bench.device(), "--rate", "1M", "--center-freq", "868M", "--duration", length_s, "--json"]
    done = run_command("scan", *words)
    assert payloads(done.out) == [b"over the air"]
    assert "covered 100% of the time" in done.err and "--sf 8 --bw 250k" in done.err
