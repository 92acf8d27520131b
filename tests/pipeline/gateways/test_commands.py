"""`fuse` on recordings, and a radio's two receive channels."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from sfstream import SfstreamError, from_array, fuse_gateways, read_packets, to_zarr


def save_zarr(path, samples, start_s=None, rate_hz=250e3, center_hz=433.92e6):
    source = from_array(samples, rate_hz, center_hz)
    start_time = None if start_s is None else datetime(2025, 1, 1, tzinfo=UTC) + timedelta(seconds=start_s)
    to_zarr(source, path, integer=False).start_time = start_time
    source.run()
    return path


def test_recordings_differ_in_format_rate_centre_and_length(air):
    first, second = air.send(0.1, b"first"), air.send(1.0, b"second")
    raw = air.save("a.cf32", air.hear(1.3, -5))
    short = air.save("b.cs16", (air.hear(0.6, -5, 0.3).view(np.float32) * 1e5).astype(np.int16))
    beside = air.hear(2, -5, 0.7, rate_hz=600e3, offset_hz=-100e3)
    zarr = save_zarr(air.folder / "c.zarr", beside, rate_hz=600e3, center_hz=434.02e6)
    heard = air.heard("fuse", raw, short, zarr, "--rate", "250k", "--freq", "433.92M", *air.options)
    assert heard == [(first, 3), (second, 2)]


def test_rates_and_centres_can_be_given_for_each_recording(air):
    payload = air.send(0.1, b"each")
    files = air.save("a.cf32", air.hear(0.4, -5)), air.save("b.cf32", air.hear(0.4, -5, 0, 500e3, 80e3))
    words = ["--rate", "250k", "--rate", "500k", "--center-freq", "433.92M", "--center-freq", "433.84M"]
    assert air.heard("fuse", *files, *words, *air.options) == [(payload, 2)]


@pytest.mark.parametrize(("start_s", "late_s"), [(-3.2, 3.0), (0.9, 0.5)])
def test_start_times_count_only_when_over_a_second_apart(air, start_s, late_s):
    payload = air.send(0.1, b"timed")
    a = save_zarr(air.folder / "a.zarr", air.hear(0.4, 3), 0)
    b = save_zarr(air.folder / "b.zarr", air.hear(late_s + 0.4, -5, late_s), start_s)
    assert air.heard("fuse", a, b, *air.options, "-o", air.folder / "out.jsonl") == [(payload, 2)]
    (packet,) = read_packets(air.folder / "out.jsonl")
    assert packet.time_s == pytest.approx(0.1 + max(0, -start_s), abs=0.01)


def test_recordings_that_never_overlap_are_pointed_out(air, run_command):
    air.send(0.1, b"apart")
    files = [save_zarr(air.folder / f"{start_s}.zarr", air.hear(0.4, 0), start_s) for start_s in (0, 86400)]
    done = run_command("fuse", *files, *air.options, "--json")
    assert done.code == 0 and "0.zarr ends before" in done.err and done.out.count('"gateways": 1') == 2


def test_python_takes_paths_and_sources(air):
    payload = air.send(0.1, b"python")
    gateways = [
        save_zarr(air.folder / "a.zarr", air.hear(0.4, -5)),
        from_array(air.hear(0.4, -5), 250e3),
        str(air.bursts("c.bursts", air.hear(0.4, -5))),
    ]
    packets = fuse_gateways(gateways, air.channel)
    found = packets.sink_to_list()
    packets.run()
    assert [(packet.payload, packet.gateways) for packet in found] == [(payload, 3)]
    with pytest.raises(SfstreamError, match="given twice"):
        fuse_gateways([gateways[1], gateways[1]], air.channel)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a.cf32 a.cf32 --rate 1M", "a.cf32 is named twice"),
        ("a.cf32 c.cf32 --rate 1M", "c.cf32 does not exist"),
        ("a.cf32 c.bursts --rate 1M", "c.bursts does not exist"),
        ("a.cf32 b.cf32", "give --rate"),
        ("a.cf32 b.cf32 --rate 1M --rate 1M --rate 1M", "once for each of the 2 recordings"),
        ("a.cf32 b.cf32 --rate 1M --rate 100k", "b.cf32: 100000 samples a second cannot hold"),
        ("a.cf32 b.cf32 --rate 1M --freq 433.9M --freq 434M", "give --center-freq"),
        ("a.cf32 b.cf32 --rate 1M -o b.cf32 --force", "named twice"),
    ],
)
def test_bad_input_is_named(air, run_command, monkeypatch, words, message):
    monkeypatch.chdir(air.folder)
    for name in ("a.cf32", "b.cf32"):
        air.save(name, np.ones(1000, np.complex64))
    done = run_command("fuse", *words.split())
    assert (done.code, done.out) == (1, "") and message in done.err


def test_two_receive_channels_are_fused_live_replayed_and_as_bursts(air, soapy_driver):
    payload = air.send(0.1, b"two antennas")
    first, second = (air.save(name, air.hear(0.4, -8, rate_hz=1e6)) for name in ("0.cf32", "1.cf32"))
    recording, bursts = air.folder / "both.zarr", air.folder / "both.bursts"
    words = ["--device", f"sftest,speed=0,file={first},file1={second}", "--channels", "0,1", "--rate", "1M"]
    words += ["--duration", 0.4, "--record", recording, "--bursts", bursts]
    assert air.heard("live", *words, *air.options) == [(payload, 2)]
    assert air.heard("replay", recording, *air.options) == [(payload, 2)]
    assert air.heard("fuse", bursts) == [(payload, 2)]
