import pytest

from sfstream import SfstreamError
from sfstream.cli.listening import Listening
from sfstream.cli.tuning import tune_radio
from sfstream.networks.presets import preset_named, table
from sfstream.networks.regions import region_named
from sfstream.planner import plan, regions


def channels(preset, region, **more):
    return Listening(preset=preset and preset_named(preset), region=region_named(region), **more).channels([])


@pytest.mark.parametrize(
    ("preset", "region", "more", "mhz", "khz", "sf"),
    [
        ("meshtastic", "US", {}, 906.875, 250, 11),
        ("meshtastic", "EU_868", {}, 869.525, 250, 11),
        ("meshtastic", "eu433", {}, 433.875, 250, 11),
        ("meshtastic", "ANZ", {}, 919.875, 250, 11),
        ("meshtastic", "CN", {}, 478.875, 250, 11),
        ("meshtastic:MediumFast", "US915", {}, 913.125, 250, 9),
        ("meshtastic-medium-slow", "US915", {}, 914.875, 250, 10),
        ("meshtastic:SHORT_TURBO", "US915", {}, 926.75, 500, 7),
        ("meshtastic:ShortFast", "US915", {"channel_name": "LongFast"}, 906.875, 250, 7),
        ("meshtastic", "ITU2_70CM", {}, 433.65, 62.5, 8),
        ("meshtastic", "US", {"freq": [915e6]}, 915, 250, 11),
        ("meshcore", "EU868", {}, 869.618, 62.5, 8),
        ("meshcore", "US", {}, 910.525, 62.5, 7),
        ("aprs", "US", {}, 433.775, 125, 12),
        ("lorawan", "US915", {"bw": 500e3}, 904.6, 500, 8),
    ],
)
def test_a_network_is_where_its_nodes_are(preset, region, more, mhz, khz, sf):
    (channel,) = channels(preset, region, **more)
    assert (round(channel.freq_hz / 1e6, 6), channel.bandwidth_hz / 1e3, channel.sf) == (mhz, khz, sf)


@pytest.mark.parametrize(
    ("region", "sub_band", "first", "last", "count"),
    [
        ("EU868", None, 867.1, 868.5, 48),
        ("US", None, 903.9, 905.3, 32),
        ("AU915", 1, 915.2, 916.6, 48),
        ("JP", None, 923.2, 923.4, 12),
    ],
)
def test_lorawans_uplinks(region, sub_band, first, last, count):
    found = channels("lorawan", region, sub_band=sub_band)
    assert (found[0].freq_hz / 1e6, found[-1].freq_hz / 1e6, len(found)) == (first, last, count)


@pytest.mark.parametrize("region", regions.REGIONS)
def test_a_region_alone_listens_where_the_planner_sends(region):
    assert [each.freq_hz for each in channels(None, region)] == [plan("x", region=region).radio.freq_hz]


def test_every_meshtastic_slot_lies_within_its_band():
    for region, facts in table()["region"].items():
        if entry := facts.get("meshtastic"):
            assert entry["band"][0] < channels("meshtastic", region)[0].freq_hz / 1e6 < entry["band"][1]


@pytest.mark.parametrize(
    ("preset", "region", "more", "cause"),
    [
        ("meshtastic", "AS923", {}, "not known: give --freq, or one of EU868"),
        ("meshtastic:ShortTurbo", "EU868", {}, "too narrow"),
        ("meshtastic:TinyFast", "US", {}, "has no TinyFast"),
        ("lorawan", "EU868", {"sub_band": 2}, "--sub-band is for"),
        ("lorawan", "US", {"sub_band": 9}, "1 to 8"),
        ("lorawan", "US", {"channel_name": "x"}, "needs --preset meshtastic"),
        ("lorawan", "Mars", {}, "not a region"),
    ],
)
def test_what_a_region_lacks_is_named(preset, region, more, cause):
    with pytest.raises(SfstreamError, match=cause):
        channels(preset, region, **more)


def test_a_slow_radio_gets_the_channels_that_fit_and_the_rest_are_named(caplog):
    tuning = tune_radio(Listening(preset=preset_named("lorawan"), region="EU868"), None, 1e6)
    assert sorted({each.freq_hz / 1e6 for each in tuning.channels}) == [867.7, 867.9, 868.1, 868.3, 868.5]
    assert "left out: 867.1 MHz, 867.3 MHz, 867.5 MHz" in caplog.text
