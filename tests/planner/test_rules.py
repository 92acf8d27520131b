import pytest

from sfstream.planner import plan
from sfstream.support.errors import SfstreamError

EU868 = {"chip": "sx1276", "region": "EU868", "bandwidth_hz": 125e3, "sf": 10}
US915 = {"chip": "sx1276", "region": "US915", "freq_hz": 915e6}


def warns(words, **settings):
    return any(words in warning for warning in plan(b"abc", **settings).warnings)


@pytest.mark.parametrize(
    ("settings", "duty"),
    [
        ({"region": "eu433"}, 0.1),
        (EU868 | {"freq_hz": 864e6}, 0.001),
        (EU868 | {"freq_hz": 868.1e6}, 0.01),
        (EU868 | {"freq_hz": 869e6}, 0.001),
        (EU868 | {"freq_hz": 869.525e6}, 0.1),
        (US915 | {"bandwidth_hz": 500e3}, 1),
        ({"power_dbm": 20}, 0.01),
        ({"power_dbm": 20, "region": "EU433"}, 0.01),
    ],
)
def test_least_interval(settings, duty):
    planned = plan(b"abc", **settings)
    assert planned.least_interval_s == pytest.approx(planned.airtime_s / duty)


def test_no_region_no_interval():
    assert plan(b"abc").least_interval_s is None


@pytest.mark.parametrize(("bandwidth_hz", "window_s"), [(125e3, 20), (250e3, 10)])
def test_the_least_interval_keeps_the_dwell_time(bandwidth_hz, window_s):
    planned = plan(b"abc", sf=7, m=1, bandwidth_hz=bandwidth_hz, **US915)
    packets = round(window_s / planned.least_interval_s)
    assert packets * planned.airtime_s <= 0.4 < (packets + 1) * planned.airtime_s


@pytest.mark.parametrize(
    ("words", "settings", "change"),
    [
        ("goes outside", {"region": "EU433"}, {"freq_hz": 433e6}),
        ("goes outside", {"region": "EU433"}, {"freq_hz": 434.7e6}),
        ("goes outside", EU868 | {"freq_hz": 868.5e6}, {"bandwidth_hz": 250e3}),
        ("goes outside", {"region": "EU433", "freq_hz": 433.92e6}, {"region": "EU868"}),
        ("EIRP", {"region": "EU433", "antenna_gain_dbi": 2.15}, {"antenna_gain_dbi": 3}),
        ("EIRP", EU868 | {"freq_hz": 869.525e6, "power_dbm": 20}, {"freq_hz": 868.3e6}),
        ("dwell time", {"region": "AS923", "sf": 7}, {"sf": 12}),
        ("listen-before-talk", {"region": "as923_3"}, {"region": "AS923-1"}),
        ("goes outside", {"region": "AS923-2"}, {"freq_hz": 923.2e6, "chip": "sx1276"}),
        ("ignored", {"protocol": "lora"}, {"m": 4}),
        ("nibble", {"sync_word": 0x77}, {"sync_word": 0xAB}),
        ("crystal error", {"region": "EU433", "freq_hz": 433.19e6}, {"freq_hz": 433.18e6}),
        ("duty cycle", {"region": "EU433", "interval_s": 60}, {"interval_s": 10}),
        ("duty cycle", {"region": "EU433", "interval_s": 60}, {"interval_s": None}),
        ("in an hour", EU868 | {"freq_hz": 864e6}, {"sf": 12}),
        ("no interval mends", US915 | {"sf": 7}, {"sf": 12}),
        ("to hop", US915 | {"bandwidth_hz": 500e3}, {"bandwidth_hz": 250e3}),
        ("dwell time", {"region": "CN470", "freq_hz": 480e6, "sf": 8}, {"sf": 12}),
        ("EIRP", {"region": "EU433", "power_dbm": 12}, {"power_dbm": 13}),
        ("1% duty", {"power_dbm": 17}, {"power_dbm": 20}),
        ("1% duty", {"power_dbm": 20, "interval_s": 600}, {"interval_s": 60}),
        ("cut the power", {"power_dbm": 17}, {"current_limit_ma": 60}),
        ("time-out", {"m": 2}, {"m": 5}),
        ("drift", {"sf": 11, "bandwidth_hz": 125e3}, {"sf": 12}),
        ("untried", {}, {"paper": True}),
    ],
)
def test_a_warning_appears_only_when_due(words, settings, change):
    assert not warns(words, **settings)
    assert warns(words, **settings | change)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"freq_hz": 868.1e6}, "--chip sx1276 or sx1262 can"),
        ({"freq_hz": 300e6, "chip": "sx1276"}, "not 300 MHz"),
        ({"freq_hz": float("nan")}, "not nan MHz"),
        ({"freq_hz": 169.4e6}, "widest bandwidth is 125 kHz"),
        ({"antenna_gain_dbi": float("nan")}, "antenna gain"),
        ({"sleep_ua": -1}, "sleep current"),
        ({"power_dbm": 21}, "2 to 20 dBm"),
        ({"power_dbm": 1}, "-4 to 15 dBm with --pa rfo"),
        ({"power_dbm": 16, "pa": "rfo"}, "cannot send 16 dBm"),
        ({"power_dbm": 23, "chip": "sx1262"}, "-9 to 22 dBm"),
        ({"freq_hz": 868e6, "chip": "sx1268"}, "tunes to 410-810 MHz"),
        ({"pa": "rfo", "chip": "sx1262"}, "takes --pa boost"),
        ({"current_limit_ma": 126}, "nearest is 130"),
        ({"chip": "sx1262", "paper": True}, "no hop interrupt"),
        ({"chip": "sx1262", "protocol": "ostinato"}, "no hop interrupt"),
        ({"interval_s": 1}, "cannot be sent every 1 s"),
    ],
)
def test_what_the_chip_cannot_do_is_refused(settings, words):
    with pytest.raises(SfstreamError, match=words):
        plan(b"abc", **settings)


@pytest.mark.parametrize(
    ("pa", "power_dbm", "current_a"), [("boost", 20, 0.12), ("boost", 17, 0.087), ("rfo", 7, 0.02)]
)
def test_energy_at_the_data_sheets_points(pa, power_dbm, current_a):
    planned = plan(b"abc", pa=pa, power_dbm=power_dbm)
    assert planned.energy_j == pytest.approx(3.3 * current_a * planned.airtime_s)
