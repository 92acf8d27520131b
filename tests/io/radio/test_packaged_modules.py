"""The RTL-SDR, HackRF and Airspy modules that the system's packages install, over tools/vendor_stand_in.cpp."""

import json
import tomllib

import numpy as np
import pytest
from project import ROOT

from sfstream.io.recordings.opening import open_recording


def record(packaged, attached, device, *words, **variables):
    path = packaged.file.with_name("a.zarr")
    return packaged.sfstream(attached, "record", path, "--device", device, "--duration", 0.01, *words, **variables)


def test_an_rtlsdr_receives_a_packet_at_minus_33_db(packaged):
    # The scale puts the noise near -20 dBFS.
    length_s = packaged.play_packet(-33, lead_s=0.5, rate_hz=1.5e6, scale=0.001, m=4, payload=b"hi")
    done = packaged.sfstream("rtlsdr", "live", "--device", "rtlsdr", "--duration", length_s, "--json")
    packet = json.loads(done.stdout)
    assert (done.returncode, bytes.fromhex(packet["payload"]), packet["verified"]) == (0, b"hi", True)
    assert "0 overflows, 0 reconnects, 0.000 s lost" in done.stderr


def test_an_rtlsdr_prints_a_meshtastic_message_and_keeps_no_key(packaged, tmp_path, run_command):
    vectors = (ROOT / "tests/payloads/vectors.jsonl").read_text().splitlines()
    url = tomllib.loads((ROOT / "tests/payloads/keys.toml").read_text())["meshtastic"]["shared"]
    mode = {"protocol": "lora", "sf": 11, "cr": 5, "sync_word": 0x2B}
    length_s = packaged.play_packet(
        -10, 0.5, 0.3, 1.5e6, 0.01, bytes.fromhex(json.loads(vectors[0])["payload"]), **mode
    )
    words = ["live", "--device", "rtlsdr", "--preset", "meshtastic", "--region", "EU868", "--duration", length_s]
    words += ["--keys", url, "--record", tmp_path / "a.zarr"]
    done = packaged.sfstream("rtlsdr", *words, STAND_IN_FILE_FREQ=869.525e6)
    assert done.returncode == 0 and 'to all on LongFast, 2 hops: "Grüße vom Berg' in done.stdout
    assert url[30:50] not in done.stderr + (tmp_path / "a.zarr/zarr.json").read_text()
    assert "Grüße vom Berg" in run_command("replay", tmp_path / "a.zarr").out


@pytest.mark.parametrize(
    ("radio", "rate_hz", "buffer", "gains"),
    [
        ("rtlsdr", 1.5e6, 131_072, {"manual_gain": 1, "tuner_gain": 300}),
        ("hackrf", 2e6, 131_072, {"amp": 0, "lna": 32, "vga": 16}),
        ("airspy", 2.5e6, 65_536, {"lna": 9, "mixer": 9, "vga": 9}),
    ],
)
def test_the_defaults_record_every_sample_in_its_place(packaged, tmp_path, radio, rate_hz, buffer, gains):
    air, count = packaged.play_noise(1.5), 500_000
    # Slowed, since the Airspy's buffers last only 0.2 s, and a busy computer may stall for that long.
    words = ["record", tmp_path / "a.zarr", "--duration", count / rate_hz]
    done = packaged.sfstream(radio, *words, STAND_IN_SPEED=0.25, STAND_IN_FILE_FREQ=433_607_500)
    assert done.returncode == 0 and done.stderr.endswith("0 overflows, 0 reconnects, 0.000 s lost\n")
    assert packaged.state() == {"rate": rate_hz, "frequency": 433_607_500} | gains
    chunks = list(open_recording(tmp_path / "a.zarr").chunks())
    iq = np.concatenate([chunk.iq for chunk in chunks])
    assert len(iq) == chunks[-1].start + len(chunks[-1].iq) == count
    # A module discards the buffers that arrive before the first read.
    assert min(np.abs(iq - air[skipped:][:count]).max() for skipped in range(0, 4 * buffer, buffer)) < 2**-7


