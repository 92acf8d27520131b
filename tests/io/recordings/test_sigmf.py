import json
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
import sigmf
from recording_helpers import as_iq, codes, read_all, runs
from scipy.io import wavfile

from sfstream.io.recordings.opening import open_recording
from sfstream.support.errors import SfstreamError

PAIRS = codes(1000)
FIRST = {"core:sample_start": 0, "core:frequency": 868.1e6, "core:datetime": "2024-01-31T12:00:00.123456789Z"}


def pair(tmp_path, data=None, captures=(FIRST,), encoding="utf-8", **facts):
    facts = {"datatype": "ci16_le", "sample_rate": 1e6, "version": "1.2.0"} | facts
    document = {"global": {f"core:{key}": value for key, value in facts.items()}, "captures": captures}
    (tmp_path / "a.sigmf-meta").write_text(json.dumps(document | {"annotations": []}), encoding)
    (tmp_path / "a.sigmf-data").write_bytes(PAIRS.astype("<i2").tobytes() if data is None else data)
    return tmp_path / "a.sigmf-meta"


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.sigmf-data", "a", "a.sigmf"])
def test_either_file_or_the_stem_opens_the_pair(tmp_path, name):
    reference = sigmf.fromfile(pair(tmp_path)).read_samples()
    recording = open_recording(tmp_path / name)
    assert (recording.rate_hz, recording.center_hz) == (1e6, 868.1e6)
    assert recording.start_time == datetime(2024, 1, 31, 12, 0, 0, 123456, UTC)
    assert np.array_equal(read_all(recording), reference)


@pytest.mark.parametrize("name", ["b.sigmf", "b.sigmf.gz", "b.sigmf.xz", "b.sigmf.zip"])
def test_archives_that_the_sigmf_package_wrote(tmp_path, name):
    sigmf.fromfile(pair(tmp_path)).tofile(tmp_path / name)
    assert np.array_equal(read_all(open_recording(tmp_path / name, start_s=1e-4)), as_iq(PAIRS)[100:])


@pytest.mark.parametrize(
    ("datatype", "stored"),
    [("ci16_be", PAIRS.astype(">i2")), ("cf32_be", (PAIRS / 32768).astype(">f4")), ("cf64_le", PAIRS / 32768)],
)
def test_types(tmp_path, datatype, stored):
    assert np.array_equal(read_all(open_recording(pair(tmp_path, stored.tobytes(), datatype=datatype))), as_iq(PAIRS))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_as_windows_saves_it(tmp_path, encoding):
    pair(tmp_path, encoding=encoding).rename(tmp_path / "A.SIGMF-META")
    (tmp_path / "a.sigmf-data").rename(tmp_path / "A.SIGMF-DATA")
    assert np.array_equal(read_all(open_recording(tmp_path / "A.SIGMF-META")), as_iq(PAIRS))


def test_channels_become_ports(tmp_path):
    chunks = list(open_recording(pair(tmp_path, num_channels=2)).chunks())
    assert [chunk.port for chunk in chunks] == [0, 1]
    assert all(np.array_equal(chunk.iq, as_iq(PAIRS)[chunk.port :: 2]) for chunk in chunks)


def test_captures_become_gaps_and_retuning(tmp_path):
    captures = [
        FIRST | {"core:global_index": 5000},
        {"core:sample_start": 200, "core:global_index": 5250, "core:datetime": "2024-01-31T12:00:01Z"},
        {"core:sample_start": 400, "core:datetime": "2024-01-31T12:00:02Z"},
        {"core:sample_start": 600},
        {"core:sample_start": 800, "core:frequency": 868.3e6},
    ]
    chunks = list(open_recording(pair(tmp_path, captures=captures)).chunks())
    assert runs(chunks) == [(0, 200, False), (250, 200, False), (1_000_250, 400, True), (1_000_650, 200, True)]
    assert [chunk.center_hz for chunk in chunks] == [868.1e6] * 4 + [868.3e6]
    assert np.array_equal(np.concatenate([chunk.iq for chunk in chunks]), as_iq(PAIRS))


def test_a_dataset_under_another_name_with_headers_and_a_trailer(tmp_path):
    data = PAIRS.astype("<i2").tobytes()
    (tmp_path / "other.dat").write_bytes(b"abc" + data[:400] + b"de" + data[400:] + b"trailer")
    captures = [{"core:sample_start": 0, "core:header_bytes": 3}, {"core:sample_start": 100, "core:header_bytes": 2}]
    path = pair(tmp_path, b"", captures, dataset="other.dat", trailing_bytes=7)
    assert np.array_equal(read_all(open_recording(path)), as_iq(PAIRS))


@pytest.mark.parametrize("stamp", ["yesterday", "9999-12-31T23:59:59Z"])
def test_a_bad_time_costs_only_the_time(tmp_path, caplog, stamp):
    recording = open_recording(pair(tmp_path, captures=[FIRST | {"core:datetime": stamp}]))
    assert (recording.start_time, recording.sample_count) == (None, 1000)
    assert "ignoring" in caplog.text


