"""Finding, opening and tuning a radio."""

import os
import subprocess
import sys

import numpy as np
import pytest

from sfstream import Channel, SfstreamError
from sfstream.io.radio import device as soapy_device
from sfstream.io.radio.source import Radio
from sfstream.io.radio.tuning import Band, choose_rate_hz


def devices(**environment):
    command = [sys.executable, "-m", "sfstream", "devices"]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_devices_prints_the_flag_that_selects_each_radio(bench, run_command):
    done = run_command("devices")
    assert done.out.split() == ["--device", "driver=sftest,serial=0", "sfstream", "test", "radio"]
    for device in (done.out.split()[1], ""):
        with Radio(device, Channel()) as radio:
            assert radio.settings["hardware"] == "sftest b210"


def test_devices_says_when_there_are_no_drivers(bench, tmp_path):
    done = devices(SOAPY_SDR_PLUGIN_PATH=str(tmp_path))
    assert done.returncode == 1 and "no driver modules" in done.stderr and "soapysdr-module-uhd" in done.stderr


def test_devices_says_when_there_are_no_bindings(tmp_path):
    done = devices(SFSTREAM_SOAPY_DIR=str(tmp_path))
    assert done.returncode == 1 and "apt install python3-soapysdr" in done.stderr


@pytest.mark.parametrize(
    ("tag", "advice"), [("399", "the Python they were built for, 3.99"), ("310", "3.10, which is too old for sfstream")]
)
def test_devices_says_when_the_bindings_are_for_another_python(tmp_path, tag, advice):
    (tmp_path / "SoapySDR.py").touch()
    (tmp_path / f"_SoapySDR.cpython-{tag}-x86_64-linux-gnu.so").touch()
    done = devices(SFSTREAM_SOAPY_DIR=str(tmp_path))
    assert done.returncode == 1 and f"cpython-{tag}" in done.stderr and advice in done.stderr
    assert ("Install sfstream with the Python" in done.stderr) == (tag == "399")


def test_a_b210_gets_gain_and_moves_its_own_oscillator_out_of_the_band(bench):
    with Radio(bench.device(), Channel()) as radio:
        assert (radio.rate_hz, radio.center_hz, radio.settings["gain_db"]) == (1e6, 433.92e6, 46)
    assert bench.events() == ["open", "rate 0 1000000", "frequency 0 433920000 468750", "gain 0 46", "close"]


@pytest.mark.parametrize(
    ("model", "asked_hz", "expected"),
    [("rtlsdr", None, (1.5e6, 312.5e3, 30)), ("hackrf", None, (2e6, 312.5e3, 48)), ("rtlsdr", 1e6, (1e6, 187.5e3, 30))],
)
def test_other_radios_are_tuned_beside_the_channel(bench, caplog, model, asked_hz, expected):
    with Radio(bench.device(model=model), Channel(), rate_hz=asked_hz) as radio:
        assert (radio.rate_hz, 433.92e6 - radio.center_hz, radio.settings["gain_db"]) == expected
    assert not caplog.text


def test_a_radio_that_ignores_the_oscillators_offset_is_tuned_beside_the_channel(bench, caplog):
    with Radio(bench.device(model="lime"), Channel()) as radio:
        assert (radio.rate_hz, 433.92e6 - radio.center_hz) == (2e6, 312.5e3)
    assert not caplog.text
    Radio(bench.device(model="lime"), Channel(), center_hz=433.92e6).close()
    assert caplog.text.count("DC spike") == 1


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"type": "b200"}, ["frames 256"]),
        ({"type": "b200", "num_recv_frames": 32}, ["frames 32"]),
        ({"type": "x300"}, []),
    ],
)
def test_a_b210_gets_more_receive_frames_unless_the_user_chose(bench, arguments, expected):
    Radio(bench.device(**arguments), Channel()).close()
    assert [event for event in bench.events() if event.startswith("frames")] == expected


