"""Finding, opening and tuning a radio."""

import os
import subprocess
import sys

import numpy as np
import pytest

from sfstream import Channel, SfstreamError
from sfstream.sources.soapy import Radio
from sfstream.sources.soapy_tuning import Band, choose_rate_hz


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


def test_devices_says_when_the_bindings_are_for_another_python(tmp_path):
    (tmp_path / "SoapySDR.py").touch()
    (tmp_path / "_SoapySDR.cpython-27-x86_64-linux-gnu.so").touch()
    done = devices(SFSTREAM_SOAPY_DIR=str(tmp_path))
    assert done.returncode == 1 and "cpython-27" in done.stderr and "the Python they were built for" in done.stderr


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
