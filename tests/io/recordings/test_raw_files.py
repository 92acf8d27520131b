import io
import os
import sys
import threading
import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pytest
from recording_helpers import as_iq, codes, radio_iq, read_all, runs

from sfstream.io.recordings.names import NameHints, read_name
from sfstream.io.recordings.opening import open_recording
from sfstream.stream.source import CHUNK_SAMPLES
from sfstream.support.errors import SfstreamError
from sfstream.support.log import MAX_WARNINGS


def pipe_in(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


@pytest.mark.parametrize(
    ("name", "dtype", "stored", "expected"),
    [
        ("a.cf32", "<f4", [0.25, -3.0], 0.25 - 3j),
        ("A.CF32", "<f4", [0.25, -3.0], 0.25 - 3j),
        ("a.cfile", "<f4", [0.25, -3.0], 0.25 - 3j),
        ("a.cf64", "<f8", [0.25, -3.0], 0.25 - 3j),
        ("a.cs16", "<i2", [16384, -32768], 0.5 - 1j),
        ("a.Sc16", "<i2", [16384, -32768], 0.5 - 1j),
        ("a.cs32", "<i4", [2**30, -(2**31)], 0.5 - 1j),
        ("a.cs8", "i1", [64, -128], 0.5 - 1j),
        ("a.cu8", "u1", [255, 127], (127.5 - 0.5j) / 128),
    ],
)
def test_the_extension_names_the_type_and_full_scale_is_one(tmp_path, name, dtype, stored, expected):
    np.array(stored * 3, dtype).tofile(tmp_path / name)
    recording = open_recording(tmp_path / name, rate_hz=1e6)
    assert read_all(recording).tolist() == [expected] * 3
    assert (recording.center_hz, recording.start_time, recording.ports, recording.sample_count) == (None, None, 1, 3)


def test_a_span_keeps_the_files_time_axis_and_an_assigned_centre(tmp_path):
    iq = radio_iq(800_000)
    iq.tofile(tmp_path / "a.dat")
    recording = open_recording(tmp_path / "a.dat", format="CF32", rate_hz=1e6, start_s=0.1, duration_s=0.6)
    assert next(recording.chunks()).center_hz == 0
    recording.center_hz = 433e6
    got = recording.sink_to_list()
    recording.run()
    assert (recording.first_sample, recording.sample_count) == (100_000, 600_000)
    assert [(chunk.start, chunk.center_hz) for chunk in got] == [(100_000, 433e6), (100_000 + 2**19, 433e6)]
    assert np.array_equal(np.concatenate([chunk.iq for chunk in got]), iq[100_000:700_000])


def test_seeking_reads_nothing_that_it_skips(tmp_path):
    iq = radio_iq(1000)
    with (tmp_path / "a.cf32").open("wb") as file:
        file.seek(8 * 10**11)  # sparse: reading it would take many minutes
        file.write(iq)
    recording = open_recording(tmp_path / "a.cf32", rate_hz=1e6, start_s=1e5, duration_s=60)
    assert np.array_equal(read_all(recording), iq)
    (tmp_path / "a.cf32").unlink()


def test_memory_stays_flat(tmp_path):
    with (tmp_path / "a.cs16").open("wb") as file:
        file.truncate(4 * 60 * CHUNK_SAMPLES)
    tracemalloc.start()
    count = sum(len(chunk.iq) for chunk in open_recording(tmp_path / "a.cs16", rate_hz=1e6).chunks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 60 * CHUNK_SAMPLES
    assert peak < 10 * 8 * CHUNK_SAMPLES


def test_a_cut_last_sample_is_dropped_with_a_warning(tmp_path, caplog):
    iq = radio_iq(100)
    (tmp_path / "a.cf32").write_bytes(iq.tobytes()[:-3])
    assert np.array_equal(read_all(open_recording(tmp_path / "a.cf32", rate_hz=1e6)), iq[:99])
    assert len(caplog.messages) == 1
    assert "cut off after 5 of 8 bytes" in caplog.text


def test_nan_and_infinity_become_zeros_with_few_warnings(tmp_path, caplog):
    iq = np.ones(8 * 2**19, np.complex64)
    iq[5000 :: 2**19], iq[7000] = np.nan, complex(1, np.inf)
    iq.tofile(tmp_path / "a.cf32")
    assert np.array_equal(read_all(open_recording(tmp_path / "a.cf32", rate_hz=1e6)), np.isfinite(iq))
    assert len(caplog.messages) == MAX_WARNINGS
    assert "replaced 2 NaN or infinite sample(s) with zeros, from 0.005 s on" in caplog.messages[0]


@pytest.mark.parametrize("scale", [1e-30, 1e30, 3e38])
def test_float32_of_any_amplitude_passes_unchanged(tmp_path, caplog, scale):
    iq = radio_iq(1000) * np.float32(scale)
    iq.tofile(tmp_path / "a.cf32")
    assert np.array_equal(read_all(open_recording(tmp_path / "a.cf32", rate_hz=1e6)), iq)
    assert not caplog.messages


@pytest.mark.parametrize("exponent", [-700, 700])
def test_float64_beyond_float32_is_scaled_into_range_after_leading_silence(tmp_path, caplog, exponent):
    iq = np.concatenate([np.zeros(CHUNK_SAMPLES + 10), radio_iq(CHUNK_SAMPLES)])
    np.save(tmp_path / "a.npy", iq * 2.0**exponent)
    got = read_all(open_recording(tmp_path / "a.npy", rate_hz=1e6))
    gain = got[-1].real / iq[-1].real
    assert 0.5 <= gain <= 2
    assert np.array_equal(got, iq * gain)
    assert not caplog.messages


@pytest.mark.parametrize(
    "arrange",
    [
        as_iq,
        lambda pairs: as_iq(pairs).astype(">c16"),
        lambda pairs: as_iq(pairs)[None, :],
        lambda pairs: as_iq(pairs)[:, None],
        lambda pairs: pairs.astype(np.int16),
        lambda pairs: pairs / 32768,
        lambda pairs: np.asfortranarray(pairs, np.int16),
        lambda pairs: np.ascontiguousarray(pairs.T / 32768, np.float32),
        lambda pairs: pairs.astype(np.int16).T,
    ],
)
def test_npy_in_each_layout(tmp_path, arrange):
    pairs = codes(3000)
    np.save(tmp_path / "a.npy", arrange(pairs))
    assert np.array_equal(read_all(open_recording(tmp_path / "a.npy", rate_hz=1e3, start_s=1)), as_iq(pairs)[1000:])


@pytest.mark.parametrize("array", [np.zeros(8), np.zeros((4, 3)), np.zeros((4, 2), complex), np.array([{}, {}])])
def test_npy_that_holds_no_iq_is_refused(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(SfstreamError, match="samples must be complex"):
        open_recording(tmp_path / "a.npy", rate_hz=1e6)


def test_a_cut_npy_gives_what_is_there(tmp_path, caplog):
    np.save(tmp_path / "a.npy", radio_iq(100))
    os.truncate(tmp_path / "a.npy", (tmp_path / "a.npy").stat().st_size - 12)
    assert np.array_equal(read_all(open_recording(tmp_path / "a.npy", rate_hz=1e6)), radio_iq(100)[:98])
    assert "98 of the 100" in caplog.text


def test_standard_input(monkeypatch, caplog):
    pairs = codes(200_000)
    pipe_in(monkeypatch, pairs.astype("<i2").tobytes() + b"x")
    recording = open_recording("-", format="cs16", rate_hz=1e6, start_s=0.05)
    chunks = list(recording.chunks())
    assert recording.sample_count is None
    assert runs(chunks) == [(50_000, 150_000, False)]
    assert np.array_equal(np.concatenate([chunk.iq for chunk in chunks]), as_iq(pairs)[50_000:])
    assert "cut off" in caplog.text
    with pytest.raises(SfstreamError, match="only once"):
        list(recording.chunks())


def test_empty_standard_input_is_an_error(monkeypatch):
    pipe_in(monkeypatch, b"")
    with pytest.raises(SfstreamError, match="ended before any sample"):
        open_recording("-", format="cu8", rate_hz=1e6).run()


def test_a_named_pipe_that_delivers_in_odd_pieces(tmp_path):
    iq, path = radio_iq(5000), tmp_path / "a.cf32"
    os.mkfifo(path)

    def feed():
        with path.open("wb", buffering=0) as file:
            for start in range(0, iq.nbytes, 1001):
                file.write(iq.tobytes()[start : start + 1001])

    feeder = threading.Thread(target=feed, daemon=True)
    feeder.start()
    assert np.array_equal(read_all(open_recording(path, rate_hz=1e6)), iq)
    feeder.join()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.cf32", {"rate_hz": None}, "give --rate"),
        ("a.cf32", {"rate_hz": 2.4}, "1k to 1G"),
        ("a.cf32", {"rate_hz": float("nan")}, "1k to 1G"),
        ("a.cf32", {"center_hz": float("inf")}, "not a frequency"),
        ("a.cf32", {"start_s": 1.0}, "beyond the 0.0001 s"),
        ("a.cf32", {"start_s": float("inf")}, "--start"),
        ("a.cf32", {"duration_s": float("nan")}, "--duration"),
        ("a.cf32", {"format": "mp3"}, "unknown --format 'mp3'"),
        ("a.bin", {}, "give --format"),
        ("a.raw", {}, "give --format"),
        ("a.cf32.gz", {}, "compressed"),
        ("a.npy", {}, "not a readable .npy"),
        ("a.wav", {}, "not a WAV file"),
        ("a.zip", {}, "complete zip"),
        ("a.sigmf", {}, "not a complete SigMF archive"),
        ("a.sigmf-meta", {}, "damaged SigMF metadata"),
        ("a.sigmf-data", {}, "a.sigmf-meta is missing"),
    ],
)
def test_refusals_name_the_cause(tmp_path, name, options, message):
    radio_iq(100).tofile(tmp_path / name)
    with pytest.raises(SfstreamError, match=message):
        open_recording(tmp_path / name, **{"rate_hz": 1e6} | options)


def test_a_file_that_goes_away_after_opening(tmp_path):
    radio_iq(100).tofile(tmp_path / "a.cf32")
    recording = open_recording(tmp_path / "a.cf32", rate_hz=1e6)
    (tmp_path / "a.cf32").unlink()
    with pytest.raises(SfstreamError, match=r"cannot read .*a\.cf32: No such file"):
        recording.run()


def test_what_is_no_recording_at_all(tmp_path):
    (tmp_path / "empty.cf32").touch()
    for path, message in [
        (tmp_path / "empty.cf32", "holds no samples"),
        (tmp_path / "typo.zarr", "does not exist"),
        (tmp_path, "not a Zarr recording"),
        ("-", "needs --format"),
    ]:
        with pytest.raises(SfstreamError, match=message):
            open_recording(path, rate_hz=1e6)
    assert not (tmp_path / "typo.zarr").exists()


@pytest.mark.parametrize(
    ("name", "hints"),
    [
        ("gqrx_20240131_235958_433920000_1800000_fc.raw", (1.8e6, 433.92e6, datetime(2024, 1, 31, 23, 59, 58, 0, UTC))),
        ("SDRSharp_20240131_010203Z_868100000Hz_IQ.wav", (None, 868.1e6, datetime(2024, 1, 31, 1, 2, 3, 0, UTC))),
        ("SDRSharp_20249999_010203Z_27120kHz_IQ.WAV", (None, 27.12e6, None)),
        ("baseband_433920000Hz_12-34-56_31-01-2024.wav", (None, 433.92e6, None)),
        ("g001_868.1M_1024k.cu8", (1.024e6, 868.1e6, None)),
        ("roof_868.1MHz_2.4Msps.cs16", (2.4e6, 868.1e6, None)),
        ("run_1_868.1MHz_250ksps.cs16", (250e3, 868.1e6, None)),
        ("lora_868M_125k.cf32", (None, None, None)),
        ("lora_sf7_125kHz.cf32", (None, None, None)),
        ("roof_868_100MHz_2_4Msps.cf32", (None, None, None)),
        ("roof_868,100MHz_2,4Msps.cf32", (None, None, None)),
        ("868.1MHz_to_868.5MHz.cf32", (None, None, None)),
    ],
)
def test_names_are_trusted_only_where_they_are_unambiguous(name, hints):
    assert read_name(name) == NameHints(*hints)


def test_a_gqrx_file_needs_no_flags_and_flags_win(tmp_path):
    path = tmp_path / "GQRX_20240131_235958_433920000_1800000_FC.RAW"
    radio_iq(10).tofile(path)
    recording = open_recording(path)
    assert (recording.rate_hz, recording.center_hz, recording.start_time.year) == (1.8e6, 433.92e6, 2024)
    assert np.array_equal(read_all(recording), radio_iq(10))
    chunk = next(open_recording(path, rate_hz=1e6, center_hz=1e8).chunks())
    assert (chunk.rate_hz, chunk.center_hz) == (1e6, 1e8)
