"""`send`, through the test driver and through the packaged HackRF module."""

import io
import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from mosquitto_broker import wait_until

import sfstream
from sfstream import SfstreamError, plan, send

TUNING = {"freq_hz": 433.92e6, "gain_db": 20}
FLAGS = ("--freq", "433.92M", "--gain", 20)
SHORT = ("--sf", 7, "--protocol", "lora")


def transmitter(bench, **arguments):
    return bench.device(sent=bench.file.with_name("sent.cf32"), **arguments)


def sent(bench):
    path = bench.file.with_name("sent.cf32")
    return np.fromfile(path, np.complex64) if path.exists() else np.zeros(0, np.complex64)


def loss_db(samples, planned, rate_hz, offset_hz=0.0):
    """Of one sum in phase over the whole packet, against all the energy that was sent."""
    ideal = sfstream.modulate(planned, rate_hz).astype(complex)
    ideal *= np.exp(2j * np.pi * offset_hz / rate_hz * np.arange(len(ideal)))
    risen, samples = int(np.argmax(np.abs(samples) > 0)), samples.astype(complex)
    best = max(abs(np.vdot(ideal, samples[start:][: len(ideal)])) for start in range(max(0, risen - 8), risen + 1))
    return 10 * np.log10(np.vdot(samples, samples).real * len(ideal) / best**2)


def payloads(samples, rate_hz, sf=7):
    heard = samples + np.random.default_rng(1).normal(0, 0.05, 2 * len(samples)).view(complex)
    return [each.payload for each in sfstream.receive(sfstream.from_array(heard, rate_hz), sfstream.Channel(sf=sf))]


def is_silent(bench):
    events = bench.events()
    gains = [event for event in events if event.startswith("gain")]
    streams = [event.split()[0] for event in events if "activate" in event]
    return gains[-1] == "gain 0 0" and streams[-1] == "deactivate" and events[-1] == "close"


@pytest.mark.parametrize(
    ("settings", "driver"),
    [
        ({"sf": 9, "m": 2}, {}),
        ({"sf": 7, "m": 1, "paper": True, "sync_word": 0x34}, {"format": "CS16"}),
        ({"protocol": "ostinato", "sf": 8}, {"format": "CS8", "model": "hackrf"}),
        ({"protocol": "lora", "sf": 7, "bandwidth_hz": 500e3}, {"faults": "short@0:9+timeout@0.025:0.1"}),
    ],
)
def test_the_chips_waveform_reaches_the_air_whole_and_ends_in_zeros(bench, settings, driver):
    planned = plan("hello", **settings)
    assert send(planned, transmitter(bench, **driver), **TUNING) == 1
    assert loss_db(sent(bench), planned, 2e6) < 0.02
    assert not sent(bench)[-1000:].any() and {"end_burst", "deactivate 0", "gain 0 20"} <= set(bench.events())
    assert is_silent(bench)


def test_the_edges_are_soft_and_the_phase_never_steps(bench):
    send(plan("hello", sf=7, m=1, paper=True), transmitter(bench), **TUNING)
    assert np.abs(np.diff(np.abs(sent(bench)))).max() < 0.02
    packet = sent(bench)[np.abs(sent(bench)) > 0]
    assert np.abs(np.angle(packet[1:] / packet[:-1])).max() < 1.001 * np.pi * 250e3 / 2e6


def test_a_centre_beside_the_channel_and_a_crystal_error_are_allowed_for(bench):
    planned = plan("hello", sf=8, m=0)
    send(planned, transmitter(bench), **TUNING, center_hz=433.5e6, rate_hz=4e6, ppm=50)
    tuned_hz = round(433.5e6 / (1 + 50e-6))
    assert f"frequency 0 {tuned_hz} 0" in bench.events()
    assert loss_db(sent(bench), planned, 4e6 * (1 + 50e-6), 433.92e6 - tuned_hz * (1 + 50e-6)) < 0.02


@pytest.mark.parametrize("missing", ["--device", "--freq", "--gain"])
def test_nothing_is_radiated_on_a_default(bench, run_command, missing):
    flags = {"--device": transmitter(bench), "--freq": "433.92M", "--gain": 0}
    words = [word for flag, value in flags.items() if flag != missing for word in (flag, value)]
    done = run_command("send", "--text", "hi", "--region", "EU433", *words)
    assert done.code == 1 and f"give {missing}," in done.err
    name = {"--device": "device", "--freq": "freq_hz", "--gain": "gain_db"}[missing]
    with pytest.raises(SfstreamError, match="give"):
        send(plan("hi", freq_hz=433.92e6), **{"device": transmitter(bench), **TUNING, name: None})
    assert not bench.events()


@pytest.mark.parametrize(
    ("words", "driver", "cause"),
    [
        (["--region", "EU868"], {}, "goes outside"),
        (["--region", "CN470", "--freq", "480M", "--m", 5], {}, "dwell time"),
        (["--gain", 99], {}, "0 to 76 dB"),
        (["--rate", "125k"], {}, "--rate of at least"),
        (["--duty", "101%"], {}, "at most"),
        (["--interval", 0], {}, "above 0"),
        (["--tx-channel", 2], {}, "no transmit channel 2"),
        (["-o", "a.cf32"], {}, "uses no radio"),
        ([], {"model": "rtlsdr"}, "cannot transmit"),
    ],
)
def test_a_refusal_radiates_nothing(bench, run_command, words, driver, cause):
    done = run_command("send", "--text", "hi", "--device", transmitter(bench, **driver), *FLAGS, *words)
    assert done.code == 1 and cause in done.err and not len(sent(bench))