@pytest.mark.parametrize(
    ("source", "lock_after", "warned"), [("external", 1, False), ("external", 1e9, True), ("internal", 1e9, False)]
)
def test_a_reference_that_does_not_lock_is_reported(bench, monkeypatch, caplog, source, lock_after, warned):
    monkeypatch.setattr(soapy_device, "LOCK_TIMEOUT_S", 0.3)
    Radio(bench.device(lock_after=lock_after), Channel(), clock_source=source).close()
    assert ("has not locked to its external reference" in caplog.text) == warned


def test_a_pluto_is_said_to_lose_samples_silently(bench, caplog):
    Radio(bench.device(model="plutosdr"), Channel()).close()
    assert "neither overflows nor time stamps" in caplog.text


def test_a_higher_gain_lowers_gain_reductions(bench):
    found = []
    for gain_db in range(49):
        with Radio(bench.device(model="sdrplay"), Channel(), gain_db=gain_db) as radio:
            assert radio.settings["gain_db"] == gain_db
        last = dict(event.split()[:2] for event in bench.events() if "GR " in event)
        found.append((int(last["IFGR"]), int(last["RFGR"])))
    assert (found[0], found[29], found[48]) == ((59, 9), (35, 4), (20, 0))
    assert (np.diff(found, axis=0) <= 0).all() and (np.diff(np.sum(found, axis=1)) == -1).all()


def test_elements_and_settings_are_set_from_python_and_again_after_reconnecting(bench):
    device = bench.device(model="sdrplay", faults="error@0.01")
    with Radio(device, Channel(), gain_db=0, gain_elements={"rfgr": 2}, driver_settings={"TAPS": 8}) as radio:
        assert radio.settings["gain_elements"] == {"IFGR": 59, "RFGR": 2} and radio.settings["gain_db"] == 7
        assert radio.settings["driver_settings"] == {"taps": "8"}
        next(chunk for chunk in radio.chunks() if chunk.resync)
    events = bench.events()
    assert {"RFGR 2", "taps 0 8"} <= set(events[events.index("close") :])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--setting", "biastee"], "not NAME=VALUE"),
        (["--gain-element", "VGA=loud"], "'loud'"),
        (["--gain", "VGA=8"], "--gain-element VGA=8"),
    ],
)
def test_malformed_elements_and_settings_are_refused_before_the_radio_is_opened(bench, run_command, words, message):
    done = run_command("live", "--device", bench.device(), *words)
    assert done.code == 2 and message in done.err and not bench.events()


def test_a_rate_with_no_room_beside_the_channel_is_used_with_a_warning(bench, caplog):
    with Radio(bench.device(model="rtlsdr"), Channel(), rate_hz=250e3) as radio:
        assert radio.center_hz == 433.92e6
    assert "DC spike" in caplog.text


def test_the_rate_is_read_back(bench, caplog):
    with Radio(bench.device(), Channel(), rate_hz=1.1e6) as radio:
        assert radio.rate_hz == 32e6 / 29
    assert "not at 1.1 MHz" in caplog.text


def test_the_ppm_correction_puts_a_carrier_where_it_belongs(bench):
    np.ones(100_000, np.complex64).tofile(bench.file)
    offsets_hz = []
    for ppm in (0, 12.5):
        with Radio(bench.device(ppm=12.5, length=1), Channel(), ppm=ppm, duration_s=0.1) as radio:
            iq = np.concatenate([chunk.iq for chunk in radio.chunks()])
        turn = np.angle(np.mean(iq[1:] * iq[:-1].conj(), dtype=complex))
        offsets_hz.append(radio.center_hz + turn / (2 * np.pi) * radio.rate_hz - 433.92e6)
    assert offsets_hz == pytest.approx([-5424, 0], abs=1)
    assert radio.rate_hz == pytest.approx(1_000_012.5, abs=0.01)


