"""Where the planner's figures come from, and how they stand against plain LoRa."""

from dataclasses import replace
from itertools import product

import pytest

from sfstream import SfstreamError, plan
from sfstream.planner import choice, comparison, regions
from sfstream.planner.sensitivity import sensitivity_db


def test_no_weaker_mode_ranks_above_a_stronger_one():
    for paper, implicit in product((False, True), repeat=2):
        for mode in choice.candidates(None, None, None, paper, implicit):
            for name, most in (("cr", 8), ("m", 5), ("sf", 12)):
                stronger = replace(mode, **{name: min(most, getattr(mode, name) + 1)})
                assert sensitivity_db(stronger) <= sensitivity_db(mode), (mode, name)


@pytest.mark.parametrize(
    ("settings", "basis"),
    [
        ({}, "measured"),
        ({"m": 5, "payload": bytes(3)}, "measured"),
        ({"payload": bytes(3)}, "estimated"),
        ({"m": 1, "payload": bytes(60)}, "estimated"),
        ({"cr": 7}, "fitted"),
        ({"sf": 7, "m": 2, "cr": 6}, "fitted"),  # measured, but ahead of 4/7
        ({"bandwidth_hz": 125e3}, "estimated"),
        ({"fading": True}, "estimated"),
        ({"bandwidth_hz": 31.25e3}, None),
    ],
)
def test_a_figure_names_its_basis(settings, basis):
    assert plan(**{"payload": bytes(24)} | settings).as_dict()["sensitivity_basis"] == basis


def test_drift_counts_at_narrow_bandwidths():
    assert plan(b"x", bandwidth_hz=62.5e3).sensitivity_db > plan(b"x").sensitivity_db + 2
    assert plan(b"x", bandwidth_hz=62.5e3, drift_hz_s=5).sensitivity_db == plan(b"x").sensitivity_db
    with pytest.raises(SfstreamError, match="at any SNR"):
        plan(b"x", sf=12, bandwidth_hz=31.25e3, snr_db=0)


def test_loras_line_passes_through_its_measurements():
    rivals = comparison.rivals(16, [62.5e3, 250e3], 80, fading=False)
    assert sorted(each.sensitivity_db for each in rivals if each.basis == "measured") == [-32.6, -27.4, -25.4, -11]
    assert {each.basis for each in comparison.rivals(40, [250e3], 80, fading=False)} == {"estimated"}


def test_the_rival_is_a_real_packet_that_lasts_no_longer():
    planned = plan(bytes(24))
    rival = planned.plain_lora
    real = plan(bytes(24), "lora", sf=rival.modem.sf, cr=rival.modem.cr, bandwidth_hz=rival.modem.bandwidth_hz)
    assert real.airtime_s == rival.airtime_s <= planned.airtime_s
    assert rival.modem.bandwidth_hz < 250e3
    assert rival.sensitivity_db == pytest.approx(-32.6, abs=0.2)
    assert planned.recommendation is None


def test_a_strong_link_is_told_to_use_plain_lora():
    planned = plan(b"hello", snr_db=8)
    assert planned.protocol == "sfusion"
    assert "--protocol lora --sf 7 --cr 4/5 --bw 250k" in planned.recommendation


def test_energy_includes_sleep():
    planned = plan(b"x", interval_s=3600, sleep_ua=100)
    assert planned.cycle_energy_j == pytest.approx(planned.energy_j + 3.3e-4 * (3600 - planned.airtime_s))


@pytest.mark.parametrize("region", regions.REGIONS)
def test_a_region_alone_plans_a_channel_inside_it(region):
    assert not [each for each in plan(b"x", region=region, bandwidth_hz=500e3).warnings if "band edge" in each]
