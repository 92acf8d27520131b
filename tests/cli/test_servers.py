"""Every command that reports packets can send them to a server."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from mosquitto_broker import HOST, Mosquitto, free_port

from sfstream.io.network import courier

LISTENING = ("--sf", 7, "--protocol", "lora")


@pytest.fixture
def recordings(run_command, tmp_path):
    paths = [tmp_path / "a.zarr", tmp_path / "b.zarr"]
    for path in paths:
        words = ("--text", "hi", "--snr", 5, "--gap", "50ms", "--channel", "ideal")
        assert run_command("simulate", path, *LISTENING, *words).code == 0
    return paths


@pytest.mark.parametrize(("command", "count"), [("replay", 1), ("replay", 2), ("fuse", 2)])
def test_the_broker_gets_what_json_prints(run_command, recordings, tmp_path, monkeypatch, command, count):
    monkeypatch.setattr(courier, "DRAIN_S", 1.0)
    absent = f"{HOST}:{free_port(socket.SOCK_DGRAM)}"
    with Mosquitto(tmp_path, ("me", "s3cret")) as broker:
        outputs = ("-o", broker.url("rx", "me:s3cret"), "-o", tmp_path / "out.jsonl", "--forward", absent)
        code, out, err = run_command(command, *recordings[:count], "--json", *outputs)
        printed = [json.loads(line) for line in out.splitlines()]
        assert code == 0 and printed and broker.packets(len(printed)) == printed
    assert (tmp_path / "out.jsonl").read_text() == out
    assert f"{absent}: dropped {len(printed)} of {len(printed)}" in err and "s3cret" not in err


@pytest.mark.parametrize("words", [["live"], ["replay"], ["replay", "a.cf32"], ["live", "--device"], []])
def test_a_url_in_the_wrong_place_keeps_its_password(run_command, words):
    done = run_command(*words, "mqtt://me:hunter2@127.0.0.1/topic")
    assert done.code == 1 and "after --output" in done.err and "hunter2" not in done.err + done.out


@pytest.mark.needs("/dev/full")
@pytest.mark.parametrize("words", [["--json"], []])
def test_a_full_disk_behind_standard_output_is_named(recordings, words):
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "sfstream", "replay", recordings[0], *words]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert done.returncode == 1 and "error: cannot write standard output: disk full" in done.stderr
    assert ".py" not in done.stderr
