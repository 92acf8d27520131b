import math
import re
import tomllib
from itertools import product

import pytest

from sfstream.planner import choice, plan, sensitivity
from sfstream.protocols.sfusion import Mode
from sfstream.support.errors import SfstreamError


def settings_of(mode):
    return {"sf": mode.sf, "m": mode.m, "cr": mode.cr, "paper": mode.paper, "implicit": mode.implicit}


def test_the_shipped_table_covers_every_mode():
    table = tomllib.loads(sensitivity.TABLE_PATH.read_text())
    for form, sf, cr in product(("sfusion", "paper"), range(7, 13), range(5, 9)):
        row = table[form][f"{sf} 4/{cr}"]
        assert len(row) == 6
        assert all(math.isfinite(snr_db) for snr_db in row)
        for m, listed_db in enumerate(row):
            assert listed_db <= sensitivity.sensitivity_db(Mode(sf, m, cr, form == "paper")) < listed_db + 1.5


def test_airtime_without_encoding_is_the_plans():
    for paper, implicit in product((False, True), repeat=2):
        for mode in choice.candidates(None, None, 7, paper, implicit):
            for length in (1, mode.capacity):
                assert choice.airtime_s(mode, length) == plan(bytes(length), **settings_of(mode)).airtime_s


@pytest.mark.usefixtures("made_up_sensitivity")
class TestSnr:
    @pytest.mark.parametrize(("snr_db", "length"), [(0, 10), (-20, 40), (-27.3, 20), (-31, 5), (-34, 2)])
    def test_no_shorter_packet_closes_the_link(self, snr_db, length):
        chosen = plan(bytes(length), snr_db=snr_db)
        assert chosen.margin_db >= 2
        for mode in choice.candidates(None, None, None, False, False):
            if mode.capacity >= length:
                other = plan(bytes(length), **settings_of(mode))
                assert other.airtime_s >= chosen.airtime_s or other.sensitivity_db > snr_db - 2

    @pytest.mark.parametrize(("margin_db", "m"), [(0, 2), (0.1, 3), (2, 3), (2.1, 4)])
    def test_the_margin_decides(self, margin_db, m):
        assert plan(b"x", sf=12, cr=8, snr_db=-30, margin_db=margin_db).mode == Mode(12, m, 8)

    def test_given_settings_are_kept(self):
        assert plan(b"x", sf=10, m=4, cr=6, snr_db=0).mode == Mode(10, 4, 6)

    def test_paper_and_implicit_packets_need_more(self):
        figures = [plan(b"x", **form).sensitivity_db for form in ({}, {"paper": True}, {"implicit": True})]
        assert figures == [-32, -29, -31]

    def test_a_link_too_weak_for_the_payload_says_what_would_fit(self):
        with pytest.raises(SfstreamError, match=r"SF12\+3 4/8, needs -32.0 dB.*SF12\+4 4/8 .* up to 7 bytes"):
            plan(bytes(20), snr_db=-32)

    def test_a_link_too_weak_for_any_mode(self):
        with pytest.raises(SfstreamError, match=r"SF12\+5 4/8, needs -36.0 dB.*Raise the SNR"):
            plan(b"x", snr_db=-50)


@pytest.mark.parametrize(
    ("length", "settings"), [(8, {"m": 4}), (30, {"m": 5}), (64, {"m": 0}), (2, {"sf": 9, "m": 5})]
)
def test_a_refusal_names_modes_that_do_fit(length, settings):
    with pytest.raises(SfstreamError, match=f"{length} bytes do not fit") as refusal:
        plan(bytes(length), **settings)
    ways = str(refusal.value).split("They fit ")[1].split("; or ")
    for way in ways:
        for value, capacity in re.findall(r"(\d+) \((\d+) bytes\)", way):
            change = {"sf" if "--sf" in way else "m": int(value), "implicit": "--implicit" in way}
            assert plan(bytes(length), **settings | change).capacity == int(capacity)
    assert all("bytes)" in way for way in ways)


@pytest.mark.parametrize(("length", "advice"), [(255, "only --protocol lora"), (256, "split the payload")])
def test_payloads_beyond_every_mode(length, advice):
    with pytest.raises(SfstreamError, match=advice):
        plan(bytes(length))