def test_the_commands_options_reach_the_driver(bench, run_command, tmp_path):
    words = ["--gain", 20, "--antenna", "tx/rx", "--channels", 1, "--clock-source", "external", "--rate", "2M"]
    done = run_command("record", tmp_path / "a.zarr", "--device", bench.device(), "--duration", 0.01, *words)
    assert done.code == 0
    assert {"gain 1 20", "antenna 1 TX/RX", "clock_source external", "rate 1 2000000"} <= set(bench.events())


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ("b210", {"gain_db": 80}, "0 to 76 dB of gain, not 80"),
        ("b210", {"antenna": "RX9"}, "no antenna 'RX9'; it offers TX/RX, RX2"),
        ("b210", {"rate_hz": 125e3}, "need a --rate of at least 250 kHz"),
        ("b210", {"center_hz": 435e6, "rate_hz": 1e6}, "need a --rate of at least 2.41 MHz"),
        ("b210", {"rate_hz": 1e12}, "at most 100 MHz"),
        ("b210", {"ppm": 5000}, "within 1000 ppm"),
        ("b210", {"rx_channels": (1, 1)}, "two different"),
        ("b210", {"duration_s": 0}, "above 0 s"),
        ("b210", {"driver_settings": {"biastee": True}}, "no setting 'biastee'; it offers taps"),
        ("b210", {"driver_settings": {"taps": 1.5}}, "a whole number, not '1.5'"),
        ("b210", {"driver_settings": {"taps": 65}}, "takes 1 to 64, not 65"),
        ("sdrplay", {"gain_elements": {"LNA": 3}}, "no gain element 'LNA'; it offers IFGR, RFGR"),
        ("sdrplay", {"gain_elements": {"IFGR": 3}}, "takes 20 to 59, not 3"),
        ("rtlsdr", {"rx_channels": (0, 1)}, "no receive channel 1"),
        ("rtlsdr", {"clock_source": "gpsdo"}, "no clock source"),
        ("rtlsdr", {"rate_hz": 500e3}, "cannot sample at 500 kHz.*900.001 kHz to 3.2 MHz"),
        ("rtlsdr", {"channels": Channel(2.4e9)}, "cannot tune to"),
        ("rtlsdr", {"channels": [Channel(433e6), Channel(440e6)]}, "samples at most 3.2 MHz"),
    ],
)
def test_impossible_settings_are_refused_and_the_radio_is_released(bench, model, settings, message):
    with pytest.raises(SfstreamError, match=message):
        Radio(bench.device(model=model), **{"channels": Channel()} | settings)
    assert bench.events().count("open") == bench.events().count("close")


def test_an_absent_driver_is_explained(bench):
    with pytest.raises(SfstreamError, match=r"cannot open 'driver=absent': no such radio.*libsftest"):
        Radio("absent", Channel())


def test_a_row_of_channels_keeps_the_dc_spike_between_two_of_them():
    band = Band(tuple(867.1e6 + 200e3 * step for step in range(8)), 125e3)
    assert band.centers_hz() == [867.8e6]
    assert choose_rate_hz([(0.9e6, 3.2e6)], band.ample_rate_hz(867.8e6), band.least_rate_hz(867.8e6)) == 2e6


def test_a_radio_with_only_odd_rates_gets_the_lowest_that_is_ample():
    assert choose_rate_hz([(rate, rate) for rate in (768e3, 1.536e6, 3.072e6)], 900e3, 250e3) == 1.536e6


def test_rate_and_centre_cover_the_side_branches(bench):
    channel = Channel(bandwidth_hz=125e3, max_ppm=200)  # carriers to 87 kHz off, on branches to 100 kHz
    with Radio(bench.device(model="rtlsdr"), channel) as radio:
        assert 100e3 + 62.5e3 <= abs(radio.center_hz - channel.freq_hz) <= 0.4 * radio.rate_hz - 162.5e3