@pytest.mark.parametrize(
    ("settings", "options", "factor"),
    [({}, {}, 10), ({"region": "EU433"}, {"duty": 1, "interval_s": 0.05}, 10), ({}, {"duty": 0.05}, 20)],
)
def test_the_duty_cycle_is_kept_within_a_call_and_between_calls(bench, settings, options, factor):
    planned = plan("hello", "lora", sf=8, **settings)
    assert [send(planned, transmitter(bench), **TUNING, **options, repeat=count) for count in (2, 1)] == [2, 1]
    starts = [float(event.split()[1]) for event in bench.events() if event.startswith("time")]
    assert len(starts) == 3 and np.diff(starts).min() >= factor * planned.airtime_s


@pytest.mark.parametrize(
    "driver",
    [{"faults": "underflow@0.03"}, {"faults": "starve@0.03"}, {"faults": "stall@0.03:0.2", "model": "plutosdr"}],
)
def test_an_underflow_is_reported_and_the_next_packet_still_goes(bench, run_command, driver):
    words = ("--text", "hi", "--sf", 9, "--m", 0, "--repeat", 2, "--duty", "100%")
    done = run_command("send", "--device", transmitter(bench, **driver), *FLAGS, *words)
    assert done.code == 1 and "underflow in packet 1" in done.err and bench.events().count("end_burst") == 2
    assert "underflow in packet 2" not in done.err or "model" in driver  # by the clock, a busy computer counts too


@pytest.mark.parametrize(("fault", "cause"), [("error", "STREAM_ERROR"), ("unplug", "USB"), ("hang", "no samples")])
def test_a_failing_radio_is_left_silent(bench, run_command, fault, cause):
    done = run_command("send", "--text", "hi", *SHORT, "--device", transmitter(bench, faults=f"{fault}@0.03"), *FLAGS)
    assert done.code == 1 and cause in done.err and is_silent(bench)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_in_mid_packet_leaves_it_silent(bench, number):
    words = ["send", "--text", "hi", "--device", transmitter(bench, speed=1), *FLAGS, "--rate", "500k"]
    with subprocess.Popen([sys.executable, "-m", "sfstream", *map(str, words)], stderr=subprocess.PIPE) as process:
        wait_until(lambda: sent(bench).any(), 60)
        process.send_signal(number)
        assert b"Traceback" not in process.stderr.read() and process.wait() == 128 + number
    assert is_silent(bench) and "end_burst" in bench.events() and not sent(bench)[-1000:].any()


@pytest.mark.parametrize(
    ("words", "lines"),
    [(["--text", "-"], b"one\r\n\n" + b"x" * 9000 + b"\ntwo"), (["--hex", "-"], b"6f6e65\nzz\n74 77 6f\n")],
)
def test_each_line_is_a_packet_and_a_bad_one_stops_nothing(bench, run_command, monkeypatch, words, lines):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(lines)))
    done = run_command("send", *words, *SHORT, "--device", transmitter(bench), *FLAGS, "--duty", "100%")
    assert done.code == 1 and "1 line could not be sent" in done.err
    assert payloads(sent(bench), 2e6) == [b"one", b"two"]


@pytest.mark.parametrize("name", ["a.zarr", "a.sigmf-meta", "a.cs8", "a.cf32"])
@pytest.mark.parametrize("mode", [SHORT, ("--sf", 8, "--m", 1, "--implicit", "--node", 7, "--center-freq", "433.8M")])
def test_the_command_that_it_prints_receives_a_file(run_command, tmp_path, name, mode):
    done = run_command("send", "--text", "hi", *mode, "-o", tmp_path / name, "--repeat", 2, "--interval", 0.5)
    words = done.err.splitlines()[-1].split()[1:]
    first, second = map(json.loads, run_command(*words, "--json").out.splitlines())
    assert first["payload"] == second["payload"] == b"hi".hex()
    assert second["time_s"] - first["time_s"] == pytest.approx(0.5, abs=1e-4)


def test_a_recording_from_python_needs_no_options(run_command, tmp_path):
    assert send([plan(text, sf=9, m=1) for text in ("one", "two")], path=tmp_path / "a.zarr") == 2
    heard = [
        json.loads(line)["payload"] for line in run_command("replay", tmp_path / "a.zarr", "--json").out.splitlines()
    ]
    assert heard == [b"one".hex(), b"two".hex()]
    with pytest.raises(SfstreamError, match="already exists"):
        send(plan("x"), path=tmp_path / "a.zarr")


def test_a_hackrf_sends_each_packet_to_its_end_and_is_left_off(packaged):
    words = ["send", "--text", "hello", "--sf", 9, "--m", 1, "--device", "hackrf", "--freq", "433.92M", "--gain", 30]
    words += ["--setting", "bias_tx=true", "--repeat", 2, "--duty", "100%"]
    done = packaged.sfstream("hackrf", *words, STAND_IN_SENT=packaged.file.with_name("sent.cf32"))
    assert done.returncode == 0, done.stderr
    assert {"txvga 16", "amp 1", "bias 1"} <= set(packaged.events())
    assert {"txvga": 0, "amp": 0, "bias": 0, "transmitting": 0}.items() <= packaged.state().items()
    on = np.flatnonzero(sent(packaged))
    halves = np.split(sent(packaged), [on[np.argmax(np.diff(on))] + 1000])
    assert max(loss_db(half, plan("hello", sf=9, m=1), 2e6) for half in halves) < 0.02
