"""--ppm, --swap-iq and an assumed centre. Everything here is simulated."""

import numpy as np
import pytest
from recording_helpers import CENTER_HZ, RATE_HZ, chunk_of, radio_iq, read_all, record

from sfstream import Channel, open_recording, receive
from sfstream.cli import main
from sfstream.pipeline.archive.entries import Entry
from sfstream.protocols.transmission import transmission
from sfstream.sim.link import Impairments, bury, radiate
from sfstream.support.errors import SfstreamError

CHANNEL = Channel(CENTER_HZ, 125e3, 7)
PPM = 80
FAST = 1 + PPM * 1e-6


def aired(path, fast=1.0):
    """As a recorder hears it that is tuned to the channel by a crystal this fast."""
    rng, sent = np.random.default_rng(1), transmission(b"hello", "lora", sf=7, bandwidth_hz=125e3)
    signal = radiate(sent, RATE_HZ * fast, rng, Impairments(), offset_hz=CENTER_HZ * (1 - fast))
    bury(signal, 10, RATE_HZ, 125e3, rng, 0.05, 0.05).astype(np.complex64).tofile(path)
    return path


def heard(recording, channels=CHANNEL):
    packets = receive(recording, channels).sink_to_list()
    recording.run()
    return packets


def test_ppm_corrects_a_centre_that_is_only_assumed_later(tmp_path):
    path = aired(tmp_path / "a.cf32", FAST)
    assert all(abs(each.cfo_hz) > 60e3 for each in heard(open_recording(path, rate_hz=RATE_HZ, center_hz=CENTER_HZ)))
    recording = open_recording(path, rate_hz=RATE_HZ, ppm=PPM)
    recording.center_hz = CENTER_HZ
    for each in recording, Entry.of(str(path), None, recording, [CHANNEL]).open():
        (packet,) = heard(each)
        assert packet.payload == b"hello" and abs(packet.cfo_hz) < 50
        assert each.rate_hz == pytest.approx(RATE_HZ * FAST, abs=1e-3)


def test_a_corrected_copy_needs_no_flags(tmp_path):
    path, copy = aired(tmp_path / "a.cf32", FAST), tmp_path / "b.zarr"
    assert main(f"convert {path} {copy} --rate 1M --center-freq 868.1M --ppm {PPM}".split()) == 0
    recording = open_recording(copy)
    assert recording.settings == {"freq_hz": CENTER_HZ, "ppm": PPM}
    assert (recording.rate_hz, recording.center_hz) == pytest.approx((RATE_HZ * FAST, CENTER_HZ * FAST), abs=1e-3)
    assert heard(recording)[0].payload == b"hello"


@pytest.mark.parametrize(("ppm", "further"), [(0, 0), (20, 0), (25, 5)])
def test_a_recorders_own_correction_is_not_made_twice(tmp_path, caplog, ppm, further):
    path = record(tmp_path / "a.zarr", [chunk_of(radio_iq(10))], settings={"ppm": 20})
    (chunk,) = open_recording(path, ppm=ppm).chunks()
    assert (chunk.rate_hz / RATE_HZ, chunk.center_hz / CENTER_HZ) == pytest.approx([1 + further * 1e-6] * 2, abs=1e-9)
    assert ("already corrected by 20 ppm" in caplog.text) == bool(ppm)


@pytest.mark.parametrize("ppm", [1001, float("nan")])
def test_an_impossible_ppm(tmp_path, ppm):
    with pytest.raises(SfstreamError, match="--ppm must be within 1000"):
        open_recording(record(tmp_path / "a.zarr", [chunk_of(radio_iq(10))]), ppm=ppm)


def test_swapping_reaches_workers_and_copies(tmp_path):
    iq = radio_iq(100)
    path = record(tmp_path / "a.zarr", [chunk_of(iq)])
    recording = open_recording(path, swap_iq=True)
    assert main(["convert", str(path), str(tmp_path / "b.zarr"), "--swap-iq"]) == 0
    for each in recording, Entry.of(str(path), None, recording, [CHANNEL]).open(), open_recording(tmp_path / "b.zarr"):
        assert np.array_equal(read_all(each), iq.imag + 1j * iq.real)


def test_a_missing_centre_is_the_channels(tmp_path, caplog):
    path = aired(tmp_path / "a.cf32")
    assert heard(open_recording(path, rate_hz=RATE_HZ), Channel(0, 125e3, 7))[0].payload == b"hello"
    assert not caplog.text
    assert heard(open_recording(path, rate_hz=RATE_HZ))[0].payload == b"hello"
    assert "assuming the channel's, 868.1 MHz" in caplog.text
    with pytest.raises(SfstreamError, match="several frequencies, give it as center_hz"):
        heard(open_recording(path, rate_hz=RATE_HZ), [CHANNEL, Channel(868.3e6, 125e3, 7)])
