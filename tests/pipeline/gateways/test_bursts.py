"""Bursts, from a gateway's `--bursts` to the host."""

import json
import os
import subprocess
import sys
import threading
from itertools import pairwise
from pathlib import Path

import msgpack
import numpy as np
import pytest

from sfstream import fuse_gateways, load_pipeline
from sfstream.io.bursts.reader import Piece, read_bursts
from sfstream.io.bursts.writer import quantised
from sfstream.pipeline.receiving import receive_with_excerpts
from sfstream.rx.detection import dechirp

FROZEN = Path(__file__).parent / "frozen/version1.bursts"
PATIENCE_S = 120


def messages(path):
    with path.open("rb") as file:
        return list(msgpack.Unpacker(file))


def packed(values):
    return b"".join(map(msgpack.packb, values))


def test_version_1_stays_readable(air):
    assert air.heard("fuse", FROZEN) == [(b"v1", 1)]


def test_bursts_and_recordings_mix(air):
    sent = [air.send(0.3, b"lora"), air.send(3.5, b"sfusion", "sfusion", m=1)]
    a, b = air.bursts("a.bursts", air.hear(5, -10)), air.bursts("b.dat", air.hear(5, -10, 0.9))
    assert air.heard("fuse", a, b) == [(payload, 2) for payload in sent]
    recording = air.save("c.cf32", air.hear(5, -10, 0.5))
    assert air.heard("fuse", a, recording, b, "--rate", "250k") == [(payload, 3) for payload in sent]
    assert a.stat().st_size < 0.5 * 5 * 250e3 * 2  # of the whole recording at the same precision


def test_each_channel_reaches_its_own_receiver(air, run_command):
    sent = [air.send(0.1, b"seven", sf=7), air.send(0.3, b"eight")]
    only_eight, both = air.bursts("a.bursts", air.hear(0.6, 0)), air.folder / "b.bursts"
    recording = air.save("b.cf32", air.hear(0.6, 0))
    assert run_command("replay", recording, "--rate", "250k", "--bw", "125k", "--sf", "7,8", "--bursts", both).code == 0
    assert air.heard("fuse", only_eight, both) == [(sent[1], 2), (sent[0], 1)]
    done = run_command("fuse", only_eight, both, "--bw", "125k", "--sf", 7)
    assert done.code == 1 and "a.bursts holds bursts of SF8" in done.err


def test_a_packet_right_after_lost_samples_is_sent(air):
    air.send(0.52, b"after", sf=7)
    samples = air.hear(1, 0)
    source = air.source(air.chunks(samples[:125_000]) + air.chunks(samples[125_000:], 125_000, resync=True))
    (excerpts,) = receive_with_excerpts(source, [air.channel], load_pipeline())[1][air.channel]
    items = excerpts.sink_to_list()
    source.run()
    assert all(a.start + len(a.iq) <= b.start for a, b in pairwise(items))
    sent = np.zeros(300_000, bool)
    for item in items:
        sent[item.start : item.start + len(item.iq)] = item.iq != 0
    assert sent[130_000:140_000].all() and not sent[:100_000].any()


def test_rounding_adds_under_a_thousandth_of_the_noise(air):
    samples = air.hear(0.03, None)
    values = quantised(samples)
    error = Piece(None, 0, 0, values["iq"], values["scale"]).iq - samples
    assert 0 < np.var(error) < 1e-3 * np.var(samples)


def test_an_hour_of_silence_is_not_dechirped(air, monkeypatch):
    header, *rest = messages(FROZEN)
    beats = [{"channel": 0, "port": 0, "start": second * 250_000} for second in range(2, 3600)]
    later = [message | {"start": message["start"] + 3600 * 250_000} for message in rest]
    (air.folder / "long.bursts").write_bytes(packed([header, *rest, *beats, *later]))
    counts, compress = [], dechirp.compress
    monkeypatch.setattr(dechirp, "compress", lambda samples, sf: counts.append(len(samples)) or compress(samples, sf))
    assert air.heard("fuse", air.folder / "long.bursts") == [(b"v1", 1)] * 2
    assert 0 < sum(counts) / 250e3 < 2


def test_bursts_go_through_standard_output_and_input(air):
    payload = air.send(0.1, b"piped")
    other, sfstream = air.bursts("b.bursts", air.hear(0.4, 0)), [sys.executable, "-m", "sfstream"]
    words = ["replay", air.save("a.cf32", air.hear(0.4, 0)), "--rate", "250k", *air.options, "--bursts", "-"]
    gateway = subprocess.run([*sfstream, *map(str, words)], capture_output=True, check=True)
    assert b"piped" in gateway.stderr
    host = subprocess.run([*sfstream, "fuse", "-", other, "--json"], input=gateway.stdout, capture_output=True)
    packet = json.loads(host.stdout)
    assert (host.returncode, packet["payload"], packet["gateways"]) == (0, payload.hex(), 2)


