"""The one rule for the same packet."""

from dataclasses import replace

import pytest
from toy_operators import packet

from sfstream.rx.duplicates import is_repeat

FIRST = packet(
    payload=b"one", verified=True, time_s=5.0, duration_s=1.0, sf=12, bandwidth_hz=250e3, cfo_hz=1e3, level_dbfs=-20.0
)
FAILED, ELSEWHERE = {"payload": b"???", "verified": False}, {"freq_hz": FIRST.freq_hz + 1e6}


@pytest.mark.parametrize(
    ("changes", "repeats"),
    [
        ({}, True),
        ({"cfo_hz": 126e3, "time_s": 5.008}, True),  # half a bandwidth and half a chirp out
        ({"time_s": 5.2, "duration_s": 0.8}, True),  # part of its preamble was missed
        (ELSEWHERE | {"level_dbfs": -50.0}, True),  # an image
        ({"payload": b"two", "verified": None}, True),
        (FAILED | {"duration_s": 3.0, "cfo_hz": 9e3}, True),
        (FAILED | {"time_s": 4.8, "cfo_hz": 126e3}, True),
        ({"payload": b"two"}, False),
        ({"node": 7}, False),
        ({"time_s": 6.1}, False),  # sent again
        ({"time_s": 5.1, "cfo_hz": 4e3}, False),  # another node says the same
        (ELSEWHERE, False),
        (FAILED | {"time_s": 5.3, "cfo_hz": 9e3}, False),
        (FAILED | {"sf": 11}, False),
    ],
)
def test_what_repeats_a_verified_packet(changes, repeats):
    assert is_repeat(replace(FIRST, **changes), FIRST) == repeats


def test_a_better_hearing_is_no_repeat():
    assert not is_repeat(FIRST, replace(FIRST, **FAILED))


def test_clocks_that_differ_excuse_only_the_same_payload():
    late = replace(FIRST, time_s=6.05, cfo_hz=5e3)
    assert is_repeat(late, FIRST, clock_s=1.1) and not is_repeat(replace(late, **FAILED), FIRST, clock_s=1.1)
