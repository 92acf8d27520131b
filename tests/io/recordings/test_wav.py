import io
import struct
import sys
import wave
from datetime import UTC, datetime

import numpy as np
import pytest
from recording_helpers import as_iq, codes, read_all
from scipy.io import wavfile

from sfstream.io.recordings.opening import open_recording
from sfstream.support.errors import SfstreamError

PAIRS = codes(500)
DATA = PAIRS.astype("<i2").tobytes()
FMT = struct.pack("<HHIIHH", 1, 2, 2_400_000, 9_600_000, 4, 16)


def chunk(tag, body):
    return tag + struct.pack("<I", len(body)) + body + b"\0" * (len(body) % 2)


def wav(before=b"", after=b"", size=None, fmt=FMT, magic=b"RIFF"):
    data = b"data" + struct.pack("<I", len(DATA) if size is None else size) + DATA
    return magic + b"\xff\xff\xff\xffWAVE" + before + chunk(b"fmt ", fmt) + data + after


def opened(tmp_path, content, name="a.wav", **options):
    (tmp_path / name).write_bytes(content)
    return open_recording(tmp_path / name, **options)


@pytest.mark.parametrize("stored", [PAIRS.astype("i2"), PAIRS.astype("i4") << 16, PAIRS.astype("f4") / 32768])
def test_files_from_another_writer(tmp_path, stored):
    path = tmp_path / "baseband_433920000Hz_12-34-56_31-01-2024.WAV"
    wavfile.write(path, 1_024_000, stored)
    recording = open_recording(path)
    assert (recording.rate_hz, recording.center_hz) == (1_024_000, 433.92e6)
    assert np.array_equal(read_all(recording), as_iq(PAIRS))


@pytest.mark.parametrize(
    ("width", "frame", "expected"),
    [(1, bytes([255, 0]), (127.5 - 127.5j) / 128), (3, bytes([1, 0, 0x40, 0, 0, 0x80]), 0.5 + 2**-23 - 1j)],
)
def test_8_and_24_bits(tmp_path, width, frame, expected):
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, width, 1000, 0, "NONE", ""))
        file.writeframes(bytes(len(frame)) + frame * 2)
    assert read_all(open_recording(tmp_path / "a.wav", start_s=0.001)).tolist() == [expected] * 2


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (wav(before=chunk(b"JUNK", b"odd"), after=chunk(b"LIST", b"INFO")), ""),
        (wav(before=chunk(b"JUNK", bytes(100_000))), ""),
        (wav(fmt=b"\xfe\xff" + FMT[2:] + struct.pack("<HHIH14x", 22, 16, 3, 1)), ""),
        (
            wav(
                chunk(b"ds64", struct.pack("<QQQI", 0, 2000, 500, 0)), chunk(b"LIST", b"INFO"), 2**32 - 1, FMT, b"RF64"
            ),
            "",
        ),
        (wav(size=0), ""),
        (wav(size=2**32 - 1), ""),
        (wav(size=400), "beyond the length in its header"),
        (wav(size=4000, after=b"x"), "cut short"),
    ],
    ids=["other chunks", "long chunk", "extensible", "RF64", "killed", "piped", "stale length", "cut"],
)
def test_headers_as_recorders_leave_them(tmp_path, caplog, content, warning):
    assert np.array_equal(read_all(opened(tmp_path, content)), as_iq(PAIRS))
    assert warning in caplog.text if warning else not caplog.text


def test_a_length_that_wrapped_at_4_gib(tmp_path, caplog):
    with (tmp_path / "a.wav").open("wb") as file:
        file.truncate(file.write(wav()) + 2**32)
    assert open_recording(tmp_path / "a.wav").sample_count == 2**30 + 500
    assert not caplog.text
    (tmp_path / "a.wav").unlink()


def test_the_auxi_chunk_wins_over_the_name(tmp_path):
    auxi = struct.pack("<8H16xI128x", 2024, 1, 3, 31, 23, 59, 58, 250, 868_100_000)
    recording = opened(tmp_path, wav(chunk(b"auxi", auxi)), "SDRSharp_20200101_000000Z_100000000Hz_IQ.wav")
    assert (recording.center_hz, recording.start_time) == (868.1e6, datetime(2024, 1, 31, 23, 59, 58, 250_000, UTC))
    xml = '<?xml version="1.0"?><Definition RadioCenterFreq="433920000"/>'.encode("utf-16")
    assert opened(tmp_path, wav(chunk(b"auxi", xml))).center_hz == 433.92e6


def test_a_wav_is_recognised_under_any_name_and_in_a_pipe(tmp_path, monkeypatch):
    assert np.array_equal(read_all(opened(tmp_path, wav(), "a.cs16")), as_iq(PAIRS))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(wav(after=chunk(b"LIST", b"INFO")))))
    assert np.array_equal(read_all(open_recording("-", format="wav")), as_iq(PAIRS))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (wav(fmt=FMT[:2] + b"\1\0" + FMT[4:]), "1 channel.*record the baseband"),
        (wav(fmt=b"\7\0" + FMT[2:]), "neither PCM nor float"),
        (wav(fmt=FMT[:4] + bytes(4) + FMT[8:]), "give --rate"),
        (wav(fmt=b""), "no format chunk"),
        (wav()[:30], "no data chunk"),
        (wav()[:12] + bytes(100_000), "no data chunk"),
    ],
    ids=["mono", "compressed", "no rate", "no format", "cut header", "zeros"],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(SfstreamError, match=message):
        opened(tmp_path, content)


def test_sdrangels_local_time_gives_way_to_the_utc_in_its_name(tmp_path):
    content = wav(chunk(b"auxi", struct.pack("<8H16xII124x", 2024, 1, 3, 31, 21, 0, 0, 250, 868_100_000, 2_400_000)))
    recording = opened(tmp_path, content, "rec_2024-01-31T12_00_00_248.wav")
    assert (recording.center_hz, recording.start_time) == (868.1e6, datetime(2024, 1, 31, 12, 0, 0, 248_000, UTC))
    assert opened(tmp_path, content, "renamed.wav").start_time is None


def test_sdr_consoles_time(tmp_path):
    xml = '<?xml version="1.0"?><Definition RadioCenterFreq="433920000" UTCSeconds="1700000000"/>'.encode("utf-16-le")
    assert opened(tmp_path, wav(chunk(b"auxi", xml))).start_time == datetime(2023, 11, 14, 22, 13, 20, tzinfo=UTC)