def test_a_cut_last_sample(tmp_path, caplog):
    assert np.array_equal(
        read_all(open_recording(pair(tmp_path, PAIRS.astype("<i2").tobytes()[:-1]))), as_iq(PAIRS)[:-1]
    )
    assert "cut off" in caplog.text


@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"datatype": "rf32_le"}, "needs a complex type"),
        ({"datatype": 7}, "damaged SigMF metadata"),
        ({"version": "2.0.0"}, "version '2.0.0'"),
        ({"extensions": [{"name": "sfstream", "version": "2.0.0"}]}, "version '2.0.0'"),
        ({"sample_rate": None}, "give --rate"),
        ({"sample_rate": "fast"}, "not a number of hertz"),
        ({"captures": [FIRST, {"core:sample_start": 5, "core:global_index": 10**30}]}, "claims to last"),
        ({"num_channels": 0}, "0 receive channels"),
        ({"captures": [{"core:sample_start": 5}, {"core:sample_start": 1}]}, "out of order"),
    ],
)
def test_refusals(tmp_path, facts, message):
    with pytest.raises(SfstreamError, match=message):
        open_recording(pair(tmp_path, **facts))


def test_without_the_package_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sigmf", None)
    with pytest.raises(SfstreamError, match="pip install sigmf"):
        open_recording(pair(tmp_path))


def stamped(times_s, rows, digits, padding=""):
    ticks = (int(time_s * 10**digits) / 10**digits for time_s in times_s)
    stamps = (f"2024-01-31T12:00:{tick:0{digits + 2 + bool(digits)}.{digits}f}{padding}Z" for tick in ticks)
    return [{"core:sample_start": row, "core:datetime": stamp} for row, stamp in zip(rows, stamps, strict=True)]


@pytest.mark.parametrize(("digits", "padding"), [(3, ""), (3, "000"), (2, ""), (0, ""), (0, ".000000")])
@pytest.mark.parametrize("lost_s", [0, 3])
def test_coarse_times_show_only_real_gaps(tmp_path, digits, padding, lost_s):
    rows = range(0, 1000, 77)
    times_s = [0.9963 + row / 48e3 + lost_s * (row >= 770) for row in rows]
    path = pair(tmp_path, captures=stamped(times_s, rows, digits, padding), sample_rate=48e3)
    found = runs(open_recording(path).chunks())
    assert [count for _, count, _ in found] == ([770, 230] if lost_s else [1000])
    assert found[-1][0] == pytest.approx((770 + 144_000) * bool(lost_s), abs=48e3 / 10**digits)


def test_losses_under_a_tick_that_add_up_are_gaps(tmp_path):
    path = pair(tmp_path, captures=stamped(range(5), range(0, 1000, 200), 0))
    assert [run[:2] for run in runs(open_recording(path).chunks())] == [(10**6 * k, 200) for k in range(5)]


@pytest.mark.parametrize(
    "facts", [{"num_channels": 1.0}, {"num_channels": "1"}, {"datatype": "ri16_le", "num_channels": 2}]
)
def test_other_ways_to_say_one_complex_channel(tmp_path, facts):
    recording = open_recording(pair(tmp_path, **facts))
    assert recording.ports == 1 and np.array_equal(read_all(recording), as_iq(PAIRS))


@pytest.mark.parametrize("in_place", [False, True])
def test_the_sigmf_packages_own_wav_converter(tmp_path, in_place):
    converter = pytest.importorskip("sigmf.convert.wav")
    wavfile.write(tmp_path / "a.wav", 1_000_000, PAIRS.astype("<i2"))
    converter.wav_to_sigmf(tmp_path / "a.wav", tmp_path / "b", create_ncd=in_place)
    assert np.array_equal(read_all(open_recording(tmp_path / "b.sigmf-meta")), as_iq(PAIRS))


@pytest.mark.parametrize("depth", [900, 100_000])
def test_deep_nesting_is_damage(tmp_path, depth):
    path = pair(tmp_path, description="@")
    path.write_text(path.read_text().replace('"@"', "[" * depth + "]" * depth))
    with pytest.raises(SfstreamError, match="nested too deeply"):
        open_recording(path)


@pytest.mark.parametrize(
    "facts",
    [{"datatype": "rf32_le"}, {"datatype": 7}, {"sample_rate": "x"}, {"sample_rate": None}, {"num_channels": 0}],
)
@pytest.mark.parametrize("suffix", [".sigmf-meta", ".sigmf-data"])
def test_faults_in_the_metadata_name_its_file(tmp_path, facts, suffix):
    with pytest.raises(SfstreamError, match=r"^\S*a\.sigmf-meta "):
        open_recording(pair(tmp_path, **facts).with_suffix(suffix))
