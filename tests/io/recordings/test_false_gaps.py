"""The frozen recording was made by `sfstream record` 0.1.0 through Debian's SoapyRTLSDR, on a stand-in librtlsdr.

Every byte of the radio's buffer k was 128 + k, and buffers 6 to 45 were lost in an overflow.
"""

from pathlib import Path

import numpy as np
import pytest
from recording_helpers import chunk_of, record, runs

from sfstream import open_recording
from sfstream.cli import main

FROZEN = Path(__file__).parent / "frozen" / "fast_stamps.zarr.zip"
BUFFER = 131072
TRUE_RUNS = [(0, 6 * BUFFER, False), (46 * BUFFER, 4 * BUFFER, True)]
RADIO = {"device": "any"}


def reopened(tmp_path, spans, settings=RADIO):
    chunks = [chunk_of(np.zeros(count, np.complex64), start, resync=any(flag)) for start, count, *flag in spans]
    return runs(open_recording(record(tmp_path / "a.zarr", chunks, settings=settings)).chunks())


def test_each_buffer_returns_to_its_time_and_the_overflow_stays(caplog):
    chunks = list(open_recording(FROZEN).chunks())
    assert runs(chunks) == TRUE_RUNS
    assert [chunk.start / BUFFER for chunk in chunks] == [int(128 * chunk.iq[0].real) for chunk in chunks]
    assert len(caplog.messages) == 1 and "1 real break" in caplog.text


@pytest.mark.parametrize("name", ["mended.zarr", "mended.sigmf-meta"])
def test_convert_writes_a_mended_copy(tmp_path, caplog, name):
    assert main(["convert", str(FROZEN), str(tmp_path / name)]) == 0
    caplog.clear()
    copy = open_recording(tmp_path / name)
    assert runs(copy.chunks()) == TRUE_RUNS and copy.settings["device"] == "rtlsdr" and not caplog.text


def test_any_proportion_and_any_buffer_size(tmp_path):
    spans = [(0, 1000), (4000, 3000), (16001, 500), (18000, 2000), (26000, 70)]
    assert reopened(tmp_path, spans) == [(0, 6570, False)]


def test_dropped_blocks_and_an_outage_keep_their_lengths(tmp_path):
    whole = [(2000 * k, 1000) for k in range(5)]
    spans = [*whole, (10000, 300), (10500, 500), (12000, 600), (14000, 1000), (20000, 1000, True), (22000, 1000)]
    assert reopened(tmp_path, spans) == [(0, 5300, False), (5500, 1100, True), (7000, 1000, True), (13000, 2000, True)]


def test_without_settings_only_stamps_that_count_bytes_are_mended(tmp_path):
    assert reopened(tmp_path, [(2048 * k, 1024) for k in range(5)], {}) == [(0, 5120, False)]


@pytest.mark.parametrize(
    ("spans", "settings"),
    [
        ([(0, 900), (1000, 2000), (3700, 100), (9000, 4000), (13050, 10)], RADIO),
        ([(0, 9000), *((10000 + 2000 * k, 1000) for k in range(8))], RADIO),
        ([(200_000 * k, 100_000) for k in range(5)], RADIO),
        ([(10_000 * k, 1000) for k in range(5)], {}),
        ([(2000 * k, 1000) for k in range(3)], RADIO),
    ],
    ids=["irregular", "regular after a while", "every other block dropped", "bursts on purpose", "too few"],
)
def test_real_gaps_are_left_alone(tmp_path, caplog, spans, settings):
    assert reopened(tmp_path, spans, settings) == [(*span, False) for span in spans]
    assert not caplog.text