@pytest.mark.parametrize("sends_header", [True, False])
def test_a_silent_gateway_is_left_behind_and_its_stale_packet_is_not_repeated(air, caplog, sends_header):
    first, second = air.send(0.1, b"both"), air.send(4.0, b"only the late one")
    prompt = air.bursts("a.bursts", air.hear(2.5, [0, None]))
    header, *rest = messages(air.bursts("b.bursts", air.hear(4.4, 0)))
    pipe, reported = air.folder / "pipe", threading.Event()
    os.mkfifo(pipe)

    def gateway():
        with pipe.open("wb", buffering=0) as file:
            file.write(packed([header] * sends_header))
            reported.wait(PATIENCE_S)
            file.write(packed([header] * (not sends_header) + rest))

    threading.Thread(target=gateway, daemon=True).start()
    packets = fuse_gateways([prompt, pipe], air.channel, timeout_s=0.2)
    found = packets.sink_to_list()
    packets.sink(lambda packet: reported.set())
    packets.run()
    assert [(packet.payload, packet.gateways) for packet in found] == [(first, 1), (second, 1)]
    assert "pipe has been silent for 0.2 s" in caplog.text


PIECE = {"channel": 0, "port": 0, "start": 10**6, "scale": 1.0, "iq": b"\1\2"}


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        (b"\xc1", "malformed message at byte"),
        (b"\xdd\xff\xff\xff\xff", "malformed message at byte"),
        (packed([[1, 2]]), "not a map"),
        (packed([PIECE | {"iq": bytes(200_000)}]), "oversized message"),
        (packed([[[[0] * 250] * 250] * 3]), "oversized message"),
        (packed([PIECE | {"iq": bytes(40_000)}]), "more than 16384 samples"),
        (packed([PIECE | {"iq": b"\1"}]), "last sample is cut off"),
        (packed([PIECE | {"scale": float("nan")}]), "nan as its scale"),
        (packed([PIECE | {"channel": 1}]), "1 as its channel"),
        (packed([PIECE | {"port": -1}]), "-1 as its port"),
        (packed([PIECE | {"start": 2**63}]), "as its start"),
        (packed([PIECE | {"start": 0}]), "goes back in time"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_refused_and_what_came_before_is_kept(tmp_path, run_command, tail, message):
    (tmp_path / "bad.bursts").write_bytes(FROZEN.read_bytes() + tail)
    done = run_command("fuse", tmp_path / "bad.bursts", "--json")
    assert done.code == 1 and message in done.err and "bad.bursts" in done.err
    assert json.loads(done.out)["payload"] == b"v1".hex()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2 of their format"),
        ({"format": "sfstream-packets"}, "holds no bursts"),
        ({"channels": []}, "lists no channel"),
        ({"channels": [{"sf": 7}]}, "it has no protocols"),
        ({"ports": 10**6}, "as its ports"),
    ],
)
def test_a_bad_header_is_refused(tmp_path, run_command, change, message):
    (tmp_path / "bad.bursts").write_bytes(packed([messages(FROZEN)[0] | change]))
    done = run_command("fuse", FROZEN, tmp_path / "bad.bursts")
    assert (done.code, done.out) == (1, "") and message in done.err


def test_unknown_keys_are_ignored_and_a_cut_off_message_is_dropped(tmp_path, caplog):
    newer = [message | {"note": "new"} for message in messages(FROZEN)]
    (tmp_path / "new.bursts").write_bytes(packed([*newer, PIECE])[:-1])
    assert list(read_bursts(tmp_path / "new.bursts")) == list(read_bursts(FROZEN))
    assert "cut off" in caplog.text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--bursts old.bursts", "already exists"),
        ("--bursts a.cf32 --force", "named twice"),
        ("--bursts - --json", "both need standard output"),
        ("old.bursts --bursts new.bursts", "takes one recording"),
    ],
)
def test_bursts_overwrite_nothing(air, run_command, monkeypatch, words, message):
    monkeypatch.chdir(air.folder)
    air.save("a.cf32", np.ones(1000, np.complex64))
    Path("old.bursts").write_text("kept")
    done = run_command("replay", "a.cf32", "--rate", "1M", *words.split())
    assert done.code == 1 and message in done.err and Path("old.bursts").read_text() == "kept"
