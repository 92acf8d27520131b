import json
import shutil
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
import zarr
from recording_helpers import as_iq, chunk_of, codes, radio_iq, read_all, record, runs

from sfstream.io.recordings.opening import open_recording
from sfstream.stream.source import CHUNK_SAMPLES
from sfstream.support.errors import SfstreamError
from sfstream.support.log import MAX_WARNINGS

N = CHUNK_SAMPLES


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def test_the_frozen_version_1_recording_opens():
    recording = open_recording(Path(__file__).parent / "frozen" / "version1.zarr.zip")
    assert (recording.rate_hz, recording.center_hz, recording.channel_hz) == (1e6, 868.1e6, 868.3e6)
    assert recording.start_time == datetime(2024, 1, 31, 12, 0, 0, 500, UTC)
    assert recording.settings == {"freq_hz": 868.3e6, "gain_db": 40.0}
    got = [(c.port, c.start, c.resync, c.center_hz, (c.iq * 32768).tolist()) for c in recording.chunks()]
    assert got == [
        (0, 0, False, 868.1e6, [1 + 2j, -32768 + 32767j]),
        (1, 0, False, 868.1e6, [3 + 4j, 5 + 6j]),
        (0, 10, False, 868.1e6, [7 + 8j]),
        (0, 11, True, 868.2e6, [9 + 10j]),
    ]


@pytest.mark.parametrize("integer", [True, False])
@pytest.mark.parametrize(
    ("damage", "word"),
    [(Path.unlink, "missing"), (flip_a_bit, "corrupt"), (lambda path: path.write_bytes(b""), "corrupt")],
)
def test_a_damaged_chunk_is_a_reported_gap(tmp_path, caplog, integer, damage, word):
    iq = radio_iq(2 * N + 100)
    path = record(tmp_path / "a.zarr", [chunk_of(iq)], integer)
    damage(path / ("iq0/c/1/0" if integer else "iq0/c/1"))
    assert runs(open_recording(path).chunks()) == [(0, N, False), (2 * N, 100, False)]
    assert len(caplog.messages) == 1
    assert word in caplog.text
    assert np.array_equal(read_all(open_recording(path)), np.delete(iq, np.s_[N : 2 * N]))


def test_a_resync_in_a_lost_chunk_is_not_lost_with_it(tmp_path):
    chunks = [chunk_of(radio_iq(N + 5)), chunk_of(radio_iq(N), N + 5, resync=True)]
    path = record(tmp_path / "a.zarr", chunks)
    (path / "iq0/c/1/0").unlink()
    assert runs(open_recording(path).chunks()) == [(0, N, False), (2 * N, 5, True)]


def test_a_span_reads_no_chunk_outside_it_and_counts_gaps_as_time(tmp_path, caplog):
    iq = radio_iq(3 * N)
    path = record(tmp_path / "a.zarr", [chunk_of(iq[:N]), chunk_of(iq[N:], 1_000_000, resync=True)])
    flip_a_bit(path / "iq0/c/0/0")
    flip_a_bit(path / "iq0/c/2/0")
    recording = open_recording(path, start_s=1.1, duration_s=0.1)
    assert runs(recording.chunks()) == [(1_100_000, 100_000, False)]
    assert np.array_equal(read_all(recording), iq[N + 100_000 : N + 200_000])
    assert not caplog.text


@pytest.mark.parametrize("with_folder", [True, False])
def test_zipped(tmp_path, with_folder):
    path = record(tmp_path / "a.zarr", [chunk_of(radio_iq(1000))])
    shutil.make_archive(path, "zip", *((tmp_path, "a.zarr") if with_folder else (path,)))
    recording = open_recording((tmp_path / "a.zarr.zip").rename(tmp_path / "A.ZARR.ZIP"))
    assert recording.rate_hz == 1e6
    assert np.array_equal(read_all(recording), radio_iq(1000))


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    "layout",
    [
        {"zarr_format": 2},
        {"zarr_format": 2, "name": "samples"},
        {"zarr_format": 3, "name": "x", "shards": (2000,)},
        {"zarr_format": 3, "chunks": (700, 1), "data": codes(5000).astype("i2")},
    ],
)
def test_other_programs_arrays(tmp_path, caplog, layout, zipped):
    path, facts = tmp_path / "a.zarr", {"sample_rate": 1e6, "center_freq": 433e6}
    zarr.create_array(path, **{"data": as_iq(codes(5000)), "chunks": (1000,), "attributes": facts} | layout)
    recording = open_recording(shutil.make_archive(path, "zip", tmp_path, "a.zarr") if zipped else path, start_s=0.0015)
    assert (recording.rate_hz, recording.center_hz) == (1e6, 433e6)
    assert np.array_equal(read_all(recording), as_iq(codes(5000))[1500:])
    assert not caplog.text


def test_a_ruined_array_loses_only_its_bad_chunks_and_warns_only_a_few_times(tmp_path, caplog):
    zarr.create_array(tmp_path / "a.zarr", data=radio_iq(2000), chunks=(100,), zarr_format=2)
    for index in range(0, 20, 2):
        (tmp_path / "a.zarr" / str(index)).write_bytes(b"rubbish")
    assert runs(open_recording(tmp_path / "a.zarr", rate_hz=1e6).chunks()) == [
        (start, 100, False) for start in range(100, 2000, 200)
    ]
    assert len(caplog.messages) == MAX_WARNINGS


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2 recording.*upgrade"),
        ({"rate_hz": "fast"}, "not a number of hertz"),
        ({"segments": [[{"row": 5, "start": 0}, {"row": 0, "start": 9}]]}, "out of order"),
        ({"segments": [[], []]}, "damaged Zarr metadata"),
        ({"segments": None}, "damaged Zarr metadata"),
    ],
)
def test_newer_or_damaged_metadata_is_refused(tmp_path, change, message):
    path = record(tmp_path / "a.zarr", [chunk_of(radio_iq(10))])
    document = json.loads((path / "zarr.json").read_text())
    document["attributes"]["sfstream"] |= change
    (path / "zarr.json").write_text(json.dumps(document))
    with pytest.raises(SfstreamError, match=message):
        open_recording(path)


def test_arrays_that_are_not_samples_are_refused(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=np.ones((4, 4)))
    for name in "xy":
        zarr.create_array(tmp_path / "b.zarr", name=name, data=radio_iq(10))
    for name, message in [("a.zarr", "samples must be complex"), ("b.zarr", "several arrays")]:
        with pytest.raises(SfstreamError, match=message):
            open_recording(tmp_path / name, rate_hz=1e6)
    assert open_recording(tmp_path / "b.zarr" / "x", rate_hz=1e6).sample_count == 10


@pytest.mark.parametrize("name", ["zarr.json", "iq0/zarr.json"])
def test_huge_or_deep_metadata_is_refused(tmp_path, name):
    path = record(tmp_path / "a.zarr", [chunk_of(radio_iq(10))])
    with (path / name).open("r+b") as file:
        file.truncate(3 * 2**30)
    with pytest.raises(SfstreamError, match=f"{name} is too large to be Zarr metadata: 3072 MiB"):
        open_recording(path)
    (path / name).write_text("[" * 100_000)
    with pytest.raises(SfstreamError, match="nested too deeply"):
        open_recording(path)


def test_settings_too_deep_to_print_are_dropped(tmp_path, caplog):
    settings = {}
    for _ in range(100):
        settings = {"a": settings}
    assert open_recording(record(tmp_path / "a.zarr", [chunk_of(radio_iq(10))], settings=settings)).settings == {}
    assert "ignoring its settings" in caplog.text
