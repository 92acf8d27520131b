"""The command around the receiver. test_receiving.py decodes."""

import json
import signal
import subprocess

import numpy as np
import pytest
from terminal import PATIENCE_S, on_terminal, started, wait_for
from toy_pipelines import toy_pipeline

from sfstream import from_array
from sfstream.cli.running import Progress, run_with_status
from sfstream.io.packets.files import read_packets
from sfstream.io.recordings.zarr_writer import to_zarr
from sfstream.stream.operator import Operator


@pytest.fixture
def words(tmp_path):
    np.ones(600_000, np.complex64).tofile(tmp_path / "in.cf32")
    return ["replay", tmp_path / "in.cf32", "--rate", "1M", "--pipeline", toy_pipeline(tmp_path)]


def test_json_is_alone_on_standard_output(run_command, words):
    done = run_command(*words, "--json", "--start", 0.1, "--duration", 0.25, "--freq", "868.1M")
    packet = json.loads(done.out)
    assert done.code == 0 and done.err.startswith("Listening for SFusion and LoRa at 868.1 MHz: SF12, 250 kHz, sync")
    assert (bytes.fromhex(packet["payload"]), packet["freq_hz"]) == (b"250000", 868.1e6)


def test_the_channel_defaults_to_the_centre(run_command, words):
    assert json.loads(run_command(*words, "--json", "--center-freq", "915M").out)["freq_hz"] == 915e6


def test_several_channels_need_a_known_centre(run_command, words):
    done = run_command(*words, "--freq", "868.1M", "--freq", "868.3M")
    assert done.code == 1 and "give --center-freq" in done.err


def test_a_piped_table_has_no_control_codes(run_command, words):
    done = run_command(*words)
    assert '"600000"' in done.out and all(line.isprintable() for line in done.out.split("\n"))
    assert done.err.endswith("\n1 packet in 0.6 s of signal\n")


def test_a_terminal_shows_progress_and_keeps_it_out_of_the_pipe(words):
    piped, shown = on_terminal(*words, "--json")
    assert json.loads(piped)["payload"] == b"600000".hex()
    assert "87%" in shown and shown.endswith("\r\x1b[K1 packet in 0.6 s of signal\r\n")


def test_every_output_gets_the_packets_and_none_is_overwritten_unasked(run_command, words, tmp_path):
    first, second = tmp_path / "a.jsonl", tmp_path / "b.msgpack"
    second.write_text("precious")
    done = run_command(*words, "--output", first, "--output", second)
    assert done.code == 1 and "--force" in done.err
    assert not first.exists() and second.read_text() == "precious"
    assert run_command(*words, "--output", first, "--output", second, "--force").code == 0
    assert [packet.payload for path in (first, second) for packet in read_packets(path)] == [b"600000"] * 2


def test_even_force_does_not_overwrite_the_input(run_command, words):
    done = run_command(*words, "--output", words[1], "--force")
    assert done.code == 1 and "named twice" in done.err and words[1].stat().st_size == 4_800_000


@pytest.mark.parametrize(("command", "flag"), [("replay", "--bursts"), ("replay", "--output"), ("fuse", "--output")])
def test_even_force_does_not_overwrite_the_other_half_of_a_pair(run_command, tmp_path, command, flag):
    meta, data = tmp_path / "v.sigmf-meta", tmp_path / "v.sigmf-data"
    assert run_command("simulate", meta, "--sf", 7, "--gap", "10ms").code == 0
    before = data.read_bytes()
    done = run_command(command, meta, flag, data, "--force")
    assert done.code == 1 and "would replace the recording" in done.err and data.read_bytes() == before


def test_an_operators_error_ends_the_run_with_one_message(run_command, words, tmp_path):
    done = run_command(*words, "--pipeline", toy_pipeline(tmp_path, "divide_by_zero"))
    assert (done.code, done.out) == (1, "")
    (message,) = done.err.partition("sfstream: ")[2].splitlines()
    assert message.startswith("error: in or after divide_by_zero: ZeroDivisionError: division by zero (")


def test_the_librarys_warnings_reach_standard_error(run_command, words):
    np.full(1000, np.nan, np.complex64).tofile(words[1])
    done = run_command(*words, "--json")
    assert done.code == 0 and "\nsfstream: warning: " in done.err and "NaN" in done.err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_flushes_a_replay_that_waits_on_an_idle_pipe(tmp_path, number):
    marker = tmp_path / "running"
    words = ["replay", "-", "--format", "cs8", "--rate", "1M", "--pipeline", toy_pipeline(tmp_path, marker=marker)]
    with started(*words, "--json", stdin=subprocess.PIPE) as process:
        process.stdin.write("ab" * 2000)
        process.stdin.flush()
        wait_for(marker.exists, process)
        process.send_signal(number)
        assert process.wait(PATIENCE_S) == 128 + number
        assert int(bytes.fromhex(json.loads(process.stdout.read())["payload"])) == 2000
        said, name = process.stderr.read(), "Ctrl-C" if number == signal.SIGINT else "SIGTERM"
        assert f"\nFinishing the run; a second {name} aborts it.\n" in said and said.endswith(
            "stopped before the end\n"
        )


def test_a_second_signal_aborts_without_flushing(capfd):
    class impatient(Operator):
        def process(self, chunk):
            signal.raise_signal(signal.SIGINT)
            signal.raise_signal(signal.SIGINT)

        def flush(self):
            pytest.fail("flushed")

    impatient(source := from_array(np.ones(10), 1e6))
    with pytest.raises(KeyboardInterrupt):
        run_with_status(source, str, Progress())
    assert capfd.readouterr().err == "Finishing the run; a second Ctrl-C aborts it.\n"


@pytest.mark.parametrize(
    ("noted", "heard"), [(434.1e6, [434.1e6]), ([434e6, 434.2e6], [434e6, 434.2e6]), ("x", [433.9e6])]
)
def test_a_recording_that_notes_its_channels_needs_no_freq(run_command, tmp_path, noted, heard):
    source = from_array(np.ones(1000), 1e6, 433.9e6)
    to_zarr(source, tmp_path / "a.zarr", integer=False, settings={"freq_hz": noted})
    source.run()
    done = run_command("replay", tmp_path / "a.zarr", "--pipeline", toy_pipeline(tmp_path), "--json")
    assert sorted(json.loads(line)["freq_hz"] for line in done.out.splitlines()) == heard
