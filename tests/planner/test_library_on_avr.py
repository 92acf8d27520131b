"""The SX127x example on a simulated ATmega328P."""

import numpy as np
import pytest
from planner.avr import UNO_NEEDS, Uno
from planner.sx1278_model import SLEEP

from sfstream.planner import plan


@pytest.fixture(scope="module")
def uno(needs, tmp_path_factory):
    needs(*UNO_NEEDS)
    return Uno(tmp_path_factory.mktemp("uno"))


def test_the_longest_packet_fits_an_uno(uno):
    planned = plan(bytes(range(53)), sf=7, m=2)
    run = uno.run(planned)
    print(f"ATmega328P: {run.flash_bytes} bytes of flash, {run.ram_bytes} of RAM with the stack")
    assert [packet.sent for packet in run.chip.packets] == [planned.sent]
    assert (run.serial, run.chip.mode) == ("sent\r\n", SLEEP)
    assert run.flash_bytes < 8400
    assert run.ram_bytes < 600


def test_it_sleeps_jitters_and_keeps_the_duty_cycle_despite_a_short_interval(uno):
    planned = plan(b"hi", sf=8, m=2, region="EU433", interval_s=0.2)
    run = uno.run(planned, lines=5)
    periods = np.diff(run.starts_ms) / (1e3 * planned.airtime_s)
    assert run.serial.split() == ["sent"] * 5
    assert 10 <= periods.min() < periods.max() - 0.2 < 13
    assert run.asleep_ms > 0.8 * (run.starts_ms[-1] - run.starts_ms[0])


@pytest.mark.parametrize(("stretch", "report"), [(0.5, "cut off"), (99, "timed out")])
def test_it_notices_a_broken_packet(uno, stretch, report):
    run = uno.run(plan(b"hi", sf=8, m=2), stretch=stretch)
    assert (run.serial.strip(), run.chip.mode) == (report, SLEEP)


@pytest.mark.parametrize(("version", "line"), [(0, "no radio"), (0x13, "radio found; first packet in about {} s")])
def test_after_a_reset_it_speaks_before_it_rests(uno, version, line):
    planned = plan(b"hi", region="EU868")
    run = uno.run(planned, version=version, was_reset=True)
    assert run.serial.strip() == line.format(int(planned.least_interval_s) + 1)
    assert run.end_ms < 100 and not run.chip.packets
