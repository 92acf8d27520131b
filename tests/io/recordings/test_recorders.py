"""Files laid out as other programs' source says. None was saved by those programs."""

import io
import struct
import sys
import zlib
from datetime import UTC, datetime

import numpy as np
import pytest
from recording_helpers import as_iq, codes, read_all
from scipy.io import savemat

from sfstream import open_recording
from sfstream.support.errors import SfstreamError

PAIRS = codes(1000)
IQ = as_iq(PAIRS)
SIDECAR = "center_frequency=868100000\r\nsample_rate=500000\r\n"


def sdriq(bits=16, stamp=1_700_000_000_250):
    head = struct.pack("<IQQII", 2_400_000, 5_800_000_000, stamp, bits, 0)
    samples = PAIRS.astype("<i2") if bits == 16 else (PAIRS * 256).astype("<i4")
    return head + struct.pack("<I", zlib.crc32(head)) + samples.tobytes()


@pytest.mark.parametrize(("bits", "stamp", "micros"), [(16, 1_700_000_000, 0), (24, 1_700_000_000_250, 250_000)])
def test_sdrangel(tmp_path, monkeypatch, bits, stamp, micros):
    (tmp_path / "a.sdriq").write_bytes(sdriq(bits, stamp))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(sdriq(bits, stamp))))
    for recording in open_recording(tmp_path / "a.sdriq"), open_recording("-", format="sdriq"):
        assert (recording.rate_hz, recording.center_hz) == (2.4e6, 5.8e9)
        assert recording.start_time == datetime(2023, 11, 14, 22, 13, 20, micros, UTC)
        assert np.array_equal(read_all(recording), IQ)


@pytest.mark.parametrize(("content", "message"), [(b"\1" + sdriq()[1:], "--format cs16"), (b"abc", "too short")])
def test_a_damaged_sdrangel_header(tmp_path, content, message):
    (tmp_path / "a.sdriq").write_bytes(content)
    with pytest.raises(SfstreamError, match=message):
        open_recording(tmp_path / "a.sdriq")


@pytest.mark.parametrize(
    "sidecar",
    [
        SIDECAR.encode(),
        SIDECAR.encode("utf-8-sig"),
        SIDECAR.encode("utf-16"),
        b"# caf\xe9\n Sample_Rate = 500k\n\ncenter_frequency: 868.1 MHz\nlatitude=1.5",
    ],
)
@pytest.mark.parametrize(("name", "beside", "bits"), [("A.C16", "A.TXT", 16), ("a.c8", "a.txt", 8)])
def test_portapack(tmp_path, sidecar, name, beside, bits):
    codes(100, bits=bits).astype(f"<i{bits // 8}").tofile(tmp_path / name)
    (tmp_path / beside).write_bytes(sidecar)
    recording = open_recording(tmp_path / name)
    assert (recording.rate_hz, recording.center_hz) == (500e3, 868.1e6)
    assert np.array_equal(read_all(recording), as_iq(codes(100, bits=bits), 2 ** (bits - 1)))


@pytest.mark.parametrize("value", ["868.1", "868.100.000", "868100000\ncenter_frequency=433920000"])
def test_a_doubtful_portapack_value_is_named_and_not_used(tmp_path, caplog, value):
    PAIRS.astype("<i2").tofile(tmp_path / "A.C16")
    (tmp_path / "A.TXT").write_text(f"sample_rate=500000\ncenter_frequency={value}")
    assert open_recording(tmp_path / "A.C16").center_hz is None
    assert "A.TXT gives" in caplog.text and "--center-freq" in caplog.text


@pytest.mark.parametrize(
    "samples",
    [
        {"x": IQ, "t": np.arange(1000.0)},
        {"x": IQ.astype(complex)[:, None]},
        {"capture": {"data": IQ}},
        {"iq": PAIRS.astype(np.int16)},
        {"iq": PAIRS.T / 32768},
        {"I": IQ.real, "Q": IQ.imag},
    ],
)
def test_matlab(tmp_path, samples):
    savemat(tmp_path / "a.mat", samples | {"Fs": 1e6, "fc": 868_100_000, "note": "roof"}, do_compression=True)
    recording = open_recording(tmp_path / "a.mat", start_s=1e-4, duration_s=5e-4)
    assert (recording.rate_hz, recording.center_hz) == (1e6, 868.1e6)
    assert np.array_equal(read_all(recording), IQ[100:600])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"a": IQ, "b": IQ}, r"several arrays of samples \(a, b\)"),
        ({"audio": IQ.real}, r"holds audio \(1000,\)"),
        (b"MATLAB 7.3 MAT-file".ljust(600), "HDF5.*-v7"),
        (b"# Created by Octave".ljust(600), "not a readable .mat file.*-v7"),
    ],
)
def test_matlab_refusals(tmp_path, content, message):
    path = tmp_path / "a.mat"
    path.write_bytes(content) if isinstance(content, bytes) else savemat(path, content)
    with pytest.raises(SfstreamError, match=message):
        open_recording(path, rate_hz=1e6)


@pytest.mark.parametrize(
    ("name", "given_hz", "rate_hz", "center_hz"),
    [
        ("HackRF-20260131_120000-867_9MHz-1MSps-2MHz.complex16s", None, 1e6, 867.9e6),
        ("RTL-SDR-20260131_120000-433_920MHz-2_048MSps.complex16u", None, 2.048e6, 433.92e6),
        ("USRP-2_400GHz-500KSps-500KHz.complex", None, 500e3, 2.4e9),
        ("node_433.72M_1000k.cu8", None, 1e6, 433.72e6),
        ("250k-sensor_3_868M.cu8", None, 250e3, 868e6),
        ("node_3_868M_1024k.cs16", None, 1.024e6, 868e6),
        ("node_433_92M_1000k.cu8", 1e6, 1e6, None),
        ("lora_868M_250k.cu8", 1e6, 1e6, None),
        ("lora_868M_500k.cf32", 500e3, 500e3, None),
    ],
)
def test_names(tmp_path, name, given_hz, rate_hz, center_hz):
    (tmp_path / name).write_bytes(bytes(80))
    recording = open_recording(tmp_path / name, rate_hz=given_hz)
    assert (recording.rate_hz, recording.center_hz) == (rate_hz, center_hz)
