"""A run names the limits that its signals call for."""

from collections import Counter

import pytest
from recording_helpers import packet

from sfstream import Channel
from sfstream.cli.reporting import Tally
from sfstream.cli.run_summary import RunSummary
from sfstream.rx.packet import Overheard

LOUD = {"freq_hz": 433.92e6, "sf": 12, "bandwidth_hz": 250e3, "snr_db": 0.0, "duration_s": 1.0, "cfo_hz": 0.0}


def said(capsys, channel, overheard=(), **changes):
    tally = Tally()
    for _ in range(2):
        tally.add(packet(**LOUD | changes))
    RunSummary(Counter(overheard)).say(tally, [channel], [])
    return capsys.readouterr().err


def test_loud_packets_beyond_the_limits_are_mentioned_once(capsys):
    assert said(capsys, Channel(), cfo_hz=-26e3, drift_hz_s=-300.0) == (
        "  Loud packets were up to 60 ppm off and drifted by up to 300 Hz/s: "
        "to find faint ones like them, give --max-ppm 70 --max-drift 350\n"
    )


@pytest.mark.parametrize(
    ("channel", "changes"),
    [
        (Channel(max_ppm=70, max_drift_hz_s=350), {"cfo_hz": 26e3, "drift_hz_s": 300.0}),
        (Channel(), {"cfo_hz": 26e3, "verified": False}),
        (Channel(), {"drift_hz_s": 300.0, "snr_db": -30.0}),
        (Channel(), {"drift_hz_s": 300.0, "sf": 7, "duration_s": 0.03}),
    ],
)
def test_what_is_within_them_or_poorly_measured_is_not(capsys, channel, changes):
    assert "--max" not in said(capsys, channel, **changes)


def test_a_packet_out_of_reach_names_the_option_even_beside_good_ones(capsys):
    def advice(channel, cfo_hz):
        return said(capsys, channel, [Overheard("offset", channel, cfo_hz=cfo_hz)])

    assert "70 kHz below 433.92 MHz, too far off to receive: give --max-ppm 190" in advice(Channel(), -70e3)
    assert "give --freq 434020000" in advice(Channel(), 100e3)
    assert advice(Channel(max_ppm=190), -70e3) == ""