@pytest.mark.parametrize(
    ("radio", "device", "words", "expected"),
    [
        ("rtlsdr", "rtlsdr,biastee=true", ["--setting", "direct_samp=2"], {"direct_sampling": 2}),
        (
            "hackrf",
            "hackrf",
            ["--setting", "bias_tx=on", "--gain-element", "amp=14,LNA=8", "--gain-element", "VGA=4", "--rate", "2.4M"],
            {"amp": 1, "lna": 8, "vga": 4, "rate": 2.4e6},
        ),
        (
            "airspy",
            "airspy,biastee=1",
            ["--gain", 30, "--gain-element", "VGA=5dB"],
            {"lna": 10, "mixer": 10, "vga": 5},
        ),
    ],
)
def test_settings_and_gain_elements_reach_the_hardware(packaged, tmp_path, radio, device, words, expected):
    done = record(packaged, radio, device, *words)
    assert done.returncode == 0 and "warning" not in done.stderr
    assert "bias 1" in packaged.events() and (expected | {"bias": 0}).items() <= packaged.state().items()
    assert "true" in open_recording(tmp_path / "a.zarr").settings["driver_settings"].values()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--setting", "bias=true"], "no setting 'bias'; it offers direct_samp, offset_tune, iq_swap"),
        (["--setting", "biastee=maybe"], "true or false, not 'maybe'"),
        (["--setting", "direct_samp=3"], "no value '3'; it offers 0, 1, 2"),
    ],
)
def test_what_a_driver_would_ignore_is_an_error(packaged, words, message):
    done = record(packaged, "rtlsdr", "rtlsdr", *words)
    assert done.returncode == 1 and message in done.stderr and not packaged.events()


def test_another_drivers_setting_in_the_device_string_gets_a_warning(packaged):
    done = record(packaged, "hackrf", "hackrf,biastee=true,hackrf=0")
    assert done.returncode == 0 and done.stderr.count("warning") == 1 and "it offers bias_tx" in done.stderr
    assert "bias" not in packaged.state()


def test_a_rate_that_an_airspy_only_repeats_is_replaced_by_one_that_it_lists(packaged, tmp_path):
    done = record(packaged, "airspy", "airspy", "--rate", "2M")
    assert done.returncode == 0 and "samples at 2.5 MHz, not at 2 MHz: it offers 10 MHz, 2.5 MHz" in done.stderr
    assert open_recording(tmp_path / "a.zarr").rate_hz == packaged.state()["rate"] == 2.5e6


SWEEP = """
import os, sys
from sfstream import Channel, Radio
for gain_db in range(int(sys.argv[1]) + 1):
    with open(os.environ["STAND_IN_LOG"], "a") as log:
        print("asked", gain_db, file=log)
    Radio("", Channel(), gain_db=gain_db).close()
"""


@pytest.mark.parametrize(("radio", "highest_db", "reached_db"), [("hackrf", 116, 108), ("airspy", 45, 45)])
def test_a_higher_gain_never_gives_the_hardware_less(packaged, radio, highest_db, reached_db):
    assert packaged.python(radio, "-c", SWEEP, highest_db).returncode == 0
    totals = []
    for opening in packaged.log.read_text().split("asked ")[1:]:
        state = dict(map(str.split, opening.splitlines()[1:]))
        totals.append(sum(int(state.get(name, 0)) for name in ("lna", "mixer", "vga")) + 14 * int(state.get("amp", 0)))
    assert totals == sorted(totals) and (len(totals), totals[0], totals[-1]) == (highest_db + 1, 0, reached_db)


@pytest.mark.parametrize("radio", ["rtlsdr", "hackrf", "airspy"])
def test_a_radio_that_is_not_attached_gets_advice(packaged, radio):
    done = record(packaged, "none", radio)
    assert done.returncode == 1 and "no such radio" in done.stderr and "check its cable" in done.stderr


def test_a_radio_that_is_listed_but_will_not_open_gets_advice(packaged):
    done = record(packaged, "rtlsdr", "rtlsdr", STAND_IN_BUSY=1)
    assert done.returncode == 1 and "Unable to open" in done.stderr and "no other program holds it" in done.stderr
    assert "no such radio" not in done.stderr
